"""Workers of a Dask cluster. Its scheduler repeats the batches of a worker that dies."""

import logging
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from common.errors import InputError, RunError
from sppc.study.points import Point
from sppc.study.results import Results, run_batch

ANSWER_S = 10.0
NO_WORKERS_S = 60.0
_ASK_EVERY_S = 0.5


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--scheduler: needs Dask; install it with: pip install 'dask[distributed]'"
            ) from None
        if not address.strip():
            raise InputError("--scheduler: is empty; give an address such as tcp://127.0.0.1:8786")
        logging.getLogger("distributed").setLevel(
            logging.CRITICAL
        )  # It would repeat our errors as tracebacks.
        connect: Any = distributed.Client
        try:
            self._client = connect(address, timeout=ANSWER_S, set_as_default=False)
        except Exception as error:  # Its kind depends on how far the connection got.
            raise InputError(
                f"--scheduler: cannot reach a Dask scheduler at {address}: {error or 'no answer'}"
            ) from None
        self._address, self._executor = address, self._client.get_executor(pure=False)
        self._count, self._asked, self._manned = 0, -_ASK_EVERY_S, time.monotonic()

    def submit(self, point: Point, seeds: range) -> Future[Results]:
        future: Future[Results] = self._executor.submit(run_batch, point, seeds)
        return future

    def count(self) -> int:
        if time.monotonic() - self._asked >= _ASK_EVERY_S:
            try:
                threads = self._client.sync(self._client.scheduler.ncores, callback_timeout=ANSWER_S)
            except Exception:
                raise RunError(f"the Dask scheduler at {self._address} no longer answers") from None
            self._count, self._asked = sum(threads.values()), time.monotonic()
            if self._count:
                self._manned = self._asked
            elif self._asked - self._manned > NO_WORKERS_S:
                raise RunError(
                    f"the Dask scheduler at {self._address} has had no worker for {NO_WORKERS_S:g} s"
                )
        return self._count

    def close(self) -> None:
        with suppress(Exception):  # The scheduler may be gone.
            self._client.close(timeout=ANSWER_S)
