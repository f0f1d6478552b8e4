"""A plant with its record: the part of a run that is the same under every clock."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from channel_proxy.loss import LinkLosses
from common.errors import RunError
from common.scenario import Scenario
from common.seeds import Source
from common.steps import Step
from controller_node.guarantee import method_has_guarantee
from plant_node.reports import Logbook
from plant_node.role import PlantRole
from sppc.record.tally import Tally
from sppc.record.writing import RunWriter


class RecordedPlant:
    """Each finished step goes to the tally, to the run folder if there is one, and to `watch`."""

    def __init__(
        self, scenario: Scenario, clock: str, folder: Path | None, watch: Callable[[Step], None] | None
    ) -> None:
        self.writer = RunWriter(folder, scenario) if folder else None
        self.extras: dict[str, Any] = {"folder": str(folder)} if folder else {}
        self._tally, self._watch = Tally(scenario, clock), watch
        sensor = LinkLosses(scenario.sensor, scenario.horizon, scenario.seed, Source.SENSOR_LOSS)
        self.role = PlantRole(scenario, sensor.lost, Logbook(self._record, method_has_guarantee(scenario)))
        self.save()

    def _record(self, step: Step) -> None:
        self._tally.add(step)
        if self.writer:
            self.writer.add(step)
        if self._watch:
            self._watch(step)

    def summary(self, status: str = "running", message: str = "") -> dict[str, Any]:
        return self._tally.summary(self.role.logbook.counts, status, message) | self.extras

    def save(self) -> None:
        if self.writer:
            self.writer.save(self.summary())

    def close(self, status: str = "stopped", message: str = "") -> dict[str, Any]:
        """The final summary. `status` and `message` say why a run ended that had more steps to go."""
        role = self.role
        if role.status != "running" and status != "failed":
            status, message = role.status, ""
        if status == "diverged":
            limit = role.scenario.plant.divergence_limit
            message = f"the plant diverged: ‖x‖ passed plant.divergence_limit = {limit:g} after step {role.k}"
        try:
            role.logbook.flush(math.inf)
            summary = self.summary(status, message)
            if self.writer:
                self.writer.save(summary)
        except RunError as error:
            return self.summary("failed", message if status == "failed" else str(error))
        return summary
