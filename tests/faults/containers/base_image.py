"""A stand-in for the official slim Python image, for machines that cannot pull one.

It is Debian from debootstrap, with Python and the wheels that the Dockerfile will ask for.
"""

import hashlib
import platform
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.support import ROOT

SUITE, PYTHON = "bookworm", "3.11"


def stand_in_base():
    """The image's name. It is built once for each set of dependencies."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    needs = project["project"]["dependencies"] + project["build-system"]["requires"]
    recipe = repr((SUITE, platform.machine(), needs)).encode() + (ROOT / "constraints.txt").read_bytes()
    name = f"sppc-test-base:{hashlib.sha256(recipe).hexdigest()[:12]}"
    if subprocess.run(["docker", "image", "inspect", name], capture_output=True, check=False).returncode:
        with tempfile.TemporaryDirectory() as scratch:
            _build(name, needs, Path(scratch))
    return name


def _build(name, needs, scratch):
    root, archive = scratch / "root", scratch / "root.tar"
    _run("debootstrap", "--variant=minbase", "--include=python3,python3-venv", SUITE, root)
    download = ["--only-binary=:all:", "--python-version", PYTHON, "--constraint", ROOT / "constraints.txt"]
    _run(sys.executable, "-m", "pip", "download", "--quiet", "--dest", root / "wheels", *download, *needs)
    clutter = [f"--exclude=./{path}/*" for path in ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc")]
    _run("tar", "--create", "--file", archive, "--directory", root, *clutter, ".")
    path = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    _run(
        "docker",
        "import",
        "--change",
        f"ENV PATH={path} PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels",
        archive,
        name,
    )


def _run(*command):
    subprocess.run(list(map(str, command)), check=True, timeout=1500)
