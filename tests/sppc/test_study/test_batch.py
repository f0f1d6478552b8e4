"""The compiled batch path against `simulate`, and the running moments against NumPy and SciPy."""

from dataclasses import fields

import numpy as np
import pytest
from scipy import stats

from sppc import Planner, load_scenario
from sppc.study import moments
from sppc.study.batch import simulate_together, supports
from sppc.study.courses import simulate_each
from sppc.study.paper import DESIGNS

UNBOUNDED = {"channel.max_consecutive_drops": "unbounded"}
COIN = {"channel.loss": "bernoulli", "channel.probability": 0.9}
CASES = {
    **{f"design {number}": ("paper", settings) for number, (_, settings) in enumerate(DESIGNS)},
    "noise, dense": ("paper", {"plant.noise": 0.01, "packet.codec": "dense", "steps": 300}),
    "forced": ("paper", COIN | {"channel.max_consecutive_drops": 3}),
    "hold": ("paper", COIN | UNBOUNDED | {"actuator.fallback": "hold"}),
    "diverges": ("paper", COIN | UNBOUNDED | {"plant.divergence_limit": 100}),
    "gilbert": ("paper", {"channel.loss": "gilbert-elliott", "channel.p": 0.4, "channel.r": 0.2}),
    "trace": ("paper", {"channel.trace_data": "1111111111110110"}),
    "iteration limit": ("paper", {"controller.method": "fista", "controller.max_iterations": 1}),
    "four inputs": ("crazyflie", {"steps": 40, "controller.cost_margin": 0.1, "controller.R": 0.01}),
}


@pytest.mark.parametrize(("example", "settings"), CASES.values(), ids=CASES)
def test_a_batch_gives_the_numbers_of_simulate(example, settings):
    scenario = load_scenario(example, settings)
    assert supports(scenario)
    planner, seeds = Planner(scenario), range(5, 11)
    together, each = simulate_together(scenario, planner, seeds), simulate_each(scenario, planner, seeds)
    assert together.lengths.tolist() == each.lengths.tolist()
    assert together.diverged.tolist() == each.diverged.tolist()
    assert each.diverged.any() == ("plant.divergence_limit" in settings)
    played = np.arange(scenario.steps)[:, None] < each.lengths
    for field in fields(each)[2:]:
        ours, theirs = (getattr(courses, field.name)[played].tolist() for courses in (together, each))
        assert ours == theirs, field.name


@pytest.mark.parametrize(
    "settings",
    [
        {"channel.delay_s": 0.01},
        {"plant.kick_probability": 0.1},
        {"sensor.loss": "bursts"},
        {"packet.codec": "packed"},
        {"controller.method": "min-bytes"},
        {"faults": [{"at": 3, "kick": 1.0}]},
    ],
    ids=str,
)
def test_any_other_scenario_is_left_to_simulate(settings):
    assert not supports(load_scenario("paper", settings))


@pytest.mark.parametrize("scale", [1.0, 2.0**-900, 2.0**900])
def test_merged_moments_give_students_interval_at_any_scale(scale):
    rng = np.random.default_rng(1)
    values, valid = rng.uniform(1, 2, (3, 400)), rng.random((3, 400)) < 0.8
    parts = [moments.gather(scale * values[:, part], valid[:, part]) for part in np.s_[:30, 30:]]
    for (mean, low, high), row, kept in zip(
        moments.band(moments.merge(*parts)).T / scale, values, valid, strict=True
    ):
        assert mean == pytest.approx(row[kept].mean(), rel=1e-12)
        # The band is symmetric in the logarithm, which differs from the usual one at second order.
        assert (low, high) == pytest.approx(stats.ttest_1samp(row[kept], 0).confidence_interval(), rel=5e-4)
