"""The controller: one packet for each state."""

import time
import zlib
from typing import cast

import numpy as np

from common.errors import DecodeError, InputError
from common.messages import Message, PlanStatus, Sent, State
from controller_node.planner import Planner


class ControllerRole:
    wake_at = None

    def __init__(self, planner: Planner) -> None:
        self._planner = planner

    def receive(self, message: Message | bytes, now: float) -> list[Message | bytes]:
        if not isinstance(message, State):
            raise DecodeError("not a state")
        started = time.perf_counter()
        try:
            data, nonzeros, status = self._planner.packet(message.k, np.array(message.x))
        except InputError as error:
            raise DecodeError(str(error)) from None
        solve_s = time.perf_counter() - started
        return [
            data,
            Sent(message.k, nonzeros, len(data), zlib.crc32(data), cast(PlanStatus, status), solve_s),
        ]

    def wake(self, now: float) -> list[Message | bytes]:
        return []
