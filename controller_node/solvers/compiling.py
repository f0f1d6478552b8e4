"""Numba's options for the kernels, in one place.

There is no fastmath, so a kernel gives the same bits wherever it is called from. Numba's cache watches
only a kernel's own file: after a change to triangle.py, delete this folder's __pycache__.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit, types

_Function = TypeVar("_Function", bound=Callable[..., Any])

VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]


def kernel(*arguments: Any) -> Callable[[_Function], _Function]:
    """Compile f(*arguments, x, plan) → status now, or load it from the cache."""
    state = types.Array(types.float64, 1, "A", readonly=True)  # type: ignore[no-untyped-call]
    signature = types.int64(*arguments, state, MATRIX)

    def decorate(function: _Function) -> _Function:
        try:
            return cast(_Function, njit(signature, cache=True, error_model="numpy")(function))
        except (RuntimeError, OSError):  # No folder is writable, or the disk is full.
            return cast(_Function, njit(signature, error_model="numpy")(function))

    return decorate


def part(function: _Function) -> _Function:
    """A function that only kernels call. It is compiled into them, and cached with them."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(_Function, njit(error_model="numpy", **options)(function))
