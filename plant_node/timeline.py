"""The faults of a run, and the state in which they leave the links at each step."""

from bisect import insort
from typing import Any

from common.errors import InputError
from common.scenario import Fault, Scenario
from common.scenario.fields import MAX_FAULTS


class Timeline:
    """Faults apply in order of step, then of listing; where two set one key, the later wins."""

    def __init__(self, scenario: Scenario) -> None:
        self.blackout = False
        self.channel_changes: dict[str, Any] = {}
        self.sensor = scenario.sensor
        self._scenario = scenario
        self._faults = sorted(scenario.faults, key=lambda fault: fault.at)
        self._begun = 0
        self._active: list[Fault] = []
        self._next_end: int | None = None

    def add(self, fault: Fault) -> None:
        """Add a fault for a step that has not begun."""
        if len(self._faults) >= MAX_FAULTS:
            raise InputError(f"fault: this run has reached its limit of {MAX_FAULTS} faults")
        self._scenario.check_fault(fault, "fault")
        insort(self._faults, fault, lo=self._begun, key=lambda other: other.at)

    def advance(self, k: int) -> list[float | list[float]]:
        """Move on to step `k`, and give its kicks."""
        kicks, begun = [], self._begun
        while self._begun < len(self._faults) and (fault := self._faults[self._begun]).at <= k:
            self._begun += 1
            if fault.clear:
                self._active.clear()
            if fault.lasts:
                self._active.append(fault)
            if fault.kick is not None:
                kicks.append(fault.kick)
        if begun != self._begun or k == self._next_end:
            self._merge(k)
        return kicks

    def _merge(self, k: int) -> None:
        active = [fault for fault in self._active if fault.duration is None or k < fault.at + fault.duration]
        self._active = active
        self._next_end = min((fault.at + fault.duration for fault in active if fault.duration), default=None)
        self.blackout = any(fault.blackout for fault in active)
        self.channel_changes = {key: value for fault in active for key, value in fault.channel.items()}
        self.sensor = self._scenario.sensor.changed(
            {key: value for fault in active for key, value in fault.sensor.items()}
        )
