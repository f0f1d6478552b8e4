"""The paper's definitions, written out as printed, to check the product's own algebra against."""

import numpy as np
from scipy.linalg import block_diag

from sppc import Planner, load_scenario


def paper(method="omp", **controller):
    keys = {"method": method, **controller}
    return load_scenario("paper", {f"controller.{key}": value for key, value in keys.items()})


def random_planner(seed, method, **controller):
    """A planner for a random plant of up to 5 states and 2 inputs, and a generator to go on with."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 6))
    m = int(rng.integers(1, min(n, 2) + 1))
    A, mix = rng.standard_normal((2, n, n))
    A *= rng.uniform(0.6, 1.5) / np.abs(np.linalg.eigvals(A)).max()
    keys = {"method": method, "horizon": int(rng.integers(1, 7)), "Q": mix @ mix.T + np.eye(n), **controller}
    scenario = load_scenario({"plant": {"A": A, "B": rng.standard_normal((n, m))}, "controller": keys})
    return Planner(scenario), rng


def horizon_of(design):
    return len(design.gain) // design.B.shape[1]


def stacked(design):
    """Φ, G and H."""
    A, B, N = design.A, design.B, horizon_of(design)
    power = [np.linalg.matrix_power(A, i) for i in range(N + 1)]
    Phi = np.block([[power[i - j] @ B if j <= i else 0 * B for j in range(N)] for i in range(N)])
    weight = np.linalg.cholesky(block_diag(*[design.Q] * (N - 1), design.P)).T
    return Phi, weight @ Phi, -weight @ np.vstack(power[1:])


def rollout(design, x, plan):
    """The states x_0 … x_N."""
    states = [np.asarray(x)]
    for u in plan:
        states.append(design.A @ states[-1] + design.B @ u)
    return np.array(states)


def squares(rows, weight):
    return (rows @ weight * rows).sum(axis=-1)


def state_cost(design, x, plan):
    states = rollout(design, x, plan)
    return squares(states[:-1], design.Q).sum() + squares(states[-1], design.P)


def cost(design, x, plan):
    return state_cost(design, x, plan) + squares(plan, design.R).sum()


def loop(planner, x, packets, pattern, rng=None):
    """For each received packet, the states from its arrival to the next one's, and the inputs between.

    The "worst" pattern ends each burst where xᵀPx is largest.
    """
    design = planner.design
    for _ in range(packets):
        plan = planner.plan(x)
        states = rollout(design, x, plan)
        if pattern == "worst":
            played = 1 + np.argmax(squares(states[1:], design.P))
        elif pattern == "random":
            played = rng.integers(1, len(plan) + 1)
        else:
            played = {"none": 1, "longest": len(plan)}[pattern]
        yield states[: played + 1], plan[:played]
        x = states[played]
