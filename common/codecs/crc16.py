"""The checksum of the short codecs: CRC-16/IBM-3740 (also called CCITT-FALSE), after the body."""

from binascii import crc_hqx

from common.errors import DecodeError

CRC_BYTES = 2


def seal(body: bytes) -> bytes:
    return body + crc_hqx(body, 0xFFFF).to_bytes(CRC_BYTES, "big")


def unseal(packet: bytes) -> bytes:
    """The body of `packet`."""
    # The CRC of a body followed by its own CRC is zero.
    if len(packet) <= CRC_BYTES or crc_hqx(packet, 0xFFFF):
        raise DecodeError("wrong checksum")
    return packet[:-CRC_BYTES]
