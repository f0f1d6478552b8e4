"""A solver's kernel, applied to many states in one call that frees the GIL.

The kernel comes in as a function pointer. So the cached loop holds none of its code, and cannot go stale.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numba import njit, types
from numpy.typing import NDArray

from common.arrays import Array
from controller_node.solvers.base import Solver


def over_runs(solver: Solver) -> Callable[[Array, Array, NDArray[np.int64]], None]:
    """f(states, plans, statuses), with a row for each run."""
    loop, pointer = _compile(solver.kernel)
    return partial(loop, pointer, solver.arguments)


def _loop(kernel: Any, arguments: Any, states: Array, plans: Array, statuses: NDArray[np.int64]) -> None:
    for run in range(len(states)):
        statuses[run] = kernel(*arguments, states[run], plans[run])


@cache
def _compile(kernel: Any) -> tuple[Any, Any]:
    (inner,) = kernel.nopython_signatures
    numba_types: Any = types  # Its constructors have no annotations.
    signature = types.void(
        numba_types.FunctionType(inner),
        numba_types.Tuple(inner.args[:-2]),
        types.float64[:, ::1],
        types.float64[:, :, ::1],
        types.int64[::1],
    )
    pointer = numba_types.CompileResultWAP(kernel.overloads[inner.args])
    try:
        return njit(signature, cache=True, nogil=True)(_loop), pointer
    except (RuntimeError, OSError):  # No folder is writable, or the disk is full.
        return njit(signature, nogil=True)(_loop), pointer
