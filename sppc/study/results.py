"""What is kept of a point's runs: a row for each run, and moments for each step."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from threading import Lock, get_ident

import numpy as np

from common.arrays import Array
from controller_node.planner import Planner
from sppc.study import moments
from sppc.study.batch import simulate_together
from sppc.study.courses import Courses, simulate_each
from sppc.study.points import Point

RUN_ROW = np.dtype(
    [
        ("run_seed", np.int64),
        ("diverged", np.int8),
        ("steps_run", np.int64),
        ("final_norm", float),
        ("max_norm", float),
        ("cost", float),
        ("loss_rate", float),
        ("fallback_steps", np.int64),
        ("mean_nonzeros", float),
        ("mean_packet_bytes", float),
        ("inexact_plans", np.int64),
    ]
)
QUANTITIES = ("norm", "nonzeros", "packet_bytes")

Rows = np.ndarray[tuple[int, ...], np.dtype[np.void]]
_DESIGNING = Lock()


@dataclass
class Results:
    """The first runs of a point, or one batch of them."""

    parts: list[Rows]
    moments: Array | None = None  # (4, QUANTITIES, steps)

    @cached_property
    def bands(self) -> Array:
        """Mean, low and high (3, QUANTITIES, steps), once all runs are in."""
        assert self.moments is not None
        return moments.band(self.moments)

    @property
    def rows(self) -> Rows:
        if len(self.parts) != 1:
            self.parts = [np.concatenate([np.empty(0, RUN_ROW), *self.parts])]
        return self.parts[0]

    def extend(self, later: "Results") -> None:
        assert later.moments is not None
        self.parts += later.parts
        self.moments = later.moments if self.moments is None else moments.merge(self.moments, later.moments)


def run_batch(point: Point, seeds: range) -> Results:
    """A worker's task."""
    with _DESIGNING:  # A design changes the warning filters, which all threads share.
        planner = _planner(point, get_ident())
    courses = (simulate_together if point.batched else simulate_each)(point.scenario, planner, seeds)
    return _reduce(courses, point, seeds)


@lru_cache(maxsize=16)
def _planner(point: Point, _thread: int) -> Planner:
    return Planner(point.scenario)


def _reduce(courses: Courses, point: Point, seeds: range) -> Results:
    valid = np.arange(point.steps)[:, None] < courses.lengths
    sent = valid & (courses.packet_bytes > 0)
    packets = np.maximum(sent.sum(axis=0), 1)
    Q, R = point.scenario.weights()
    with np.errstate(all="ignore"):
        stages = sum(
            np.einsum("kri,kri->kr", v @ W, v) for v, W in ((courses.states, Q), (courses.inputs, R))
        )
        cost = np.sum(stages, axis=0, where=valid)
    rows = np.empty(len(seeds), RUN_ROW)
    rows["run_seed"], rows["diverged"], rows["steps_run"] = seeds, courses.diverged, courses.lengths
    rows["final_norm"] = courses.norms[courses.lengths - 1, np.arange(len(seeds))]
    rows["max_norm"] = courses.norms.max(axis=0, where=valid, initial=0)
    rows["cost"] = np.where(np.isnan(cost), np.inf, cost)
    rows["loss_rate"] = 1 - (courses.delivered & valid).sum(axis=0) / courses.lengths
    rows["fallback_steps"] = (courses.fallback & valid).sum(axis=0)
    rows["mean_nonzeros"] = courses.nonzeros.sum(axis=0, where=sent) / packets
    rows["mean_packet_bytes"] = courses.packet_bytes.sum(axis=0, where=sent) / packets
    rows["inexact_plans"] = (courses.inexact & valid).sum(axis=0)
    samples = ((courses.norms, valid), (courses.nonzeros, sent), (courses.packet_bytes, sent))
    return Results([rows], np.stack([moments.gather(*sample) for sample in samples], axis=1))
