"""The plant: owns the step number. A clock from `plant_node.clocks` says when steps begin and end."""

import math
from collections.abc import Callable
from typing import Any

from pydantic import ValidationError

from common.errors import DecodeError, InputError
from common.messages import ActuatorTick, Carried, Input, Message, ProxyTick, Sent, State
from common.scenario import Fault, Loss, Scenario
from common.scenario.explain import explain
from common.steps import Step
from plant_node.dynamics import Dynamics
from plant_node.reports import Logbook, Reports
from plant_node.timeline import Timeline


class PlantRole:
    """`sensor_lost(k, link)` is the sensor link's loss model."""

    def __init__(
        self, scenario: Scenario, sensor_lost: Callable[[int, Loss], bool], logbook: Logbook
    ) -> None:
        self.scenario = scenario
        self.logbook = logbook
        self.timeline = Timeline(scenario)
        self.k = -1  # The step under way, or the last one.
        self.status = "running"  # Then "done" or "diverged".
        self._dynamics = Dynamics(scenario)
        self._sensor_lost = sensor_lost
        self._zero = self._applied = [0.0] * scenario.m
        self._last_delivered: int | None = None

    def begin(
        self, now: float, jitter_s: float | None = None
    ) -> tuple[ActuatorTick, ProxyTick, State | None]:
        """Start the next step. The state is None if the sensor link lost it."""
        k = self.k = self.k + 1
        timeline = self.timeline
        for kick in timeline.advance(k):
            self._dynamics.kick(k, kick)
        x, sensed = self._dynamics.x, not self._sensor_lost(k, timeline.sensor)
        self.current = self.logbook.open[k] = Reports(Step(k, x, self._zero, jitter_s=jitter_s), now, sensed)
        drops = k if self._last_delivered is None else k - self._last_delivered - 1
        return (
            ActuatorTick(k, self._last_delivered, self._applied),
            ProxyTick(k, drops, sensed, timeline.blackout, timeline.channel_changes),
            State(k, x) if sensed else None,
        )

    def receive(self, message: Message | bytes, now: float) -> None:
        if not isinstance(message, Sent | Carried | Input) or message.k > self.k:
            raise DecodeError("not a report of a step that has begun")
        if isinstance(message, Input):
            self._latch(message, now)
        self.logbook.note(message)

    def _latch(self, decision: Input, now: float) -> None:
        m, horizon = len(self._zero), self.scenario.horizon
        if len(decision.u) != m or (decision.position or 0) >= horizon:
            raise DecodeError("the input or its position does not fit the scenario")
        if decision.plan is not None and len(decision.plan) != horizon * m:
            raise DecodeError("the plan does not fit the scenario")
        if decision.k == self.k and self.current.ended is None:
            self.current.decision = decision
            if decision.plan is not None:
                self.current.step.plan, self.current.step.latency_s = decision.plan, now - self.current.began

    def end(self, now: float) -> None:
        """Apply the input that stands. A silent actuator gets the fallback."""
        step, decision = self.current.step, self.current.decision
        if decision:
            step.u, step.buffer_position, step.delivered = (
                decision.u,
                decision.position,
                decision.position == 0,
            )
        elif self.scenario.actuator.fallback == "hold":
            step.u = self._applied
        if step.delivered:
            self._last_delivered = self.k
        self._applied, self.current.ended = step.u, now
        self._dynamics.advance(self.k, step.u)
        if not math.hypot(*self._dynamics.x) <= self.scenario.plant.divergence_limit:
            self.status = "diverged"
        elif self.k + 1 == self.scenario.steps:
            self.status = "done"
        self.logbook.flush(now)

    def inject(self, table: dict[str, Any]) -> Fault:
        """Add a fault, by default at the next step. Raises InputError."""
        try:
            fault = Fault.model_validate({"at": self.k + 1} | table)
        except ValidationError as error:
            raise explain(error, Fault, "fault") from None
        if fault.at <= self.k:
            raise InputError(f"fault.at: step {fault.at} has begun; the loop is at step {self.k}")
        if self.status != "running" or fault.at >= (self.scenario.steps or math.inf):
            raise InputError(f"fault.at: the run ends before step {fault.at}")
        self.timeline.add(fault)
        return fault
