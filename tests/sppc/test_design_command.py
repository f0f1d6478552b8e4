import json

import numpy as np
import pytest

from tests.support import call


def arguments(settings):
    return ["design", *(word for setting in settings for word in ("--set", setting))]


def report(capsys, *settings, more=()):
    code, out, _ = call(capsys, *arguments(settings), "--json", *more)
    assert code == 0
    return json.loads(out)


def text(capsys, *settings, more=()):
    code, out, _ = call(capsys, *arguments(settings), *more)
    assert code == 0
    return " ".join(out.split())


def test_the_default_is_the_papers_design(capsys):
    out = text(capsys)
    for words in ("rho = 0.96731796", "c = 8.6504311", "c1 = 1 ", "10.9688", "9.99644", "goes to zero"):
        assert words in out


@pytest.mark.parametrize(
    ("settings", "keys"),
    [
        (["method=omp"], "rho one_minus_rho c1 c Q P E W"),
        (["method=fista"], "mu r epsilon max_iterations a1 a2 rho one_minus_rho radius Q P"),
        (["method=l2"], "r Q P"),
        (["method=least-squares"], "Q P"),
        (["method=min-bytes"], "cost_margin theta Q R P E"),
        (["method=l0-exact", "cost_margin=0.2", "R=1"], "cost_margin theta Q R P E"),
        (["method=cosamp", "max_nonzeros=3"], "max_nonzeros Q P"),
    ],
)
def test_each_method_shows_its_constants(capsys, settings, keys):
    settings = [f"controller.{setting}" for setting in settings]
    found, out = report(capsys, *settings), text(capsys, *settings)
    assert list(found["constants"]) == keys.split()
    assert all(f" {key} " in out for key in keys.split())
    assert " ".join(found["guarantee"]["text"].split()) in out


def test_the_defaults_in_use_are_shown(capsys):
    constants = report(capsys, "controller.method=fista")["constants"]
    assert (constants["mu"], constants["r"]) == (10.7167, 4.1042)


def test_a_large_plant_stays_readable(capsys):
    A = np.diag(np.linspace(0.1, 1.1, 55)).tolist()
    settings = (f"plant.A={A}", f"plant.B={[1] * 55}")
    lines = call(capsys, *arguments(settings))[1].splitlines()
    assert len(lines) < 40
    assert max(map(len, lines)) <= 110
    assert np.shape(report(capsys, *settings)["constants"]["P"]) == (55, 55)


BERNOULLI = ("channel.loss=bernoulli", "channel.probability=0.5")
PATTERN = ("channel.loss=pattern", "channel.pattern=[0,1,0,1,0,1,0,1,1,1]")


@pytest.mark.parametrize(
    ("settings", "more", "expected", "words"),
    [
        ((), (), (1, 10, True), "Horizon 10 covers all its bursts"),
        (("channel.loss=none",), (), (1, 1, True), "Any horizon will do"),
        (PATTERN, (), (1, 4, True), "loses 60 % of packets"),
        (PATTERN, ("--cover", 0.75), (0.75, 2, True), "covers 75 % of its bursts (up to 1 drop in a row)"),
        (BERNOULLI, (), (0.999, 11, True), "The present horizon, 10, is too short"),  # 2⁻¹⁰ < 0.001 < 2⁻⁹
        (BERNOULLI, ("--cover", 1), (1, None, False), "No horizon covers all its bursts"),
        (("channel.max_burst=59",), (), (1, 60, True), "The plant allows it"),
        (("channel.max_burst=60",), (), (1, 61, False), "the longest horizon that the plant allows is 60"),
    ],
)
def test_horizon_advice(capsys, settings, more, expected, words):
    advice = report(capsys, *settings, more=more)["advice"]
    assert (advice["cover"], advice["horizon"], advice["allowed"]) == expected
    assert words in text(capsys, *settings, more=more)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--cover", "99"), "--cover: must be a share"),
        (("--cover", "nan"), "--cover: must be a share"),
        (("--set", "controller.horizon=80"), "the longest that it can is 60"),
        (("--set", "plant.B=[0,0,0,0]"), "plant.B: column 1 is zero"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(capsys, words, message):
    code, out, err = call(capsys, "design", *words)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
