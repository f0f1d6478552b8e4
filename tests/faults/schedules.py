"""Random fault schedules under a simulated clock and network, checked at every step.

    python -m tests.faults.schedules COUNT [FIRST_SEED]

The production roles run on the real-time clock. Half of the schedules are calm: messages are prompt
and no node fails, so the drop bound is promised. In the rest, messages also straggle and nodes crash.
The checks use the bytes on the wire and the record, and nothing from inside the roles.
"""

import heapq
import math
import random
import sys
from collections import Counter
from functools import cache
from itertools import count

from actuator_node.role import ActuatorRole
from channel_proxy.role import ProxyRole
from common.codecs import make_codec
from common.messages import ADDRESSEE, DOWNSTREAM, Carried, Input, ProxyTick
from common.session import decode, encode
from controller_node.role import ControllerRole
from plant_node.clocks import RealTime
from sppc import Planner, load_scenario
from sppc.runtime.recorded import RecordedPlant

DT, STEPS = 0.02, 60
PLANT = {"A": [[1.05, 0.3], [0.0, 0.9]], "B": [[0.2, 0.0], [1.0, 0.5]], "dt": DT, "noise": 0.1}


def random_loss(rng):
    return rng.choice(
        [
            {"loss": "none"},
            {"loss": "bursts", "max_burst": rng.randint(1, 8)},
            {"loss": "bernoulli", "probability": rng.choice([0.2, 0.7, 1.0])},
            {"loss": "gilbert-elliott", "p": rng.random(), "r": rng.random()},
            {"loss": "pattern", "pattern": [rng.randint(0, 1) for _ in range(rng.randint(1, 9))]},
        ]
    )


def random_channel(rng):
    options = {
        "delay_s": rng.uniform(0, 3 * DT),
        "jitter_s": rng.uniform(0, 2 * DT),
        "reorder_probability": rng.random(),
        "duplicate_probability": rng.random(),
        "corrupt_probability": rng.random(),
        "rate_bytes_per_s": rng.uniform(200, 8000),
        "queue_packets": rng.randint(1, 5),
        "max_consecutive_drops": rng.choice([0, 1, 3, 7, "unbounded"]),
    }
    return random_loss(rng) | {key: value for key, value in options.items() if rng.random() < 0.3}


def random_fault(rng):
    fault = rng.choice(
        [
            {"blackout": True},
            {"channel": random_channel(rng)},
            {"channel": random_channel(rng)},
            {"sensor": random_loss(rng)},
            {"kick": 3.0},
            {"clear": True},
        ]
    )
    if not {"kick", "clear"} & set(fault) and rng.random() < 0.8:
        fault["duration"] = rng.randint(1, 15)
    return fault | {"at": rng.randrange(STEPS)}


def random_scenario(seed):
    rng = random.Random(seed)
    return load_scenario(
        {
            "seed": seed,
            "steps": STEPS,
            "plant": PLANT,
            "controller": {"method": "l2", "horizon": rng.choice([1, 3, 6])},
            "channel": random_channel(rng),
            "actuator": {"fallback": rng.choice(["zero", "hold"])},
            "packet": {"codec": rng.choice(["sparse", "dense", "packed"])},
            "faults": [random_fault(rng) for _ in range(rng.randint(0, 5))],
        }
    )


@cache
def planner(horizon, codec):
    tables = {"plant": PLANT, "controller": {"method": "l2", "horizon": horizon}, "packet": {"codec": codec}}
    return Planner(load_scenario(tables))


class World:
    """A discrete-event network. Each link keeps its order, as TCP does; links race each other."""

    def __init__(self, seed):
        self.scenario = scenario = random_scenario(seed)
        self.rng = rng = random.Random(f"world {seed}")
        self.calm = seed % 2 == 0
        self.steps, self.plans, self.wire = [], {}, Counter()
        self.codec = make_codec(scenario)
        self.plant = RecordedPlant(scenario, "real-time", None, self.steps.append)
        self.makers = {
            "controller": lambda: ControllerRole(planner(scenario.horizon, scenario.codec)),
            "proxy": lambda: ProxyRole(scenario),
            "actuator": lambda: ActuatorRole(scenario),
        }
        self.roles = {"plant": RealTime(self.plant.role)} | {
            name: make() for name, make in self.makers.items()
        }
        self.events, self.order, self.last_arrival = [], count(), {}
        self.answered, self.actuator_restarts = set(), []
        self.schedule(0.0, "plant", "wake")
        for _ in range(0 if self.calm else rng.randint(0, 3)):
            name, start = rng.choice(list(self.makers)), rng.uniform(0, STEPS * DT)
            self.schedule(start, name, "crash")
            self.schedule(start + rng.uniform(0, 12 * DT), name, "restart")

    def schedule(self, time, name, event):
        heapq.heappush(self.events, (time, next(self.order), name, event))

    def run(self):
        while self.events:
            now, _, name, event = heapq.heappop(self.events)
            if event == "crash":
                self.roles[name] = None
            elif event == "restart":
                self.roles[name] = self.makers[name]()
                if name == "actuator":
                    self.actuator_restarts.append(self.plant.role.k)
            elif role := self.roles[name]:
                self.act(now, name, role, event)
        return self.plant.close()

    def act(self, now, name, role, event):
        k, before = self.plant.role.k, role.wake_at
        if isinstance(event, Input) and event.k == k and self.plant.role.status == "running":
            self.answered.add(k)
        if isinstance(event, bytes):
            self.wire[f"to {name}"] += 1
        for message in role.wake(now) if event == "wake" else role.receive(event, now):
            self.send(now, name, message)
        if role.wake_at is not None and role.wake_at != before:
            self.schedule(max(now, role.wake_at), name, "wake")

    def send(self, now, name, message):
        if isinstance(message, bytes):
            to = DOWNSTREAM[name]
            if name == "controller":
                number, plan = self.codec.decode(message)
                self.plans[number] = plan.reshape(-1, self.scenario.m).tolist()
                self.wire["sent"] += 1
        else:
            to, message = ADDRESSEE.get(type(message), "plant"), decode(encode(message))
        if isinstance(message, Carried):
            self.wire["queued"] = message.queued
        straggles = not self.calm and self.rng.random() < 0.05
        delay = self.rng.uniform(0, 2.5 * DT if straggles else DT / 50)
        # In calm a packet may well beat its tick to the proxy, but not by more than the proxy's patience.
        delay *= 4 if isinstance(message, ProxyTick) and self.calm else 1
        arrival = self.last_arrival[name, to] = max(now + delay, self.last_arrival.get((name, to), 0.0))
        self.schedule(arrival, to, message)


def link_at(scenario, k):
    """The bound and the blackout at step k, read straight from the list of faults."""
    bound, blackout = scenario.channel.max_consecutive_drops, False
    faults = sorted((fault for fault in scenario.faults if fault.at <= k), key=lambda fault: fault.at)
    last_clear = max((i for i, fault in enumerate(faults) if fault.clear), default=0)
    for fault in faults[last_clear:]:
        if k < fault.at + (fault.duration or math.inf):
            bound, blackout = fault.channel.get("max_consecutive_drops", bound), blackout or fault.blackout
    return {None: scenario.horizon - 1, "unbounded": math.inf}.get(bound, bound), blackout


def check_inputs(world):
    scenario, accepted, previous = world.scenario, None, [0.0] * world.scenario.m
    for step in world.steps:
        k = step.k
        accepted = k if step.delivered else accepted
        fallback = previous if scenario.actuator.fallback == "hold" else [0.0] * scenario.m
        playable = accepted is not None and k - accepted < scenario.horizon and k in world.answered
        # An actuator that restarted has lost its buffer, though it may have answered just before.
        forgetful = playable and any(accepted <= restart <= k for restart in world.actuator_restarts)
        if playable and not (forgetful and step.buffer_position is None):
            assert step.buffer_position == k - accepted, f"step {k}: wrong buffer position"
            assert step.u == world.plans[accepted][k - accepted], f"step {k}: wrong entry of the plan"
        else:
            assert (step.u, step.buffer_position) == (fallback, None), f"step {k}: not the fallback"
            assert not step.guaranteed, f"step {k}: a fallback is called guaranteed"
        previous = step.u


def check_bound(world):
    drops = 0
    for step in world.steps:
        bound, blackout = link_at(world.scenario, step.k)
        if blackout:
            assert not step.delivered, f"step {step.k}: a packet crossed a blackout"
        elif drops >= bound and step.fate != "sensor-lost":
            assert step.delivered, f"step {step.k}: drop {drops + 1} in a row, with a bound of {bound}"
        assert step.guaranteed == (step.buffer_position is not None), f"step {step.k}: wrong guarantee"
        drops = 0 if step.delivered else drops + 1


def check_ledger(world, packets):
    assert packets["sent"] == world.wire["sent"] == world.wire["to proxy"]
    arrived = sum(packets[name] for name in ("accepted", "late", "stale", "repeated", "damaged"))
    # Only a next tick could tell the actuator that it accepted the very last packet too late.
    undecided = world.wire["to actuator"] - arrived
    assert undecided in ((0,) if world.steps[-1].delivered else (0, 1))
    dropped = sum(packets[name] for name in ("lost", "blackout", "overflow", "expired"))
    assert (
        packets["sent"] + packets["duplicated"] == dropped + world.wire["to actuator"] + world.wire["queued"]
    )
    assert packets["unaccounted"] == undecided


def check(seed):
    """Run one schedule, and give the fates that it met. A failure names its seed."""
    try:
        world = World(seed)
        summary = world.run()
        assert [step.k for step in world.steps] == list(range(STEPS))
        check_inputs(world)
        if world.calm:
            check_bound(world)
            check_ledger(world, summary["packets"])
    except Exception as error:
        message = f"seed {seed}: {error!r}; replay with: python -m tests.faults.schedules 1 {seed}"
        raise AssertionError(message) from error
    return Counter(summary["fates"]) + Counter(summary["packets"])


if __name__ == "__main__":
    total, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    seen = sum(map(check, range(first, first + total)), Counter())
    print(f"{total} schedules passed; they met {dict(seen)}")
