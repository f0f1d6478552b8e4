"""What a link does to the packets that it does not lose. Times are whole nanoseconds of loop time."""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from common.scenario import Channel
from common.seeds import Source, generator, stream


def nanoseconds(seconds: float) -> int:
    return round(seconds * 1e9)


class Luck(NamedTuple):
    """One step's uniform draws. All are drawn at every step, so no impairment shifts another's."""

    jitter: float
    reorder: float
    duplicate: float
    corrupt: float
    bit: float


def luck_stream(seed: int, first: int) -> Iterator[Luck]:
    rng = generator(seed, Source.IMPAIRMENTS, first)
    return map(Luck._make, stream(lambda size: rng.random((size, len(Luck._fields)))))


def flip_bit(packet: bytes, where: float) -> bytes:
    """`packet` with one bit inverted, as netem corrupts."""
    byte, bit = divmod(int(where * 8 * len(packet)), 8)
    return packet[:byte] + bytes([packet[byte] ^ (1 << bit)]) + packet[byte + 1 :]


class InFlight(NamedTuple):
    due_ns: int
    order: int
    step: int
    packet: bytes
    corrupted: bool


class Line:
    """A bounded queue that sends at a limited rate, followed by a delay."""

    def __init__(self, step_ns: int) -> None:
        self._step_ns = step_ns
        self._heap: list[InFlight] = []
        self._order = count()
        self._busy_until_ns = 0

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def next_due_ns(self) -> int | None:
        return self._heap[0].due_ns if self._heap else None

    def _sent_ns(self, size: int, now_ns: int, link: Channel) -> int:
        if link.rate_bytes_per_s is None:
            return now_ns
        return max(now_ns, self._busy_until_ns) + nanoseconds(min(size / link.rate_bytes_per_s, 86_400))

    def due_ns(self, size: int, now_ns: int, link: Channel, luck: Luck) -> int:
        """When a packet of `size` bytes that entered now would come out."""
        delay_ns = nanoseconds(max(0.0, link.delay_s + link.jitter_s * (2 * luck.jitter - 1)))
        if luck.reorder < link.reorder_probability:
            delay_ns += self._step_ns * 3 // 2  # Long enough for the next step's packet to overtake it.
        return self._sent_ns(size, now_ns, link) + delay_ns

    def enter(
        self, step: int, packet: bytes, corrupted: bool, now_ns: int, link: Channel, luck: Luck
    ) -> None:
        due_ns = self.due_ns(len(packet), now_ns, link, luck)
        self._busy_until_ns = self._sent_ns(len(packet), now_ns, link)
        heapq.heappush(self._heap, InFlight(due_ns, next(self._order), step, packet, corrupted))

    def leave(self, until_ns: int) -> Iterator[InFlight]:
        """Take out all that is due by `until_ns`, earliest first."""
        while self._heap and self._heap[0].due_ns <= until_ns:
            yield heapq.heappop(self._heap)
