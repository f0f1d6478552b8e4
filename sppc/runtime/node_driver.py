"""Drives the controller, the proxy or the actuator, and keeps it joined to the plant's run."""

import secrets
import socket
from collections.abc import Callable

import zmq

from common.errors import DecodeError, InputError, RunError
from common.messages import ADDRESSEE, DOWNSTREAM, Message, Role
from common.scenario import Scenario
from common.scenario.saving import digests
from common.session import (
    LOCKSTEP_SILENCE_S,
    PROTOCOL,
    SILENCE_S,
    Goodbye,
    Hello,
    NodeRole,
    Refusal,
    Welcome,
    decode,
    encode,
)
from common.transport.addresses import Address
from common.transport.sockets import Connector, Link, Listener
from sppc.runtime.driver import BATCH, Driver, Wiring, clock


class NodeDriver(Driver):
    """`new_role` makes a role without memory, for each run that the node follows."""

    def __init__(
        self, name: NodeRole, new_role: Callable[[], Role], scenario: Scenario, wiring: Wiring
    ) -> None:
        super().__init__(name, wiring)
        self._new_role, self._role = new_role, new_role()
        self._hello = Hello(
            PROTOCOL,
            name,
            secrets.token_hex(8),
            scenario.name,
            digests(scenario),
            None,
            None,
            False,
            0,
            0,
            0,
            0,
        )
        self._run_id: str | None = None
        self._welcome: Welcome | None = None
        self._lockstep = False
        self._listen = wiring.listen
        self._inbox: Listener | None = None
        self._outlet: Connector | None = None
        self._open_inbox()  # A taken port is reported now, not once the plant is there.
        self._control = self._connect(zmq.DEALER, wiring.plant, "plant")
        self._heard = self._contact = clock()

    def _connect(self, kind: int, address: Address, server: str) -> Connector:
        link = Connector(kind, address, self.wiring.keys, server)
        self.loop.add_reader(link.fd, self.pump)
        return link

    def _discard(self, link: Link | None) -> None:
        if link:
            self.loop.remove_reader(link.fd)
            link.close()

    def _open_inbox(self) -> None:
        if self.name not in DOWNSTREAM.values():
            return
        self._discard(self._inbox)
        self._inbox = None
        try:
            self._inbox = Listener(zmq.PULL, self._listen, self.wiring.keys)
        except InputError:
            if self.wiring.listen.port:
                raise
            self._inbox = Listener(zmq.PULL, self.wiring.listen, self.wiring.keys)  # Our old port was taken.
        self.loop.add_reader(self._inbox.fd, self.pump)
        self._listen = self._inbox.address
        host, port = self.wiring.advertise or (
            socket.gethostname() if self._listen.is_wildcard else self._listen.host,
            0,
        )
        self._hello.address = str(Address(host, port or self._listen.port))

    def _open_outlet(self, address: Address | None) -> None:
        self._discard(self._outlet)
        self._outlet = self._connect(zmq.PUSH, address, DOWNSTREAM[self.name]) if address else None
        self._hello.connected = self.name not in DOWNSTREAM

    def _start_over_if_cut_off(self) -> None:
        """After a silence, ours or the plant's, all that waits in the sockets is old: drop it unread."""
        now = clock()
        if now - self._heard < (LOCKSTEP_SILENCE_S if self._lockstep else SILENCE_S):
            return
        if now - self._contact > self.wiring.wait_s:
            raise RunError(
                f"{self.name}: no welcome from a plant at {self.wiring.plant} for {self.wiring.wait_s:g} s"
            )
        self.note(
            f"waiting for the plant at {self.wiring.plant} (keys must match, and the role must be free)"
        )
        self._discard(self._control)
        self._control = self._connect(zmq.DEALER, self.wiring.plant, "plant")
        self._open_outlet(None)
        self._welcome = self._hello.answers = None
        self._heard, self._lockstep = now, False
        self._say_hello()

    def _say_hello(self) -> None:
        self._control.send(encode(self._hello))

    def heartbeat(self) -> None:
        if self._inbox:
            self._hello.hang_ups += self._inbox.hang_ups()
        self._say_hello()
        if self._welcome:
            self.report_health()

    def read(self) -> bool:
        self._start_over_if_cut_off()
        busy = self._read_control()
        for _ in range(BATCH):
            if not self._inbox or (packet := self._inbox.receive()) is None:
                break
            busy = True
            if self._welcome:
                self._hello.packets_in += 1
                self._deliver(packet)
        # Asking also clears the outlet's descriptor.
        if self._outlet and self._outlet.connected and not self._hello.connected:
            self._hello.connected = busy = True
            self._say_hello()
        return busy

    def _read_control(self) -> bool:
        newest, busy = None, False
        for _ in range(16 * BATCH):
            if (data := self._control.receive()) is None:
                break
            busy = True
            try:
                message = decode(data)
                if ADDRESSEE.get(type(message)) == self.name:
                    newest = message  # Steps that have passed are skipped, never worked through.
                else:
                    self._session(message)
            except DecodeError:
                self._hello.rejected += 1
        if newest and self._welcome:
            self._deliver(newest)
        return busy

    def _session(self, message: Message) -> None:
        if isinstance(message, Welcome):
            self._join(message)
        elif isinstance(message, Refusal):
            raise InputError(message.reason)
        elif not isinstance(message, Goodbye):
            raise DecodeError("not a message for a node")
        elif message.status == "done":
            self.finish()
        else:
            self.note(f"the run ended ({message.status}); waiting for the next")
            self._lockstep = False

    def _join(self, welcome: Welcome) -> None:
        try:
            send_to = (
                Address.parse(welcome.send_to, "") if welcome.send_to and self.name in DOWNSTREAM else None
            )
        except InputError:
            raise DecodeError("not an address") from None
        self._heard = self._contact = clock()
        before, self._welcome, self._lockstep = self._welcome, welcome, welcome.lockstep
        if welcome == before:
            return
        if welcome.run_id != self._run_id:
            self._run_id, self._role = welcome.run_id, self._new_role()
        self.note(f"joined run {welcome.run_id}")
        if self._hello.answers != (welcome.run_id, welcome.epoch):
            self._open_inbox()
            self._hello.answers = welcome.run_id, welcome.epoch
            self._hello.packets_in = self._hello.packets_out = 0
        self._open_outlet(send_to)
        self._say_hello()

    def _deliver(self, message: Message | bytes) -> None:
        # In lockstep the role's clock stands still, and time passes only as the plant grants it.
        try:
            self._send(self._role.receive(message, 0.0 if self._lockstep else clock()))
        except DecodeError:
            self._hello.rejected += 1

    def _send(self, messages: list[Message | bytes]) -> None:
        for message in messages:
            if not isinstance(message, bytes):
                self._control.send(encode(message))
            elif self._outlet and self._outlet.send(message):
                self._hello.packets_out += 1

    def wake_at(self) -> float | None:
        return self._role.wake_at if self._welcome and not self._lockstep else None

    def wake(self) -> None:
        self._send(self._role.wake(clock()))

    def close(self) -> None:
        for link in (self._control, self._inbox, self._outlet):
            self._discard(link)
