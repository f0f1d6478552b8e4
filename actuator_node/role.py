"""The actuator: decides which input each step gets.

It answers a tick at once from its buffer, and again if the step's packet arrives. The plant applies
the answer that stands when the step ends, so it never waits. The next tick tells whether the new
answer came in time; only then does the new plan replace the buffered one for good.
"""

from collections import defaultdict

from actuator_node.buffer import Buffer
from common.codecs import make_codec
from common.errors import DecodeError
from common.messages import ActuatorCount, ActuatorTick, Input, Message
from common.scenario import Scenario

_MAX_EARLY = 4


class ActuatorRole:
    wake_at = None

    def __init__(self, scenario: Scenario) -> None:
        self._codec = make_codec(scenario)
        self._inputs = scenario.m
        self._hold = scenario.actuator.fallback == "hold"
        self._tick: ActuatorTick | None = None
        self._buffer: Buffer | None = None
        self._offered: Buffer | None = None  # Accepted in this step, and not yet confirmed.
        self._early: list[tuple[int, list[float]]] = []
        self._counts: defaultdict[ActuatorCount, int] = defaultdict(int)

    def receive(self, message: Message | bytes, now: float) -> list[Message | bytes]:
        if isinstance(message, bytes):
            accepted = self._unpack(message)
        elif isinstance(message, ActuatorTick):
            accepted = self._begin(message)
        else:
            raise DecodeError("neither a packet nor a tick")
        return [self._decide(self._tick, accepted)] if self._tick else []

    def wake(self, now: float) -> list[Message | bytes]:
        return []

    def _begin(self, tick: ActuatorTick) -> bool:
        if len(tick.last_input) != self._inputs or (self._tick and tick.k <= self._tick.k):
            raise DecodeError("the tick is old, or its input has the wrong size")
        if self._offered and self._offered.step == tick.last_delivered:
            self._buffer = self._offered
        elif self._offered:
            self._counts["late"] += 1
        self._tick, self._offered = tick, None
        early, self._early = self._early, []
        for number, plan in early:
            self._sort(number, plan)
        return self._offered is not None

    def _unpack(self, packet: bytes) -> bool:
        self._counts["arrived"] += 1
        try:
            number, plan = self._codec.decode(packet)
        except DecodeError:
            self._counts["damaged"] += 1
            return False
        return self._sort(number, plan.tolist())

    def _sort(self, number: int, plan: list[float]) -> bool:
        """Accept a sound packet, keep it for its tick, or count why it is a dropout."""
        modulus = self._codec.step_modulus
        if self._tick is None or number == (self._tick.k + 1) % modulus:
            self._early.append((number, plan))
            if len(self._early) > _MAX_EARLY:
                del self._early[0]
                self._counts["stale"] += 1
            return False
        step = self._tick.k - (self._tick.k - number) % modulus
        newest = self._offered or self._buffer
        if newest and step == newest.step:
            self._counts["repeated"] += 1
        elif step == self._tick.k:
            self._offered = Buffer(step, plan, self._inputs)
            return True
        else:
            self._counts["stale" if step < (newest.step if newest else 0) else "late"] += 1
        return False

    def _decide(self, tick: ActuatorTick, accepted: bool) -> Input:
        counts = dict(self._counts)
        self._counts.clear()
        buffer = self._offered or self._buffer
        if buffer and (u := buffer.entry(tick.k)):
            return Input(tick.k, u, tick.k - buffer.step, buffer.plan if accepted else None, counts)
        return Input(tick.k, tick.last_input if self._hold else [0.0] * self._inputs, None, None, counts)
