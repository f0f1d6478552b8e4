from collections import Counter

import pytest

from actuator_node.buffer import Buffer
from tests.faults.schedules import check

EVERY_WAY_TO_GO = """delivered forced lost blackout overflow damaged late stale repeated sensor-lost
no-controller no-proxy no-actuator"""


@pytest.mark.parametrize(
    "seeds",
    [range(120), pytest.param(range(120, 2120), marks=[pytest.mark.slow, pytest.mark.timeout(900)])],
    ids=len,
)
def test_random_fault_schedules(seeds):
    met = sum(map(check, seeds), Counter())
    assert set(EVERY_WAY_TO_GO.split()) <= set(met)


def test_a_planted_off_by_one_in_the_buffer_is_caught(monkeypatch):
    right = Buffer.entry
    monkeypatch.setattr(Buffer, "entry", lambda self, k: right(self, k + (k > self.step)))
    with pytest.raises(AssertionError, match=r"seed \d+: .*wrong entry of the plan"):
        list(map(check, range(10)))
