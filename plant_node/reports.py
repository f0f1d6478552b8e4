"""Collects what the other roles report about each step, and completes the step's record."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from common.messages import Carried, Input, Sent
from common.steps import Step

# How long a finished step's record waits for a slow report. The loop itself never waits.
_PATIENCE_S = 0.25
_DROPS = ("lost", "blackout", "overflow", "damaged")


@dataclass(slots=True)
class Reports:
    """All that is known of one step so far."""

    step: Step
    began: float
    sensed: bool
    sent: Sent | None = None
    carried: Carried | None = None
    decision: Input | None = None  # The one that stood when the step ended.
    actuator_heard: bool = False
    ended: float | None = None

    def silent(self) -> tuple[str, ...]:
        """The roles that owe a report."""
        roles: tuple[str, ...] = ()
        if self.sensed and self.sent is None:
            roles += ("controller",)
        elif not (self.carried and self.carried.settled):
            roles += ("proxy",)
        return roles if self.actuator_heard else (*roles, "actuator")

    def fate(self) -> str:
        verdict = self.carried.fate if self.carried else None
        if self.step.delivered:
            return "forced" if verdict == "forced" else "delivered"
        if not self.sensed:
            return "sensor-lost"
        if silent := self.silent():
            return f"no-{silent[-1]}"
        return verdict if verdict in _DROPS else "late"


class Logbook:
    """Hands each step to `record`, in order, once its reports are in or overdue."""

    def __init__(self, record: Callable[[Step], None], method_has_guarantee: bool) -> None:
        self.counts: Counter[str] = Counter()
        self.open: dict[int, Reports] = {}
        self._record = record
        self._method_has_guarantee = method_has_guarantee
        self._on_certified_plan = False

    def note(self, message: Sent | Carried | Input) -> None:
        reports = self.open.get(message.k)
        if isinstance(message, Sent):
            self.counts["sent"] += 1
            if reports:
                reports.sent = message
            return
        for name, count in message.counts.items():
            self.counts[name] += count
        if isinstance(message, Carried):
            self.counts["in_flight"] = message.queued
            if reports:
                reports.carried = message
        elif reports:
            reports.actuator_heard = True

    def flush(self, now: float) -> None:
        while self.open:
            reports = next(iter(self.open.values()))
            silent = reports.silent()
            if reports.ended is None or (silent and now < reports.ended + _PATIENCE_S):
                return
            del self.open[reports.step.k]
            reports.step.silent = silent
            self._record(self._complete(reports))

    def _complete(self, reports: Reports) -> Step:
        step, sent = reports.step, reports.sent
        step.fate = reports.fate()
        if sent:
            step.nonzeros, step.packet_bytes = sent.nonzeros, sent.packet_bytes
            step.plan_status, step.solve_s = sent.status, sent.solve_s
        if step.delivered:
            self._on_certified_plan = step.plan_status in ("ok", "lossless-fallback")
        elif step.buffer_position is None:
            # After one missed entry, the rest of a plan no longer matches the state.
            self._on_certified_plan = False
        step.guaranteed = self._on_certified_plan and self._method_has_guarantee
        return step
