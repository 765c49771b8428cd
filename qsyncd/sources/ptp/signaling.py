"""The TLVs of unicast negotiation, in Signaling messages (sections 13.12 and 16.1.4)."""

import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

from qsyncd.sources.ptp.messages import PORT_BYTES, DroppedError

EVERY_PORT = b"\xff" * PORT_BYTES

_TLV = struct.Struct("!HH")
_TERMS = struct.Struct("!BbI")
_RENEWAL_INVITED = b"\x00\x01"


class Action(IntEnum):
    REQUEST = 4
    GRANT = 5
    CANCEL = 6
    ACKNOWLEDGE_CANCEL = 7


_LENGTHS = {Action.REQUEST: 6, Action.GRANT: 8, Action.CANCEL: 2, Action.ACKNOWLEDGE_CANCEL: 2}


class Tlv(NamedTuple):
    action: Action
    kind: int
    """The kind of message that it is about."""
    log_interval: int = 0
    duration_s: int = 0
    """A grant of none is a denial. Only requests and grants have these two."""
    flags: int = 0
    """The 2019 edition puts two beside the kind, in a cancellation."""

    def encode(self) -> bytes:
        value = _TERMS.pack(self.kind << 4 | self.flags, self.log_interval, self.duration_s)
        return _TLV.pack(self.action, length := _LENGTHS[self.action]) + (value + _RENEWAL_INVITED)[:length]


def encode_signaling(target: bytes, tlvs: Iterable[Tlv]) -> bytes:
    """The body of a Signaling message."""
    return target + b"".join(tlv.encode() for tlv in tlvs)


def decode_signaling(body: bytes) -> tuple[bytes, list[Tlv]]:
    """The target port and the TLVs, without those of other types. Raise DroppedError if one is cut short."""
    tlvs, start = [], PORT_BYTES
    while len(body) - start >= _TLV.size:
        number, length = _TLV.unpack_from(body, start)
        value = body[start + _TLV.size : (start := start + _TLV.size + length)]
        if len(value) < max(length, _LENGTHS.get(number, 0)):
            raise DroppedError("truncated")
        if number in _LENGTHS:
            first, *terms = _TERMS.unpack_from(value) if number <= Action.GRANT else (value[0], 0, 0)
            tlvs.append(Tlv(Action(number), first >> 4, terms[0], terms[1], first & 0x0F))
    return body[:PORT_BYTES], tlvs
