"""The `packed` codec."""

import numpy as np

from common.arrays import Array
from common.codecs.crc16 import seal, unseal
from common.errors import DecodeError


class PackedCodec:
    lossless = True

    def __init__(self, size: int, step_bits: int) -> None:
        self.step_modulus = 1 << step_bits
        self._size = size

    def encode(self, step: int, plan: Array) -> bytes:
        return seal((step % self.step_modulus).to_bytes(4, "big") + plan.astype(">f8").tobytes())

    def decode(self, packet: bytes) -> tuple[int, Array]:
        body = unseal(packet)
        if len(body) != 4 + 8 * self._size:
            raise DecodeError("wrong length")
        plan = np.frombuffer(body, ">f8", offset=4).astype(np.float64)
        if not np.isfinite(plan).all():
            raise DecodeError("a value is not finite")
        return int.from_bytes(body[:4], "big"), plan
