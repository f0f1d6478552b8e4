"""Drives the plant: gathers the nodes, paces the run, records it and feeds its observers."""

import secrets
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from common.errors import DecodeError, InputError, RunError
from common.messages import ADDRESSEE, Carried, Input, Message, Sent
from common.scenario import Scenario
from common.session import (
    HEARTBEAT_S,
    LOCKSTEP_SILENCE_S,
    Feed,
    Goodbye,
    Hello,
    Inject,
    Injected,
    Refusal,
    Watch,
    decode,
    encode,
)
from common.steps import Step
from common.transport.sockets import Listener
from plant_node.clocks import Lockstep, RealTime
from sppc.runtime.driver import BATCH, Driver, Wiring, clock
from sppc.runtime.membership import Membership, Replies
from sppc.runtime.recorded import RecordedPlant

_FEED_EVERY_S = 0.1
_FEED_STEPS = 200
_CHORE_S = 0.005  # Saving the record or feeding the observers takes less.
_MAX_OBSERVERS = 8
_OBSERVER_SILENCE_S = 2.0
_REPORTER: dict[type, str] = {Sent: "controller", Carried: "proxy", Input: "actuator"}


class PlantDriver(Driver):
    """`summary` holds the outcome once the driver is closed."""

    def __init__(
        self, scenario: Scenario, hub: Listener, folder: Path, lockstep: bool, wiring: Wiring
    ) -> None:
        super().__init__("plant", wiring)
        self.summary: dict[str, Any] = {}
        self._hub, self._lockstep = hub, lockstep
        self._run_id = secrets.token_hex(4)
        self._recent: deque[Step] = deque(maxlen=_FEED_STEPS)
        self._plant = RecordedPlant(
            scenario, "lockstep" if lockstep else "real-time", folder, self._recent.append
        )
        self._role = self._plant.role
        self._pacer = Lockstep(self._role) if lockstep else RealTime(self._role)
        self._membership = Membership(scenario, self._run_id, lockstep)
        self._observers: dict[bytes, float] = {}
        self._chores: list[Callable[[], None]] = []
        self._rejected = self._hang_ups = 0
        self._first_epoch: int | None = None
        # Counted in heartbeats, not seconds, so that a pause of our own is not held against the nodes.
        self._idle_beats, self._k_at_last_beat = 0, -1
        self.loop.add_reader(hub.fd, self.pump)
        self.note(f"listening on {hub.address}, recording run {self._run_id} to {folder}")

    def start(self) -> None:
        self.every(HEARTBEAT_S, partial(self._between_ticks, self.heartbeat))
        self.every(_FEED_EVERY_S, partial(self._between_ticks, self._feed))

    def _between_ticks(self, chore: Callable[[], None]) -> None:
        """A chore that would hold up a tick waits until just after it, when the other nodes are at work."""
        due = self._pacer.wake_at
        if due is None or due - clock() > _CHORE_S:
            chore()
        elif chore not in self._chores:
            self._chores.append(chore)

    def read(self) -> bool:
        for count in range(BATCH):
            if self.finished.done() or (received := self._hub.receive_from()) is None:
                return count > 0
            try:
                self._handle(*received)
            except DecodeError:
                self._rejected += 1
        return True

    def _handle(self, peer: bytes, proven_role: str | None, data: bytes) -> None:
        message = decode(data)
        if reporter := _REPORTER.get(type(message)):
            member = self._membership.members.get(reporter)
            if not member or member.peer != peer or self._first_epoch is None:
                raise DecodeError("a report from a peer that does not hold the role")
            self._send(self._pacer.receive(message, clock()))
        elif isinstance(message, Hello) and proven_role in (None, message.role):
            self._greet(peer, message)
        elif isinstance(message, Watch) and proven_role in (None, "monitor"):
            if peer in self._observers or len(self._observers) < _MAX_OBSERVERS:
                self._observers[peer] = clock()
        elif isinstance(message, Inject) and proven_role in (None, "monitor"):
            self._reply([(peer, self._inject(message))])
        else:
            raise DecodeError("not a message that this peer may send")

    def _greet(self, peer: bytes, hello: Hello) -> None:
        replies = self._membership.hello(peer, hello, clock())
        self._reply(replies)
        if replies and isinstance(refusal := replies[0][1], Refusal):
            self.note(refusal.reason)
        elif self._first_epoch is None and not self._membership.not_ready():
            self._first_epoch = self._membership.epoch
            self.note("all nodes are ready")
            self.wake()
            self._feed()
        elif self._lockstep and self._first_epoch not in (None, self._membership.epoch):
            raise RunError(
                f"lockstep lost the {hello.role} at step {self._role.k}: it came back without its state"
            )

    def _inject(self, request: Inject) -> Injected:
        try:
            fault = self._role.inject(request.fault)
        except InputError as error:
            return Injected(request.request_id, None, str(error)[:2000])
        if self._plant.writer:
            self._plant.writer.add_fault(fault)
        return Injected(request.request_id, fault.at, None)

    def _reply(self, replies: Replies) -> None:
        for peer, message in replies:
            self._hub.send_to(peer, encode(message))

    def _send(self, messages: list[Message | bytes]) -> None:
        members = self._membership.members
        for message in messages:
            self._hub.send_to(members[ADDRESSEE[type(message)]].peer, encode(message))
        if self._role.status != "running":
            self.finish()

    def wake_at(self) -> float | None:
        return self._pacer.wake_at

    def wake(self) -> None:
        messages = self._pacer.wake(clock())
        self._send(messages)
        if messages and self._chores:
            self._chores.pop(0)()

    def heartbeat(self) -> None:
        now, k = clock(), self._role.k
        self._idle_beats = self._idle_beats + 1 if k == self._k_at_last_beat else 0
        self._k_at_last_beat, idle_s = k, self._idle_beats * HEARTBEAT_S
        silent = self._membership.silent(now)
        if k < 0:
            missing = ", ".join(silent or self._membership.not_ready())
            if idle_s > self.wiring.wait_s:
                raise RunError(f"gave up after {self.wiring.wait_s:g} s of waiting for: {missing}")
            self.note(f"waiting for: {missing}")
        elif not self._lockstep:
            self._reply(self._membership.check_links(now))
            self.note(f"no word from: {', '.join(silent)}" if silent else "all nodes are ready")
        elif idle_s >= LOCKSTEP_SILENCE_S:
            lost = " and the ".join(silent or self._role.current.silent()) or "link to the actuator"
            raise RunError(f"lockstep lost the {lost} at step {k}: no answer for {LOCKSTEP_SILENCE_S:g} s")
        self._role.logbook.flush(now)
        self._note_nodes()
        self._plant.save()
        self.report_health()

    def _note_nodes(self) -> None:
        self._hang_ups += self._hub.hang_ups()
        own = {
            "health": "up",
            "joins": 1,
            "address": str(self._hub.address),
            "rejected": self._rejected,
            "hang_ups": self._hang_ups,
        }
        self._plant.extras["nodes"] = {"plant": own, **self._membership.report(clock())}

    def _feed(self) -> None:
        now = clock()
        self._observers = {
            peer: seen for peer, seen in self._observers.items() if now - seen < _OBSERVER_SILENCE_S
        }
        if not self._observers:
            return
        self._note_nodes()
        scenario, timeline = self._role.scenario, self._role.timeline
        facts = {
            "name": scenario.name,
            "states": scenario.n,
            "inputs": scenario.m,
            "horizon": scenario.horizon,
            "dt": scenario.plant.dt,
            "steps": scenario.steps,
        }
        channel = scenario.channel.model_dump(exclude={"trace_data", "pattern"}, exclude_none=True)
        conditions = {
            "blackout": timeline.blackout,
            "channel": {"max_consecutive_drops": scenario.drop_bound} | channel | timeline.channel_changes,
            "sensor": timeline.sensor.model_dump(exclude={"trace_data", "pattern"}, exclude_none=True),
        }
        data = encode(
            Feed(self._run_id, facts, list(self._recent), self.summary or self._plant.summary(), conditions)
        )
        self._recent.clear()
        for peer in self._observers:
            self._hub.send_to(peer, data)

    def close(self) -> None:
        self._note_nodes()
        error = self.finished.exception()
        self.summary = self._plant.close("failed", str(error)) if error else self._plant.close()
        self._feed()
        self._reply(
            [(member.peer, Goodbye(self.summary["status"])) for member in self._membership.members.values()]
        )
        self.loop.remove_reader(self._hub.fd)
        self._hub.close(linger_s=0.2)
