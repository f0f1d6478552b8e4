"""The buffered plan."""

from typing import NamedTuple


class Buffer(NamedTuple):
    """The plan of packet `step`: `inputs` values for that step, and for each one after it."""

    step: int
    plan: list[float]
    inputs: int

    def entry(self, k: int) -> list[float]:
        """The input for step `k`; empty once the plan is spent.

        Indexing by step, not by counting dropouts, keeps the plan aligned if ticks were missed.
        """
        start = (k - self.step) * self.inputs
        return self.plan[start : start + self.inputs]
