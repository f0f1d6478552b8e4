"""The proxy: pairs opaque packets with the plant's ticks, and sends them through the channel."""

import zlib
from collections import deque
from typing import Any

from pydantic import ValidationError

from channel_proxy.channel import LossyChannel
from channel_proxy.impairments import nanoseconds
from common.errors import DecodeError
from common.messages import Carried, Message, ProxyFate, ProxyTick
from common.scenario import Scenario

_MAX_WAITING = 64


class ProxyRole:
    def __init__(self, scenario: Scenario) -> None:
        self._channel = LossyChannel(scenario)
        self._usual_link = self._link = scenario.channel
        self._changes: dict[str, Any] = {}
        # Ticks and packets come by different sockets, so a packet may be a little ahead of its tick.
        self._patience_s = scenario.plant.dt / 10
        self._waiting: deque[bytes] = deque()
        self._waiting_since = 0.0
        self._tick: ProxyTick | None = None
        self._tick_time = 0.0
        self._expecting = False
        self._fate: ProxyFate | None = None

    @property
    def wake_at(self) -> float | None:
        if self._tick is None:
            return None
        times = [self._waiting_since + self._patience_s] if self._waiting else []
        if (due_ns := self._channel.next_due_ns) is not None:
            times.append(self._tick_time + (due_ns + 1) / 1e9)
        return min(times, default=None)

    def receive(self, message: Message | bytes, now: float) -> list[Message | bytes]:
        if isinstance(message, bytes) and message:
            self._hold(message, now)
            return self.wake(now)
        if not isinstance(message, ProxyTick) or (self._tick and message.k <= self._tick.k):
            raise DecodeError("neither a packet nor a new tick")
        if message.changes != self._changes:
            try:
                self._link, self._changes = self._usual_link.changed(message.changes), message.changes
            except ValidationError:
                raise DecodeError("the tick's changes are not channel keys") from None
        self._tick, self._tick_time = message, now
        self._expecting, self._fate = message.packet_expected, None
        self._channel.begin(message, self._link)
        return self._advance(message, now, must_report=not self._expecting)

    def wake(self, now: float) -> list[Message | bytes]:
        return self._advance(self._tick, now, must_report=False) if self._tick else []

    def _hold(self, packet: bytes, now: float) -> None:
        if not self._waiting:
            self._waiting_since = now
        elif len(self._waiting) == _MAX_WAITING:
            self._waiting.popleft()
            self._channel.counts["overflow"] += 1
        self._waiting.append(packet)

    def _advance(self, tick: ProxyTick, now: float, must_report: bool) -> list[Message | bytes]:
        channel = self._channel
        elapsed_ns = nanoseconds(now - self._tick_time)
        channel.release(elapsed_ns)
        if self._expecting or now >= self._waiting_since + self._patience_s:
            while self._waiting:
                packet = self._waiting.popleft()
                if tick.packet_crc in (None, zlib.crc32(packet)):
                    self._fate, self._expecting, must_report = channel.carry(packet, elapsed_ns), False, True
                else:
                    channel.counts["stray"] += 1
        if not self._expecting:
            # What is due exactly at the end of the granted time belongs to the next step.
            channel.release(max(elapsed_ns, nanoseconds(tick.grant_s) - 1))
        packets, counts = channel.collect()
        if not (must_report or counts):
            return []
        return [*packets, Carried(tick.k, not self._expecting, self._fate, channel.queued, counts)]
