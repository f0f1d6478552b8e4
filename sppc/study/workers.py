"""Workers on this machine."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Protocol

from sppc.study.helper import Helper
from sppc.study.points import Point
from sppc.study.results import Results, run_batch


class Workers(Protocol):
    def submit(self, point: Point, seeds: range) -> Future[Results]: ...

    def count(self) -> int:
        """How many batches can run at once. Raises RunError if none ever will."""

    def close(self) -> None: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """For short studies. They start at once, and run side by side while in a kernel."""

    def __init__(self, count: int) -> None:
        self._count, self._threads = count, ThreadPoolExecutor(count)

    def submit(self, point: Point, seeds: range) -> Future[Results]:
        return self._threads.submit(self._run, point, seeds)

    def _run(self, point: Point, seeds: range) -> Results:
        return run_batch(point, seeds)

    def count(self) -> int:
        return self._count

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)


class Processes(Threads):
    """For long studies. Each thread waits on a process, which has a GIL of its own."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._helpers = [Helper("sppc.study.results", "run_batch") for _ in range(count)]
        self._idle: SimpleQueue[Helper] = SimpleQueue()
        for helper in self._helpers:
            self._idle.put(helper)

    def _run(self, point: Point, seeds: range) -> Results:
        helper = self._idle.get()
        try:
            results: Results = helper(point, seeds)
        finally:
            self._idle.put(helper)
        return results

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for helper in self._helpers:
            helper.close()
