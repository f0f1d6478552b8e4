"""One generator per random source, so that two methods meet the same losses and the same noise."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

_BLOCK = 128


class Source(IntEnum):
    """Saved runs replay from these numbers: add new ones, and never renumber."""

    INITIAL_STATE = 0
    NOISE = 1
    KICK_TIMES = 2
    KICK_DIRECTION = 3
    CHANNEL_LOSS = 4
    SENSOR_LOSS = 5
    IMPAIRMENTS = 6


def generator(seed: int, source: Source, step: int = 0) -> np.random.Generator:
    """The generator of `source`. One that starts in mid-run names its first `step`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(source), step)))


def stream(draw: Callable[[int], NDArray[Any]]) -> Iterator[Any]:
    """The rows of `draw(count)` without end. Drawing in blocks spares a NumPy call at each step."""
    while True:
        yield from draw(_BLOCK).tolist()
