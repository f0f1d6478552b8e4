"""A process that calls functions for its parent.

Unlike the workers of a process pool, it ends the moment its parent does, even by kill -9, and it never
imports from the user's working folder.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from queue import SimpleQueue
from threading import Thread
from typing import Any

from common.errors import RunError


class Helper:
    """Calls a module's `function` in a new process, which at once imports it and calls each of `first`."""

    def __init__(self, module: str, function: str, *first: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, module, function, *first],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent.
        )

    def __call__(self, *arguments: Any) -> Any:
        self.send(*arguments)
        return self.receive()

    def send(self, *arguments: Any) -> None:
        assert self._process.stdin
        with suppress(OSError):  # If it has died, `receive` will say so.
            pickle.dump(arguments, self._process.stdin)
            self._process.stdin.flush()

    def receive(self) -> Any:
        assert self._process.stdout
        try:
            answer = pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise RunError(f"a worker process ended with code {self._process.wait()}") from None
        if isinstance(answer, RunError):
            raise answer
        return answer

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:
            pass


def _serve(module: str, function: str, *first: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    gc.disable()  # Imports make many objects and little garbage.
    call, *preparations = (getattr(import_module(module), name) for name in (function, *first))
    for prepare in preparations:
        prepare()
    gc.freeze()
    gc.enable()
    requests: SimpleQueue[tuple[Any, ...]] = SimpleQueue()
    Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        try:
            answer = call(*requests.get())
        except Exception as error:
            answer = RunError(f"a worker failed: {error!r}")
        with suppress(OSError):
            pickle.dump(answer, answers)
            answers.flush()


def _listen(requests: SimpleQueue[tuple[Any, ...]]) -> None:
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
