"""The floor for any loop: four blocking pyzmq processes that pass 16 bytes round."""

import subprocess
import sys
import time
from contextlib import ExitStack

import zmq

_MESSAGE = bytes(16)


def _listen(context):
    inbox = context.socket(zmq.PULL)
    return inbox, inbox.bind_to_random_port("tcp://127.0.0.1")


def _connect(context, port):
    outlet = context.socket(zmq.PUSH)
    outlet.connect(f"tcp://127.0.0.1:{port}")
    return outlet


class Ring(ExitStack):
    """This process is the first of the four."""

    def __enter__(self):
        super().__enter__()
        context = zmq.Context()
        self.callback(context.destroy, linger=0)
        self._inbox, port = _listen(context)
        self._inbox.rcvtimeo = 10_000
        for _ in range(3):
            member = self.enter_context(
                subprocess.Popen([sys.executable, __file__, str(port)], stdout=subprocess.PIPE)
            )
            self.callback(member.kill)
            port = int(member.stdout.readline())
        self._outlet = _connect(context, port)
        self.lap_s(0.2)
        return self

    def _lap(self):
        self._outlet.send(_MESSAGE)
        self._inbox.recv()

    def lap_s(self, seconds):
        """The mean time of a lap, over `seconds` of laps back to back."""
        start, laps = time.perf_counter(), 0
        while (now := time.perf_counter()) < start + seconds:
            self._lap()
            laps += 1
        return (now - start) / laps

    def late_share(self, rate_hz, seconds):
        """The share of ticks whose message is not back by the next tick. Ticks that a lap overruns count."""
        start, ticks, tick, on_time = time.perf_counter(), round(rate_hz * seconds), 0, 0
        while tick < ticks:
            time.sleep(max(0.0, start + tick / rate_hz - time.perf_counter()))
            self._lap()
            arrival = int((time.perf_counter() - start) * rate_hz)
            on_time += arrival == tick
            tick = max(tick + 1, arrival)
        return 1 - on_time / ticks


def _forward(next_port):
    context = zmq.Context()
    inbox, port = _listen(context)
    outlet = _connect(context, next_port)
    print(port, flush=True)
    while True:
        outlet.send(inbox.recv())


if __name__ == "__main__":
    _forward(int(sys.argv[1]))
