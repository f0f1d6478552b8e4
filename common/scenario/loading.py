"""From a file or a mapping, plus overrides, to a checked scenario."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from common.errors import InputError
from common.scenario.explain import explain
from common.scenario.schema import Scenario


def read_scenario(path: Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """The scenario in the TOML file `path`."""
    try:
        data = tomllib.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    return build_scenario({"name": path.stem, **data}, overrides, path.parent)


def build_scenario(
    data: Mapping[str, Any], overrides: Mapping[str, Any] | None = None, folder: Path = Path()
) -> Scenario:
    """Check `data` with `overrides` ("table.key": value; None removes the key) laid over it.

    Files that `data` names lie in `folder`; those that `overrides` name, in the working folder.
    """
    tables = _plain(data)
    for key, value in (overrides or {}).items():
        *path, last = key.split(".")
        table = tables
        for name in path:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"{key}: {name} is not a table")
        table.pop(last, None)
        if value is not None:
            table[last] = _plain(value)
    try:
        return Scenario.model_validate(tables)
    except ValidationError as error:
        raise explain(error, Scenario) from None


def _plain(value: Any) -> Any:
    """A copy of `value` made of the types that TOML has."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
