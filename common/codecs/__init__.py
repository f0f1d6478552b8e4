"""Packet codecs: the bytes that cross the lossy link."""

from common.codecs.base import Codec
from common.codecs.messagepack import DenseCodec, SparseCodec
from common.scenario import Scenario

__all__ = ["Codec", "make_codec"]


def make_codec(scenario: Scenario) -> Codec:
    size = scenario.horizon * scenario.m
    return DenseCodec(size) if scenario.codec == "dense" else SparseCodec(size)
