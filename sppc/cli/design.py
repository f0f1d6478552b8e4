"""`sppc design`: the constants of a scenario's controller, its guarantee, and advice on the horizon."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sppc.cli import options

if TYPE_CHECKING:
    from common.scenario import Scenario
    from controller_node.design import Design

# The share of bursts to cover where they have no longest one.
_USUAL_SHARE = 0.999
_MOST_ROWS_SHOWN = 8
_WIDTH = 100

_MEANINGS = {
    "mu": "weight of ‖u‖₁",
    "r": "input weight behind P",
    "epsilon": "μ²Nm / 4r",
    "max_iterations": "iteration limit",
    "max_nonzeros": "non-zeros in a plan, at most",
    "cost_margin": "most that sparsity, rounding and loss may add to the cost",
    "theta": "cost_margin / (1 + cost_margin)",
    "a1": "μ √(Nm) σmax(G†H)",
    "a2": "λmax(W*)",
    "rho": "contraction factor",
    "one_minus_rho": "its distance from 1",
    "c1": "always 1; a check of the arithmetic",
    "c": "c1 (1 − ρᴺ) / (1 − ρ)",
    "radius": "‖x‖ ends within this",
    "Q": "state weight",
    "R": "input weight",
    "P": "terminal weight, from the Riccati equation",
    "E": "slack: a plan may cost xᵀEx more than the optimum",
    "W": "P − Q + E: a plan needs ‖Gu − Hx‖² ≤ xᵀWx",
}

Cover = Annotated[
    float | None,
    typer.Option(
        "--cover",
        metavar="SHARE",
        help="The share of loss bursts that the advised horizon covers "
        f"[default: 1, or {_USUAL_SHARE} where bursts have no longest length].",
    ),
]


def command(
    name: options.ScenarioName = "paper",
    cover: Cover = None,
    steps: options.Steps = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Print the controller's constants, what is guaranteed, and the horizon that the link needs."""
    from dataclasses import asdict

    from common.errors import InputError
    from controller_node.design import design
    from controller_node.guarantee import guarantee

    if cover is not None and not 0 < cover <= 1:
        raise InputError(f"--cover: must be a share above 0 and at most 1, such as 0.99, not {cover:g}")
    scenario = options.scenario_from(name, steps, seed, settings)
    designed = design(scenario)
    report = {
        "scenario": scenario.name,
        "method": scenario.controller.method,
        "states": scenario.n,
        "inputs": scenario.m,
        "horizon": scenario.horizon,
        "constants": _constants(scenario, designed),
        "guarantee": asdict(guarantee(scenario, designed)),
        "advice": _advice(scenario, cover),
    }
    if as_json:
        options.print_json(report)
    else:
        print("\n".join(_lines(scenario, report)))


def _constants(scenario: "Scenario", design: "Design") -> dict[str, Any]:
    from controller_node.design import DEFAULT_MAX_ITERATIONS

    controller = scenario.controller
    found: dict[str, Any] = {"Q": design.Q, "P": design.P, "E": design.slack}
    if theorem := design.contraction or design.ball:
        found |= {**vars(theorem), "rho": theorem.rho}
    if design.theta is not None:
        found |= {"cost_margin": design.cost_margin, "theta": design.theta, "R": design.R}
    match controller.method:
        case "fista":
            found["max_iterations"] = controller.max_iterations or DEFAULT_MAX_ITERATIONS
        case "l2":
            found["r"] = design.R[0, 0]
        case "cosamp":
            found["max_nonzeros"] = controller.max_nonzeros
    values = {key: found[key] for key in _MEANINGS if found.get(key) is not None}
    return {key: value.tolist() if hasattr(value, "tolist") else value for key, value in values.items()}


def _advice(scenario: "Scenario", share: float | None) -> dict[str, Any]:
    from channel_proxy.bursts import covering_burst, loss_rate
    from controller_node.design import longest_horizon

    link, horizon = scenario.channel, scenario.horizon
    if share is None:
        share = _USUAL_SHARE if covering_burst(link, horizon, 1.0) is None else 1.0
    burst, longest = covering_burst(link, horizon, share), longest_horizon(scenario)
    return {
        "loss_rate": loss_rate(link, horizon),
        "cover": share,
        "horizon": None if burst is None else burst + 1,
        "allowed": burst is not None and burst < longest,
        "longest_horizon": longest,
    }


def _lines(scenario: "Scenario", report: dict[str, Any]) -> Iterator[str]:
    sizes = f"{_count(scenario.n, 'state')}, {_count(scenario.m, 'input')}"
    yield f"{scenario.name}: {sizes}, method {report['method']}, horizon {scenario.horizon}"
    yield "\nConstants"
    for key, value in report["constants"].items():
        if isinstance(value, list):
            yield f"  {key}  ({_MEANINGS[key]})"
            yield from (f"    {line}" for line in _matrix_lines(value))
        else:
            yield f"  {f'{key} = {value:.8g}':<32}{_MEANINGS[key]}"
    for title, paragraphs in (
        ("Guarantee", report["guarantee"]["text"].splitlines()),
        ("Horizon", _advice_lines(scenario, report["advice"])),
    ):
        yield f"\n{title}"
        for paragraph in paragraphs:
            yield textwrap.fill(paragraph, _WIDTH, initial_indent="  ", subsequent_indent="    ")


def _matrix_lines(rows: list[list[float]]) -> list[str]:
    import numpy as np

    matrix, size = np.array(rows), len(rows)
    if (matrix == matrix[0, 0] * np.eye(size)).all():
        return [f"{matrix[0, 0]:.6g} · I" if size > 1 and matrix[0, 0] else f"{matrix[0, 0]:.6g}"]
    if size <= _MOST_ROWS_SHOWN:
        return [" ".join(f"{value:12.6g}" for value in row) for row in rows]
    least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
    return [f"{size}×{size}, eigenvalues from {least:.4g} to {most:.4g}; --json prints every entry"]


def _advice_lines(scenario: "Scenario", advice: dict[str, Any]) -> Iterator[str]:
    link, needed, longest = scenario.channel, advice["horizon"], advice["longest_horizon"]
    bursts = "all its bursts" if advice["cover"] == 1 else f"{100 * advice['cover']:.10g} % of its bursts"
    yield f'Before any drop bound, loss = "{link.loss}" loses {100 * advice["loss_rate"]:.3g} % of packets.'
    if needed is None:
        hint = "; try --cover with a smaller share" if advice["loss_rate"] < 1 else ""
        yield f"No horizon covers {bursts}{hint}."
    elif needed == 1:
        yield "Any horizon will do."
    else:
        verdict = "is enough" if scenario.horizon >= needed else "is too short for that"
        yield (
            f"Horizon {needed} covers {bursts} (up to {_count(needed - 1, 'drop')} in a row). "
            f"The present horizon, {scenario.horizon}, {verdict}."
        )
    if link.loss == "bursts" and link.max_burst is None:
        yield "This model's bursts grow with the horizon, unless channel.max_burst is set."
    if advice["allowed"]:
        yield f"The plant allows it: with this method, any horizon up to {longest}."
    else:
        refusal = f"The plant does not allow horizon {needed}. " if needed else ""
        yield f"{refusal}With this method the longest horizon that the plant allows is {longest}."


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
