"""The courses of a batch of runs, step by step, and the general way to get them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from common.arrays import Array
from common.scenario import Scenario
from controller_node.planner import Planner
from sppc.runtime.simulator import simulate


@dataclass(frozen=True)
class Courses:
    """Arrays of shape (steps, runs, …). Past a run's length, its entries mean nothing."""

    lengths: NDArray[np.int64]  # (runs,)
    diverged: NDArray[np.bool_]  # (runs,)
    states: Array
    inputs: Array
    norms: Array
    nonzeros: Array
    packet_bytes: Array
    delivered: NDArray[np.bool_]
    fallback: NDArray[np.bool_]
    inexact: NDArray[np.bool_]  # The solver reached its iteration limit, or found no certified plan.

    @classmethod
    def blank(cls, scenario: Scenario, runs: int) -> "Courses":
        assert scenario.steps
        shape = (scenario.steps, runs)
        return cls(
            lengths=np.zeros(runs, np.int64),
            diverged=np.zeros(runs, bool),
            states=np.zeros((*shape, scenario.n)),
            inputs=np.zeros((*shape, scenario.m)),
            norms=np.zeros(shape),
            nonzeros=np.zeros(shape),
            packet_bytes=np.zeros(shape),
            delivered=np.zeros(shape, bool),
            fallback=np.zeros(shape, bool),
            inexact=np.zeros(shape, bool),
        )


def simulate_each(scenario: Scenario, planner: Planner, seeds: range) -> Courses:
    courses = Courses.blank(scenario, len(seeds))
    for run, seed in enumerate(seeds):
        result = simulate(scenario.model_copy(update={"seed": seed}), planner=planner)
        courses.lengths[run], courses.diverged[run] = len(result.k), result.summary["status"] == "diverged"
        rows = np.s_[: len(result.k), run]
        for name in ("states", "inputs", "norms", "nonzeros", "packet_bytes", "delivered"):
            getattr(courses, name)[rows] = getattr(result, name)
        courses.fallback[rows] = result.buffer_position < 0
        courses.inexact[rows] = np.isin(result.plan_status, ("iteration-limit", "uncertified"))
    return courses
