"""The checksum of the short codecs: CRC-16/GENIBUS, after the body."""

from binascii import crc_hqx

from common.errors import DecodeError

CRC_BYTES = 2


def seal(body: bytes) -> bytes:
    # Without the final inversion, a packet would stay valid when a zero byte is appended.
    return body + (crc_hqx(body, 0xFFFF) ^ 0xFFFF).to_bytes(CRC_BYTES, "big")


def unseal(packet: bytes) -> bytes:
    """The body of `packet`, which is never empty."""
    body = packet[:-CRC_BYTES]
    if not body or seal(body) != packet:
        raise DecodeError("wrong checksum")
    return body
