"""Finds the scenario that a user names: a file, a run folder, a bundled example or a mapping."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from common.errors import InputError
from common.scenario import Scenario
from common.scenario.explain import suggest
from common.scenario.loading import build_scenario, read_scenario

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def examples() -> dict[str, Path]:
    """The bundled scenarios by name."""
    return {path.stem: path for path in sorted((Path(__file__).parent / "examples").glob("*.toml"))}


def load_scenario(source: ScenarioSource = "paper", overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A checked scenario, or an InputError that names the key and the cause.

    `source` is a TOML file, a run folder, the name of an example, a mapping of tables or a scenario.
    `overrides` maps "table.key" to a value; None removes the key.
    """
    if isinstance(source, Scenario):
        return build_scenario(source.model_dump(exclude_none=True), overrides) if overrides else source
    if isinstance(source, Mapping):
        return build_scenario(source, overrides)
    path, bundled = Path(source), examples()
    if str(source) in bundled and not os.path.isfile(path):  # noqa: PTH113
        return read_scenario(bundled[str(source)], overrides)
    if os.path.isdir(path):  # noqa: PTH112
        return _replay(path, overrides or {})
    if not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"{source}: no such file or example; {suggest(str(source), bundled)}")
    return read_scenario(path, overrides)


def _replay(folder: Path, overrides: Mapping[str, Any]) -> Scenario:
    """The scenario of a run folder. An endless run replays as far as it got."""
    scenario = read_scenario(folder / "scenario.toml", overrides)
    if scenario.steps is not None or "steps" in overrides:
        return scenario
    try:
        steps = json.loads((folder / "summary.json").read_bytes())["steps"]
    except (OSError, ValueError, KeyError, TypeError):
        return scenario
    return load_scenario(scenario, {"steps": steps or None})
