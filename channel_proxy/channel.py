"""The erasure channel: losses and impairments, overruled by the drop bound."""

from collections import defaultdict

from channel_proxy.impairments import Line, flip_bit, luck_stream, nanoseconds
from channel_proxy.loss import LinkLosses
from common.codecs import make_codec
from common.messages import ProxyCount, ProxyFate, ProxyTick
from common.scenario import Channel, Scenario
from common.seeds import Source, Stepwise


class LossyChannel:
    """Call `begin` at each step. Other methods take nanoseconds since that step began."""

    def __init__(self, scenario: Scenario) -> None:
        self.counts: defaultdict[ProxyCount, int] = defaultdict(int)
        self._horizon = scenario.horizon
        self._step_ns = nanoseconds(scenario.plant.dt)
        self._losses = LinkLosses(scenario.channel, scenario.horizon, scenario.seed, Source.CHANNEL_LOSS)
        self._lucks = Stepwise(lambda first: luck_stream(scenario.seed, first))
        self._line = Line(self._step_ns)
        # An older packet's wrapping step number could pass for a new one.
        self._lifetime_steps = make_codec(scenario).step_modulus // 4
        self._out: list[bytes] = []

    def begin(self, tick: ProxyTick, link: Channel) -> None:
        bound = link.drop_bound(self._horizon)
        self._k, self._link, self._blackout = tick.k, link, tick.blackout
        self._start_ns = tick.k * self._step_ns
        self._lost = self._losses.lost(tick.k, link)
        self._luck = self._lucks.at(tick.k)
        self._must_deliver = bound is not None and tick.drops_in_a_row >= bound

    @property
    def queued(self) -> int:
        return len(self._line)

    @property
    def next_due_ns(self) -> int | None:
        due_ns = self._line.next_due_ns
        return None if due_ns is None else due_ns - self._start_ns

    def carry(self, packet: bytes, elapsed_ns: int) -> ProxyFate:
        fate, now_ns = self._unbounded_fate(), self._start_ns + elapsed_ns
        # A blackout is a dead link: nothing can force a packet through it.
        if self._must_deliver and fate != "blackout":
            return self._force(packet, fate, now_ns)
        if fate in ("blackout", "lost", "overflow"):
            self.counts[fate] += 1
            return fate
        if fate == "damaged":
            packet = flip_bit(packet, self._luck.bit)
        entry = (self._k, packet, fate == "damaged", now_ns, self._link, self._luck)
        self._line.enter(*entry)
        if self._luck.duplicate < self._link.duplicate_probability:
            self.counts["duplicated"] += 1
            if self._full:
                self.counts["overflow"] += 1
            else:
                self._line.enter(*entry)
        return fate

    @property
    def _full(self) -> bool:
        return len(self._line) >= self._link.queue_packets

    def _unbounded_fate(self) -> ProxyFate:
        if self._blackout:
            return "blackout"
        if self._lost:
            return "lost"
        if self._full:
            return "overflow"
        return "damaged" if self._luck.corrupt < self._link.corrupt_probability else "passed"

    def _force(self, packet: bytes, fate: ProxyFate, now_ns: int) -> ProxyFate:
        """Send at once and intact. That counts as forced only if the packet would not have made it."""
        self._out.append(packet)
        self.counts["forwarded"] += 1
        due_ns = self._line.due_ns(len(packet), now_ns, self._link, self._luck)
        if fate == "passed" and due_ns < self._start_ns + self._step_ns:
            return "passed"
        self.counts["forced"] += 1
        if fate == "lost":
            self.counts["overridden"] += 1
        return "forced"

    def release(self, elapsed_ns: int) -> None:
        for flight in self._line.leave(self._start_ns + elapsed_ns):
            if self._k - flight.step > self._lifetime_steps:
                self.counts["expired"] += 1
                continue
            self._out.append(flight.packet)
            self.counts["forwarded"] += 1
            if flight.corrupted:
                self.counts["corrupted"] += 1

    def collect(self) -> tuple[list[bytes], dict[ProxyCount, int]]:
        """The packets that came out, and the counts, since the last call."""
        result = self._out, dict(self.counts)
        self._out = []
        self.counts.clear()
        return result
