"""The fast path: a batch of runs advances together, with no roles, messages or packets.

It gives the bits of `simulate`: the draws come from the same generators, the plans from the same
kernels, and each run's matrix products from the same BLAS routine.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import islice
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from channel_proxy.loss import drops
from common.arrays import Array
from common.codecs import make_codec
from common.model import discrete_model
from common.scenario import Scenario
from common.seeds import Source, generator
from controller_node.planner import Planner
from controller_node.solvers.base import OK
from plant_node.dynamics import initial_state
from sppc.study.courses import Courses

_LINEAR = ("l2", "least-squares")

# The keys that this path honours, or that change no number. Any other key must have its default.
_KNOWN_KEYS = {
    "": "name description seed steps",
    "plant": "A B continuous dt initial_state noise divergence_limit source",
    "controller": "method horizon Q R mu r epsilon cost_margin max_iterations",
    "channel": "loss max_burst probability p r bad_loss good_loss pattern trace_data max_consecutive_drops",
    "actuator": "fallback",
    "packet": "codec",
    "record": "max_megabytes",
}
_DRAWING = Lock()


def supports(scenario: Scenario) -> bool:
    return (
        scenario.controller.method in ("omp", "fista", *_LINEAR)
        and scenario.codec in ("sparse", "dense")
        and scenario.actuator.fallback in ("zero", "hold")
        and all(key in _KNOWN_KEYS.get(table, "").split() for table, key in _changed_keys(scenario, ""))
    )


def _changed_keys(table: BaseModel, name: str) -> Iterator[tuple[str, str]]:
    for key, spec in type(table).model_fields.items():
        value, default = getattr(table, key), spec.get_default(call_default_factory=True)
        if isinstance(value, BaseModel) and default is not None:
            yield from _changed_keys(value, f"{name}.{key}".lstrip("."))
        elif value != default:
            yield name, key


def simulate_together(scenario: Scenario, planner: Planner, seeds: range) -> Courses:
    """The courses of `seeds`, for a scenario that this path `supports`."""
    runs, n, m, horizon = len(seeds), scenario.n, scenario.m, scenario.horizon
    with _DRAWING:  # A second thread had better wait for the first one's draws than repeat them.
        first_states, ages, noise = _draw(_World.of(scenario), seeds)
    courses, solve, AB = (
        Courses.blank(scenario, runs),
        _solver(scenario, planner),
        np.hstack(discrete_model(scenario)),
    )
    courses.delivered[:], courses.fallback[:] = ages == 0, ages >= horizon
    base_bytes, entry_bytes, count_bytes = _packet_sizes(scenario)
    plans, statuses = np.zeros((runs, horizon, m)), np.zeros(ages.shape, np.int64)
    # The entry behind each buffered plan is the fallback.
    buffers, rows = np.zeros((runs, horizon + 1, m)), np.arange(runs) * (horizon + 1)
    entries, played = buffers.reshape(-1, m), np.minimum(ages, horizon) + rows
    tallies, weights = np.empty((*ages.shape, 2)), np.column_stack([np.ones(horizon * m), entry_bytes])
    x, xu = first_states.copy(), np.empty((runs, n + m, 1))
    with np.errstate(all="ignore"):  # Diverged runs go on to inf and NaN, and are cut off afterwards.
        for k in range(len(ages)):
            solve(x, plans, statuses[k])
            tallies[k] = (plans.reshape(runs, -1) != 0).astype(float) @ weights
            accepted = courses.delivered[k].nonzero()
            buffers[accepted[0], :horizon] = plans[accepted]
            xu[:, :n, 0] = courses.states[k] = x
            xu[:, n:, 0] = courses.inputs[k] = u = entries.take(played[k], axis=0)
            if scenario.actuator.fallback == "hold":
                buffers[:, horizon] = u
            np.matmul(AB, xu, out=x[:, :, None])
            if noise is not None:
                x += noise[k]
        courses.norms[:] = _norms(courses.states)
        beyond = ~(np.vstack([courses.norms[1:], _norms(x)]) <= scenario.plant.divergence_limit)
    courses.diverged[:] = beyond.any(axis=0)
    courses.lengths[:] = np.where(courses.diverged, beyond.argmax(axis=0) + 1, len(ages))
    courses.nonzeros[:], courses.inexact[:] = tallies[..., 0], statuses != OK
    courses.packet_bytes[:] = (
        base_bytes[:, None] + tallies[..., 1] + count_bytes[courses.nonzeros.astype(int)]
    )
    return courses


def _norms(states: Array) -> Array:
    norms: Array = np.abs(states[..., 0])
    for i in range(1, states.shape[-1]):
        np.hypot(norms, states[..., i], out=norms)
    return norms


def _solver(scenario: Scenario, planner: Planner) -> Callable[[Array, Array, NDArray[np.int64]], None]:
    if scenario.controller.method in _LINEAR:
        return partial(_solve_linear, planner.design.gain)
    from sppc.study.compiled import over_runs  # Linear methods need not wait for Numba.

    assert planner.solver
    return over_runs(planner.solver)


def _solve_linear(gain: Array, states: Array, plans: Array, _statuses: NDArray[np.int64]) -> None:
    _, shifts = np.frexp(np.abs(states.T, order="C").max(axis=0)[:, None, None])
    np.ldexp(gain @ np.ldexp(states[:, :, None], -shifts), shifts, out=plans.reshape(len(plans), -1, 1))


def _packet_sizes(scenario: Scenario) -> tuple[Array, Array, Array]:
    """Asks the codec what a packet takes for its step number, each non-zero entry, and their number."""
    assert scenario.steps
    codec, size = make_codec(scenario), scenario.horizon * scenario.m
    zero = np.zeros(size)
    base = np.array([len(codec.encode(k, zero)) for k in range(scenario.steps)], float)
    entry = np.array([len(codec.encode(0, plan)) for plan in np.eye(size)]) - base[0]
    filled = np.tri(size + 1, size, -1)
    return base, entry, np.array([len(codec.encode(0, plan)) for plan in filled]) - base[0] - filled @ entry


@dataclass(frozen=True)
class _World:
    """A scenario that equals all others with the same draws, so that designs can share them."""

    key: tuple[Any, ...]
    scenario: Scenario = field(compare=False)

    @classmethod
    def of(cls, scenario: Scenario) -> "_World":
        return cls((scenario.model_dump_json(exclude={"controller"}), scenario.horizon), scenario)


@lru_cache(maxsize=2)
def _draw(world: _World, seeds: range) -> tuple[Array, NDArray[np.int64], Array | None]:
    """Initial states (runs, n), the age of the buffered plan (steps, runs), and noise (steps, runs, n)."""
    scenario = world.scenario
    steps, horizon, bound, level = scenario.steps, scenario.horizon, scenario.drop_bound, scenario.plant.noise
    assert steps
    states = np.array([initial_state(scenario.model_copy(update={"seed": seed})) for seed in seeds])
    verdicts = (islice(drops(scenario.channel, horizon, seed, Source.CHANNEL_LOSS), steps) for seed in seeds)
    lost = np.frombuffer(b"".join(map(bytes, verdicts)), bool).reshape(-1, steps).T.copy()
    k = np.arange(steps)[:, None]
    ages = k - np.maximum.accumulate(np.where(lost, -1, k))
    if bound is not None:
        ages %= bound + 1  # After `bound` drops in a row, the proxy forces a delivery.
    ages[ages > k] = horizon  # No packet has arrived yet.
    if not level:
        return states, ages, None
    noise = [generator(seed, Source.NOISE).standard_normal((steps, scenario.n)) for seed in seeds]
    return states, ages, level * np.stack(noise, axis=1)
