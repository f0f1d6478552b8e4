"""Method `min-bytes`: the shortest packet that the search finds whose decoded plan is certified."""

import warnings
from functools import partial

import numpy as np

from common.arrays import Array
from common.codecs import make_codec
from common.codecs.packed import longest_packet
from common.errors import InputError
from common.scenario import Scenario
from controller_node.design import Design
from controller_node.solvers import triangle
from controller_node.solvers.base import OK
from controller_node.solvers.linear import linear
from controller_node.solvers.min_bytes.checking import check, pack_and_check
from controller_node.solvers.min_bytes.search import search

# The search aims this far inside the certified set, so that its own rounding errors rarely fail the check.
_AIM = 1 - 1e-6


class MinBytes:
    """Keeps nothing between calls. Another codec than `packed` carries the same plan, and is checked too."""

    def __init__(self, design: Design, scenario: Scenario) -> None:
        self._codec = make_codec(scenario)
        self._packed = scenario.codec == "packed"
        self._gain = np.ascontiguousarray(design.gain)
        self._shape = (1, len(design.gain))
        self._capacity = longest_packet(len(design.gain))
        self._modulus = 1 << scenario.step_bits
        factor, room = design.factor, triangle.room(design)
        aim = room * (_AIM - design.rounding)
        self._search = partial(search, factor, factor @ self._gain, aim, scenario.step_bits)
        self._pack = partial(pack_and_check, factor, self._gain, room, scenario.step_bits)
        self._check = partial(check, factor, self._gain, room)
        self.packet(0, np.zeros(scenario.n))

    def plan(self, x: Array) -> Array:
        """The flat plan that the actuator would decode."""
        plan, packet = np.empty(self._shape), np.empty(self._capacity, np.uint8)
        if self._packed and self._pack(0, self._search(x, plan), packet, x, plan):
            return plan.ravel()
        data, _, status = self.packet(0, x)
        if status == "uncertified":
            warnings.warn("no certified plan was found for this state", RuntimeWarning, stacklevel=3)
        return self._codec.decode(data)[1]

    def packet(self, step: int, x: Array) -> tuple[bytes, int, str]:
        """The packet, its non-zeros, and "ok", "lossless-fallback" or "uncertified"."""
        plan, packet = np.empty(self._shape), np.empty(self._capacity, np.uint8)
        if length := self._pack(step % self._modulus, self._search(x, plan), packet, x, plan):
            if self._packed:
                return packet[:length].tobytes(), int(np.count_nonzero(plan)), "ok"
            data, nonzeros, certified = self._encode(step, x, plan)
            if certified:
                return data, nonzeros, "ok"
        if linear(self._gain, x, plan) != OK:
            raise InputError(f"x: at {np.abs(x).max():.3g} its plan overflows float64")
        data, nonzeros, certified = self._encode(step, x, plan)
        if not certified:
            return data, nonzeros, "uncertified"
        return data, nonzeros, "lossless-fallback" if self._codec.lossless else "ok"

    def _encode(self, step: int, x: Array, plan: Array) -> tuple[bytes, int, bool]:
        data = self._codec.encode(step, plan[0])
        decoded = self._codec.decode(data)[1]
        return data, int(np.count_nonzero(decoded)), bool(self._check(x, decoded.reshape(self._shape)))
