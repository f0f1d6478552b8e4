"""The floor for any loop: four blocking pyzmq processes that pass 16 bytes round."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import zmq

_MESSAGE = bytes(16)


def _listen(context):
    inbox = context.socket(zmq.PULL)
    return inbox, inbox.bind_to_random_port("tcp://127.0.0.1")


def _connect(context, port):
    outlet = context.socket(zmq.PUSH)
    outlet.connect(f"tcp://127.0.0.1:{port}")
    return outlet


@contextmanager
def _policy(batch):
    """The scheduling policy of this thread, which new threads and processes inherit."""
    if not (batch and sys.platform == "linux"):
        yield
        return
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


class Ring(ExitStack):
    """This process is the first of the four. `batch` gives them the policy of a lockstep run's nodes."""

    def __init__(self, batch=False):
        super().__init__()
        self._batch = batch

    def __enter__(self):
        super().__enter__()
        with _policy(self._batch):
            self._start()
        self.lap_s(0.2)
        return self

    def _start(self):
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

    def _lap(self):
        self._outlet.send(_MESSAGE)
        self._inbox.recv()

    def lap_s(self, seconds):
        """The mean time of a lap, over `seconds` of laps back to back."""
        start, laps = time.perf_counter(), 0
        with _policy(self._batch):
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
