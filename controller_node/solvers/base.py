"""What every solver offers: a kernel, and the arrays that it was prepared with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# What a kernel returns. OUT_OF_RANGE: the state or its plan is not finite.
OK, ITERATION_LIMIT, UNCERTIFIED, OUT_OF_RANGE = range(4)

# States are scaled by a power of two to near 1. Stopping at this exponent keeps the scale itself finite.
MAX_SHIFT = 1000


@dataclass(frozen=True, eq=False)
class Solver:
    """`kernel(*arguments, x, plan)` fills `plan` (N, m) for the state `x` and returns a status.

    It changes nothing else, and keeps nothing between calls.
    """

    kernel: Callable[..., int]
    arguments: tuple[Any, ...]
