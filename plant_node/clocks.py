"""The two ways to pace a plant. Each is a Role, whose first `wake` starts the run."""

import math

from common.messages import Carried, Input, Message, ProxyTick
from plant_node.role import PlantRole


class RealTime:
    """One step per dt on absolute deadlines. Waits for nobody."""

    def __init__(self, plant: PlantRole) -> None:
        self.plant = plant
        self.wake_at: float | None = None
        self._dt = plant.scenario.plant.dt
        self._origin = 0.0
        self._ticks = 0

    def receive(self, message: Message | bytes, now: float) -> list[Message | bytes]:
        self.plant.receive(message, now)
        return []

    def wake(self, now: float) -> list[Message | bytes]:
        if self.plant.k < 0:
            self._origin = self.wake_at = now
        elif self.wake_at is not None and now >= self.wake_at:
            self.plant.end(now)
        else:
            return []
        if self.plant.status != "running":
            self.wake_at = None
            return []
        # After a stall, rushing through the missed deadlines would starve those steps of packets.
        behind_s = now - self.wake_at
        missed = math.floor(behind_s / self._dt + 0.5)
        self.plant.logbook.counts["missed_ticks"] += missed
        self._ticks += 1 + missed
        self.wake_at = self._origin + self._ticks * self._dt
        return [message for message in self.plant.begin(now, behind_s) if message]


class Lockstep:
    """A step ends when its packet's fate is known.

    The proxy gets its tick last, when the actuator is in the step and the packet is named. That
    leaves no race whose outcome could reach the record.
    """

    wake_at = None

    def __init__(self, plant: PlantRole) -> None:
        self.plant = plant
        self._withheld: ProxyTick | None = None
        # Packets that left the proxy in this step and are not yet at the actuator. Counting the
        # sound ones apart keeps garbage on the actuator's socket from ending a step early.
        self._under_way = self._sound_under_way = 0

    def wake(self, now: float) -> list[Message | bytes]:
        return self._begin(now) if self.plant.k < 0 else []

    def _begin(self, now: float) -> list[Message | bytes]:
        actuator_tick, self._withheld, state = self.plant.begin(now)
        self._under_way = self._sound_under_way = 0
        return [state, actuator_tick] if state else [actuator_tick]

    def receive(self, message: Message | bytes, now: float) -> list[Message | bytes]:
        plant = self.plant
        plant.receive(message, now)
        if isinstance(message, Carried) and message.k == plant.k:
            self._count(message.counts.get("forwarded", 0), message.counts.get("corrupted", 0))
        elif isinstance(message, Input) and message.k == plant.k:
            self._count(-message.counts.get("arrived", 0), -message.counts.get("damaged", 0))
        reports = plant.current
        if plant.status != "running" or not reports.decision or (reports.sensed and not reports.sent):
            return []
        if tick := self._withheld:
            self._withheld = None
            tick.packet_crc = reports.sent.packet_crc if reports.sent else None
            tick.grant_s = plant.scenario.plant.dt
            return [tick]
        if reports.silent() or self._under_way > 0 or self._sound_under_way > 0:
            return []
        plant.end(now)
        return self._begin(now) if plant.status == "running" else []

    def _count(self, packets: int, damaged: int) -> None:
        self._under_way += packets
        self._sound_under_way += packets - damaged
