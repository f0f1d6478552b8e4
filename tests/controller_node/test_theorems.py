"""The paper's lemmas and theorems, and the cost margin, on random plants by plain rollouts."""

import numpy as np
import pytest

from tests.controller_node import plain

pytestmark = pytest.mark.parametrize("seed", range(100, 116))
PATTERNS = ("none", "random", "longest", "worst")
ROUNDING = 1 + 1e-9


def l1_planner(seed):
    mu, epsilon = 10 ** np.random.default_rng(seed).uniform(-1, 1, 2)
    return plain.random_planner(seed, "fista", mu=mu, epsilon=epsilon)


def value(planner, x):
    plan = planner.plan(x)
    return plain.state_cost(planner.design, x, plan) + planner.design.ball.mu * np.abs(plan).sum()


def test_the_l1_plan_is_zero_exactly_in_omega(seed):
    planner, rng = l1_planner(seed)
    _, G, H = plain.stacked(planner.design)
    x = rng.standard_normal(H.shape[1])
    edge = x * planner.design.ball.mu / 2 / np.abs(G.T @ H @ x).max()
    assert not planner.plan(0.999999 * edge).any()
    assert planner.plan(1.000001 * edge).any()


def test_l1_value_bounds_open_loop_bound_and_contraction(seed):
    planner, rng = l1_planner(seed)
    d, ball = planner.design, planner.design.ball
    least, most = np.linalg.eigvalsh(d.Q)[[0, -1]]
    assert 0 < ball.rho < 1
    for size in np.logspace(-2, 3, 12):
        x = size * rng.standard_normal(len(d.A))
        V, norm = value(planner, x), np.linalg.norm(x)
        assert least * norm**2 <= V * ROUNDING
        assert (ball.a1 * norm + (ball.a2 + most) * norm**2) * ROUNDING >= V
        for later in plain.rollout(d, x, planner.plan(x))[1:]:
            assert value(planner, later) <= V * ROUNDING - least * norm**2 + ball.epsilon
            assert value(planner, later) <= ball.rho * V + ball.epsilon + least / 4


def test_the_l1_loop_ends_in_its_ball(seed):
    planner, rng = l1_planner(seed)
    d, ball = planner.design, planner.design.ball
    for pattern in PATTERNS:
        x = 100 * ball.radius * rng.standard_normal(len(d.A))
        transient = np.sqrt(value(planner, x) / np.linalg.eigvalsh(d.Q)[0])
        for i, (states, _) in enumerate(plain.loop(planner, x, 150, pattern, rng), 1):
            assert np.linalg.norm(states[1:], axis=1).max() <= ball.rho ** (i / 2) * transient + ball.radius
        assert np.linalg.norm(states, axis=1).max() <= ball.radius


def test_every_feasible_l0_plan_is_near_the_optimum_and_contracts(seed):
    planner, rng = plain.random_planner(seed, "omp")
    d, theorem = planner.design, planner.design.contraction
    _, G, H = plain.stacked(d)
    W_star = H.T @ (H - G @ np.linalg.pinv(G) @ H)
    np.testing.assert_allclose(W_star, d.P - d.Q, atol=1e-8 * d.P.max())
    assert np.linalg.eigvalsh(theorem.W - W_star)[0] > 0
    for x in rng.standard_normal((10, len(d.A))):
        best, slack = np.linalg.pinv(G) @ H @ x, x @ theorem.E @ x
        error = rng.standard_normal(len(best))
        on_the_edge = best + error * np.sqrt(slack) / np.linalg.norm(G @ error)
        for u in (best, planner.plan(x).ravel(), on_the_edge):
            assert np.sum((G @ u - H @ x) ** 2) <= x @ theorem.W @ x * ROUNDING
            assert np.sum((G @ (u - best)) ** 2) <= slack * ROUNDING
            V = plain.squares(plain.rollout(d, x, u.reshape(-1, d.B.shape[1])), d.P)
            assert (theorem.rho ** np.arange(len(V)) * V[0] + theorem.c * slack >= V / ROUNDING).all()


@pytest.mark.parametrize("method", ["omp", "l0-exact"])
def test_the_l0_loop_contracts_between_received_packets(seed, method):
    planner, rng = plain.random_planner(seed, method)
    d = planner.design
    assert d.contraction.least_fall > 0
    for pattern in PATTERNS:
        for states, _ in plain.loop(planner, rng.standard_normal(len(d.A)), 8, pattern, rng):
            V = plain.squares(states, d.P)
            assert V[1:].max() <= (1 - d.contraction.least_fall) * V[0]


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("omp", {"cost_margin": 0.1}),
        ("omp", {"cost_margin": 3.0, "R": 0.5}),
        ("l0-exact", {"cost_margin": 0.1, "R": 2.0}),
        ("l2", {}),
        ("least-squares", {}),
    ],
)
def test_the_total_cost_keeps_its_margin(seed, method, keys):
    planner, rng = plain.random_planner(seed, method, **keys)
    d = planner.design
    for pattern in PATTERNS:
        x, total = rng.standard_normal(len(d.A)), 0.0
        for states, inputs in plain.loop(planner, x, 30, pattern, rng):
            total += plain.squares(states[:-1], d.Q).sum() + plain.squares(inputs, d.R).sum()
        total += plain.squares(states[-1], d.P)
        assert 1 / ROUNDING <= total / (x @ d.P @ x) <= (1 + keys.get("cost_margin", 0)) * ROUNDING
