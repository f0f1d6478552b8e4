"""Helpers that tests of several packages share."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from sppc import load_scenario
from sppc.cli import main

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
SPPC = [sys.executable, "-P", "-m", "sppc"]

SHARED_PLANTS = [
    "b767_flutter",
    "batch_reactor",
    "cessna_citation_500",
    "crazyflie_quadrotor",
    "ctms_aircraft_pitch",
    "ctms_cart_pendulum",
    "darex_ammonia_reactor",
    "darex_laub_unreachable",
    "oscillating_masses",
    "quadruple_tank",
]


def shared_plant(name, overrides=None):
    """A scenario for a published plant. Only for tests marked `shared`."""
    plant = json.loads((SHARED / "plants" / f"{name}.json").read_text())
    return load_scenario({"name": name, "plant": plant}, overrides)


def sppc(*arguments, **options):
    """Run the command in a process of its own."""
    command = [*SPPC, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=140, check=False, **options)


def call(capsys, *arguments):
    """Run the command in this process, which is much quicker: (exit code, stdout, stderr)."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return (stop.value.code, *capsys.readouterr())
