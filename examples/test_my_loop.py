"""A fault test of your own loop. Copy this file, name your scenario, and run pytest."""

import sppc

SCENARIO = "cart-pendulum"  # or the path of your own TOML file
BLACKOUT = {
    "steps": 300,
    "plant.initial_state": [0, 0, 0.1, 0],
    "faults": [{"at": 20, "duration": 25, "blackout": True}],
}


def test_the_loop_recovers_from_a_blackout():
    result = sppc.simulate(sppc.load_scenario(SCENARIO, BLACKOUT))
    assert not result.guaranteed[30:45].any()  # The buffer ran dry,
    assert result.guaranteed[55:].all()  # control came back,
    assert result.norms[-1] < result.norms[45] / 2  # and the state is falling again.


def test_real_processes_agree(tmp_path):
    scenario = sppc.load_scenario(SCENARIO, BLACKOUT)
    result = sppc.run(scenario, lockstep=True, out=tmp_path)
    assert (result.states == sppc.simulate(scenario).states).all()
