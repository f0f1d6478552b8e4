"""Each solver against another route to the same plan."""

from fractions import Fraction
from itertools import combinations

import daqp
import numpy as np
import pytest
from sklearn.linear_model import orthogonal_mp

from sppc import Planner, load_scenario
from tests.controller_node import plain
from tests.controller_node.plain import paper

SEEDS = range(20)


def cases(seed, method, **keys):
    """The design, G, and for a few states: x, Hx and the flat plan."""
    planner, rng = plain.random_planner(seed, method, **keys)
    _, G, H = plain.stacked(planner.design)
    for size in (0.3, 1, 3, 30):
        x = size * rng.standard_normal(H.shape[1])
        yield planner.design, G, x, H @ x, planner.plan(x).ravel()


def residual(G, target, support):
    columns = G[:, list(support)]
    return np.sum((target - columns @ np.linalg.lstsq(columns, target)[0]) ** 2)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("keys", [{}, {"cost_margin": 0.1}])
def test_omp_agrees_with_scikit_learn(seed, keys):
    for d, G, x, target, plan in cases(seed, "omp", **keys):
        lengths, budget = np.linalg.norm(G, axis=0), x @ (d.P - d.Q + d.slack) @ x
        if target @ target <= budget:  # scikit-learn picks a column before it tests.
            assert not plan.any()
            continue
        expected = np.atleast_1d(orthogonal_mp(G / lengths, target, tol=budget)) / lengths
        np.testing.assert_allclose(plan, expected, atol=1e-7)
        assert np.array_equal(plan != 0, expected != 0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("mu", [0.1, 10.0])
def test_fista_agrees_with_a_qp_solver(seed, mu):
    for _, G, _, target, plan in cases(seed, "fista", mu=mu):
        inverse, bound = np.linalg.inv(G.T @ G), np.full(len(plan), mu / 2)
        best = inverse @ G.T @ target
        dual, _, flag, _ = daqp.solve(inverse, -best, np.eye(len(plan)), bound, -bound, primal_tol=1e-11)
        assert flag == 1
        np.testing.assert_allclose(plan, best - inverse @ dual, atol=1e-7)
        assert not plan[np.abs(dual) < 0.999 * bound].any()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_dense_methods_follow_their_formulas(seed):
    for _, G, _, target, plan in cases(seed, "least-squares"):
        np.testing.assert_allclose(plan, np.linalg.pinv(G) @ target, atol=1e-7)
    for _, G, _, target, plan in cases(seed, "l2", r=0.7):
        expected = np.linalg.solve(G.T @ G + 0.7 * np.eye(len(plan)), G.T @ target)
        np.testing.assert_allclose(plan, expected, atol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("keys", [{}, {"cost_margin": 0.1}])
def test_l0_exact_agrees_with_trying_every_support(seed, keys):
    for d, G, x, target, plan in cases(seed, "l0-exact", horizon=4, **keys):
        budget = x @ (d.P - d.Q + d.slack) @ x
        for count in range(len(plan) + 1):
            least = min(residual(G, target, support) for support in combinations(range(len(plan)), count))
            if least <= budget:
                break
        assert np.count_nonzero(plan) == count
        assert np.sum((G @ plan - target) ** 2) == pytest.approx(least, abs=1e-9 * budget)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sparsity", [1, 2, 5])
def test_cosamp_agrees_with_a_plain_version(seed, sparsity):
    for _, G, _, target, plan in cases(seed, "cosamp", horizon=6, max_nonzeros=sparsity):
        unit = G / np.linalg.norm(G, axis=0)
        support, left, least = [], target, np.inf
        while True:
            others = [j for j in np.argsort(-np.abs(unit.T @ left)) if j not in support]
            merged = np.array([*support, *others[: 2 * sparsity]])
            support = merged[np.argsort(-np.abs(np.linalg.lstsq(unit[:, merged], target)[0]))[:sparsity]]
            left = target - unit[:, support] @ np.linalg.lstsq(unit[:, support], target)[0]
            if left @ left >= least:
                break
            least = left @ left
        assert np.count_nonzero(plan) <= sparsity
        assert np.sum((G @ plan - target) ** 2) == pytest.approx(least, abs=1e-9 * (target @ target))


def exact_rollout(design, x, plan):
    """A, B, Q, P and the states in rational arithmetic, where a long rollout loses nothing."""
    exact = np.vectorize(Fraction, otypes=[object])
    A, B, Q, P, plan = map(exact, (design.A, design.B, design.Q, design.P, plan))
    states = [exact(x)]
    for u in plan:
        states.append(A @ states[-1] + B @ u)
    return A, B, Q, P, states


def test_omp_is_certified_at_the_longest_horizon():
    planner = Planner(paper(horizon=60))
    for x in np.random.default_rng(0).standard_normal((5, 4)):
        _, _, Q, P, states = exact_rollout(planner.design, x, planner.plan(x))
        total = sum(state @ Q @ state for state in states[:-1]) + states[-1] @ P @ states[-1]
        assert float(total - states[0] @ P @ states[0]) <= x @ planner.design.slack @ x


def test_fista_meets_its_optimality_conditions_at_horizon_30():
    planner = Planner(paper("fista", horizon=30))
    for x in 5 * np.random.default_rng(0).standard_normal((3, 4)):
        plan = planner.plan(x)
        A, B, Q, P, states = exact_rollout(planner.design, x, plan)
        costate, slopes = P @ states[-1], []
        for state in states[-2::-1]:
            slopes.insert(0, float(-2 * (B.T @ costate)[0]) / planner.design.ball.mu)
            costate = Q @ state + A.T @ costate
        # One unit in the last place of u₀ moves its slope by some 1e-4 here.
        assert np.abs(slopes).max() <= 1.005
        np.testing.assert_allclose(np.array(slopes)[plan[:, 0] != 0], np.sign(plan[plan != 0]), atol=0.005)


@pytest.mark.parametrize("example", ["cessna", "cart-pendulum", "batch-reactor", "crazyflie"])
def test_fista_ends_within_its_limit_at_any_scale(example):
    scenario = load_scenario(example, {"controller.method": "fista"})
    planner, rng = Planner(scenario), np.random.default_rng(0)
    states = (rng.standard_normal(scenario.n) * 10.0**power for power in range(-10, 150))
    assert {planner.packet(0, x).status for x in states} == {"ok"}
