"""From a state to its plan and its packet, for any method."""

import math
import warnings
from importlib import import_module
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Array
from common.codecs import make_codec
from common.errors import InputError
from common.scenario import Scenario
from controller_node.design import design
from controller_node.solvers.base import ITERATION_LIMIT, OK, OUT_OF_RANGE, UNCERTIFIED, Solver, bind

# Importing a module of solvers/ loads its kernel, so only the one in use is imported.
_MODULES = {
    "omp": "omp",
    "fista": "fista",
    "l2": "linear",
    "least-squares": "linear",
    "l0-exact": "l0_exact",
    "cosamp": "cosamp",
}
_STATUS_NAMES = {OK: "ok", ITERATION_LIMIT: "iteration-limit", UNCERTIFIED: "uncertified"}
_WARNINGS = {
    ITERATION_LIMIT: "fista reached controller.max_iterations, so this plan may not be the minimiser",
    UNCERTIFIED: "no certified plan was found for this state",
}
_FLOAT64 = np.dtype(np.float64)


class Packet(NamedTuple):
    """`status` is "ok", "iteration-limit", "uncertified" or "lossless-fallback"."""

    data: bytes
    nonzeros: int
    status: str


class Planner:
    """The controller of a scenario. A plan depends on the state alone, never on earlier calls."""

    def __init__(self, scenario: Scenario) -> None:
        self.design = design(scenario)
        self.solver: Solver | None = None  # None for min-bytes, which makes its own packets.
        self._codec = make_codec(scenario)
        self._lossless = self._codec.lossless
        self._state_shape, self._plan_shape = (scenario.n,), (scenario.horizon, scenario.m)
        if scenario.controller.method == "min-bytes":
            from controller_node.solvers.min_bytes import MinBytes

            self._min_bytes = MinBytes(self.design, scenario)
        else:
            module = import_module(f"controller_node.solvers.{_MODULES[scenario.controller.method]}")
            self.solver = solver = module.prepare(self.design, scenario)
            self._solve = bind(solver.kernel, *solver.arguments)
        self.packet(0, np.zeros(scenario.n))  # The first call is slow, and must not fall in the first step.

    def plan(self, x: ArrayLike) -> Array:
        """The inputs that the actuator would decode for the state `x`, as a (horizon, m) array."""
        state = self._state(x)
        if self.solver is None:
            return self._min_bytes.plan(_finite(state)).reshape(self._plan_shape)
        plan = np.empty(self._plan_shape)
        if status := self._solve(state, plan):
            _check_range(status, state)
            warnings.warn(_WARNINGS[status], RuntimeWarning, stacklevel=2)
        if self._lossless:
            return plan
        return self._codec.decode(self._codec.encode(0, plan.ravel()))[1].reshape(self._plan_shape)

    def packet(self, step: int, x: ArrayLike) -> Packet:
        """The packet of `step` for the state `x`. Raises InputError if `x` or its plan is not finite."""
        state = self._state(x)
        if self.solver is None:
            return Packet(*self._min_bytes.packet(step, _finite(state)))
        plan = np.empty(self._plan_shape)
        status = self._solve(state, plan)
        _check_range(status, state)
        data = self._codec.encode(step, plan.ravel())
        decoded = plan if self._lossless else self._codec.decode(data)[1]
        return Packet(data, int(np.count_nonzero(decoded)), _STATUS_NAMES[status])

    def _state(self, x: ArrayLike) -> Array:
        if type(x) is np.ndarray and x.dtype is _FLOAT64 and x.shape == self._state_shape:
            return x
        (n,) = self._state_shape
        try:
            given = np.asarray(x)
            state = given.astype(np.float64, order="C") if given.dtype.kind in "fiuO" else None
        except (ValueError, TypeError, OverflowError):
            state = None
        if state is None:
            raise InputError(f"x: must be {n} real numbers, not {x!r:.60}")
        if state.size != n or state.squeeze().ndim > 1:
            raise InputError(f"x: has shape {state.shape}, but the plant has {n} states")
        return state.reshape(n)


def _finite(state: Array) -> Array:
    if not all(map(math.isfinite, state.tolist())):
        place = int(np.argmin(np.isfinite(state)))
        raise InputError(f"x: entry {place + 1} is {state[place]}; every number must be finite")
    return state


def _check_range(status: int, state: Array) -> None:
    if status == OUT_OF_RANGE:
        raise InputError(f"x: at {np.abs(_finite(state)).max():.3g} its plan overflows float64")
