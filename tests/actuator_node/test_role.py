import subprocess
import sys

import numpy as np
import pytest

from actuator_node.role import ActuatorRole
from common.codecs import make_codec
from common.errors import DecodeError
from common.messages import ActuatorTick, State
from sppc import load_scenario
from tests.support import GENTLE, reserved_port


class Bench:
    """An actuator whose packet k plans 10k + 1, 10k + 2, 10k + 3."""

    def __init__(self, **overrides):
        scenario = load_scenario(GENTLE, {"controller.horizon": 3, **overrides})
        self.role, self.codec = ActuatorRole(scenario), make_codec(scenario)

    def tick(self, k, delivered=None, applied=0.0):
        return self.role.receive(ActuatorTick(k, delivered, [applied]), 0.0)[0]

    def packet(self, k):
        replies = self.role.receive(self.codec.encode(k, 10.0 * k + np.arange(1, 4)), 0.0)
        return replies[0] if replies else None


@pytest.mark.parametrize(("fallback", "spent"), [("zero", 0.0), ("hold", 3.0)])
def test_dropouts_play_the_plan_and_then_the_fallback(fallback, spent):
    bench = Bench(**{"actuator.fallback": fallback})
    assert bench.tick(0).position is None
    assert bench.packet(0).u == [1.0]
    played = [bench.tick(k, 0, applied=float(k)) for k in (1, 2, 3)]
    assert [(each.u[0], each.position) for each in played] == [(2.0, 1), (3.0, 2), (spent, None)]


def test_each_kind_of_dropout_has_its_own_count_and_leaves_the_input_alone():
    bench = Bench()
    bench.tick(5)
    bench.packet(5)
    bench.tick(7, 5)
    replies = [bench.packet(6), bench.packet(4), bench.packet(5), bench.role.receive(b"junk", 0.0)[0]]
    assert [set(reply.counts) - {"arrived"} for reply in replies] == [
        {"late"},
        {"stale"},
        {"repeated"},
        {"damaged"},
    ]
    assert all(reply.u == [53.0] for reply in replies)


def test_a_packet_ahead_of_its_tick_waits_for_it():
    bench = Bench()
    bench.tick(0)
    assert bench.packet(1).position is None
    assert bench.tick(1).u == [11.0]


def test_a_plan_whose_first_input_reached_the_plant_too_late_is_taken_back():
    bench = Bench()
    bench.tick(0)
    bench.packet(0)
    bench.tick(1, 0)
    assert bench.packet(1).u == [11.0]
    decision = bench.tick(2, 0)
    assert (decision.u, decision.counts) == ([3.0], {"late": 1})


def test_step_numbers_wrap():
    bench = Bench(**{"packet.codec": "packed"})
    bench.tick(256)
    assert bench.packet(255).counts["late"] == 1
    assert bench.packet(256).u == [2561.0]


@pytest.mark.parametrize(
    "message", [State(9, [1.0, 2.0]), ActuatorTick(9, None, [1.0, 2.0]), ActuatorTick(2, None, [0.0])]
)
def test_messages_that_do_not_fit_are_refused(message):
    bench = Bench()
    bench.tick(3)
    with pytest.raises(DecodeError):
        bench.role.receive(message, 0.0)


def test_the_actuator_process_loads_neither_scipy_nor_numba():
    script = """
import sys
from sppc.cli import main
try:
    main("node actuator --scenario cessna --set packet.codec=packed --plant 127.0.0.1:%d --wait 1".split())
except SystemExit:
    print([name for name in ("actuator_node", "scipy", "numba") if name in sys.modules])
"""
    with reserved_port() as port:
        done = subprocess.run(
            [sys.executable, "-c", script % port], capture_output=True, text=True, check=True
        )
    assert done.stdout.strip() == "['actuator_node']"
    assert "no welcome from a plant" in done.stderr
