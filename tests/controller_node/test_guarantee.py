import pytest

from controller_node.design import design
from controller_node.guarantee import guarantee, method_has_guarantee
from sppc import load_scenario


def guarantee_of(overrides):
    scenario = load_scenario("paper", overrides)
    return guarantee(scenario, design(scenario)), method_has_guarantee(scenario)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({}, "xᵀPx falls by at least 1.09 %"),
        ({"controller.method": "l0-exact"}, "at most 9 in a row, the state goes to zero"),
        ({"controller.method": "fista"}, "‖x‖ ≤ 84.08"),
        ({"controller.method": "l2"}, "the total cost equals"),
        ({"controller.method": "least-squares"}, "the total cost equals"),
        ({"controller.method": "min-bytes"}, "at most 10 % above"),
        ({"controller.cost_margin": 0.5}, "at most 50 % above"),
        ({"controller.horizon": 1}, "no packet dropped"),
    ],
)
def test_each_method_states_its_promise(overrides, words):
    found, by_method = guarantee_of(overrides)
    assert (found.holds, by_method) == (True, True)
    assert words in found.text
    assert "first accepted packet" in found.text


@pytest.mark.parametrize(
    ("overrides", "words", "by_method"),
    [
        ({"channel.max_consecutive_drops": 10}, "allows 10 drops in a row, but a plan covers only 9", True),
        ({"channel.max_consecutive_drops": "unbounded"}, "any number of drops", True),
        ({"controller.method": "cosamp", "controller.max_nonzeros": 3}, "cosamp carries no guarantee", False),
        ({"packet.codec": "dense-float32"}, "dense-float32 rounds", False),
        ({"packet.codec": "dense-float16"}, "dense-float16 rounds", False),
    ],
)
def test_it_says_why_nothing_is_guaranteed(overrides, words, by_method):
    found, cheap_answer = guarantee_of(overrides)
    assert (found.holds, cheap_answer) == (False, by_method)
    assert found.text.startswith("Nothing is guaranteed.")
    assert words in found.text


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"plant.noise": 0.1}, "has noise"),
        ({"plant.kick_probability": 0.1}, "kicked"),
        ({"faults": [{"at": 3, "kick": 1.0}]}, "kicked"),
        ({"sensor.loss": "bursts"}, "sensor link"),
        ({"faults": [{"at": 3, "sensor": {"loss": "bursts"}}]}, "sensor link"),
        ({"faults": [{"at": 3, "blackout": True}]}, "blackout"),
        ({"faults": [{"at": 3, "channel": {"max_consecutive_drops": 10}}]}, "raises the drop bound"),
    ],
)
def test_a_caveat_appears_only_where_it_applies(overrides, words):
    assert words in guarantee_of(overrides)[0].text
    assert words not in guarantee_of({})[0].text
