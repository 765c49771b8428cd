"""PTP messages on the wire (section 13), which the 2019 edition left as they were."""

import struct
from enum import IntEnum
from random import Random
from typing import NamedTuple

from qsyncd.measurement import SECOND_NS

MAX_MESSAGE_BYTES = 1500
NO_INTERVAL = 0x7F
CORRECTION_PER_NS = 1 << 16
CLOCK_BYTES, PORT_BYTES = 8, 10
GPTP = 1
"""The majorSdoId of IEEE 802.1AS."""

# The flag field (table 20), as one big-endian word.
LEAP_61, LEAP_59, UTC_OFFSET_VALID, PTP_TIMESCALE = 0x01, 0x02, 0x04, 0x08
ALTERNATE_MASTER, TWO_STEP, UNICAST = 0x100, 0x200, 0x400

_HEADER = struct.Struct("!BBHBxHq4x10sHBb")
_TIMESTAMP = struct.Struct("!HII")
_ANNOUNCE = struct.Struct("!10xhxBBBHB8sHx")
_VERSION_1_SYNC_BYTES = 124
_CORRECTION_OVERFLOW = (1 << 63) - 1
HEADER_BYTES = _HEADER.size


class Kind(IntEnum):
    SYNC = 0x0
    DELAY_REQ = 0x1
    PDELAY_REQ = 0x2
    PDELAY_RESP = 0x3
    FOLLOW_UP = 0x8
    DELAY_RESP = 0x9
    PDELAY_RESP_FOLLOW_UP = 0xA
    ANNOUNCE = 0xB
    SIGNALING = 0xC
    MANAGEMENT = 0xD

    @property
    def is_event(self) -> bool:
        """Whether its passing is timestamped."""
        return self < Kind.FOLLOW_UP


PEER_DELAY = frozenset((Kind.PDELAY_REQ, Kind.PDELAY_RESP, Kind.PDELAY_RESP_FOLLOW_UP))

# The least length of each body, and the control field, which hardware made for version 1 still reads.
_SHAPES = {
    Kind.SYNC: (10, 0),
    Kind.DELAY_REQ: (10, 1),
    Kind.PDELAY_REQ: (20, 5),
    Kind.PDELAY_RESP: (20, 5),
    Kind.FOLLOW_UP: (10, 2),
    Kind.DELAY_RESP: (20, 3),
    Kind.PDELAY_RESP_FOLLOW_UP: (20, 5),
    Kind.ANNOUNCE: (30, 5),
    Kind.SIGNALING: (10, 5),
    Kind.MANAGEMENT: (14, 4),
}
_KINDS = {kind.value: kind for kind in Kind}

# Table 6, with the codes below 0x20 that 2019 added: 1 ps, 2.5 ps, 10 ps and so on up to 250 ms.
_ACCURACY_S = {0x17 + n: (2.5 if n % 2 else 1.0) * 10.0 ** (n // 2 - 12) for n in range(24)}
_ACCURACY_S |= {0x2F: 1.0, 0x30: 10.0, 0x31: 100.0}


class DroppedError(Exception):
    """A message is of no use. `reason` is a metric label."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class Message(NamedTuple):
    kind: Kind
    sender: bytes
    """A port identity: eight bytes that name the clock, and two for the port."""
    sequence: int
    body: bytes
    domain: int = 0
    flags: int = 0
    correction: int = 0
    """Time spent in transparent clocks, in 2^-16 ns."""
    log_interval: int = NO_INTERVAL
    profile: int = 0
    """transportSpecific, which 2019 calls majorSdoId. It is 1 in IEEE 802.1AS."""

    def encode(self) -> bytes:
        header = _HEADER.pack(
            self.profile << 4 | self.kind,
            2,
            HEADER_BYTES + len(self.body),
            self.domain,
            self.flags,
            self.correction,
            self.sender,
            self.sequence,
            _SHAPES[self.kind][1],
            self.log_interval,
        )
        return header + self.body

    @classmethod
    def decode(cls, data: bytes) -> "Message":
        """Raise DroppedError unless this is a whole message. Padding and TLVs after it are allowed."""
        if len(data) > MAX_MESSAGE_BYTES:
            raise DroppedError("oversized")
        if len(data) < HEADER_BYTES:
            raise DroppedError("truncated")
        first, version, length, domain, flags, correction, sender, sequence, _, log = _HEADER.unpack_from(
            data
        )
        if version & 0x0F != 2:  # the upper half is the minor version
            raise DroppedError("version")
        kind = _KINDS.get(first & 0x0F)
        if kind is None:
            raise DroppedError("malformed")
        if not HEADER_BYTES + _SHAPES[kind][0] <= length <= len(data):
            raise DroppedError("truncated")
        body = data[HEADER_BYTES:length]
        return cls(kind, sender, sequence, body, domain, flags, correction, log, first >> 4)

    def timestamp_ns(self) -> int:
        """The timestamp with which the body starts."""
        high, low, nanoseconds = _TIMESTAMP.unpack_from(self.body)
        if nanoseconds >= SECOND_NS:
            raise DroppedError("malformed")
        return int((high << 32 | low) * SECOND_NS + nanoseconds)

    def correction_ns(self) -> int:
        if self.correction == _CORRECTION_OVERFLOW:
            raise DroppedError("malformed")
        return (self.correction + CORRECTION_PER_NS // 2) // CORRECTION_PER_NS

    @property
    def requester(self) -> bytes:
        """The port that a Delay_Resp, a Pdelay_Resp or its Follow_Up answers."""
        return self.body[10:20]

    def interval_s(self, otherwise_s: float) -> float:
        """The interval that the sender names for this kind."""
        return interval_s(self.log_interval, otherwise_s)


class Announcement(NamedTuple):
    """The body of an Announce. From `priority1` on, the fields are in the order that ranks masters."""

    utc_offset_s: int = 0
    priority1: int = 128
    clock_class: int = 248
    accuracy: int = 0xFE
    variance: int = 0xFFFF
    priority2: int = 128
    grandmaster: bytes = bytes(8)
    steps_removed: int = 0

    def encode(self) -> bytes:
        return _ANNOUNCE.pack(*self)

    @classmethod
    def decode(cls, body: bytes) -> "Announcement":
        return cls(*_ANNOUNCE.unpack_from(body))


def interval_s(log_interval: int, otherwise_s: float) -> float:
    """In seconds, unless it is none or an absurd one."""
    return 2.0**log_interval if -10 <= log_interval <= 8 else otherwise_s


def is_version_1(data: bytes) -> bool:
    """Whether it is a Sync or a Delay_Req of IEEE 1588-2002."""
    return len(data) == _VERSION_1_SYNC_BYTES and data.startswith(b"\x00\x01")


def encode_timestamp(time_ns: int) -> bytes:
    seconds, nanoseconds = divmod(time_ns, SECOND_NS)
    return _TIMESTAMP.pack(seconds >> 32, seconds & 0xFFFF_FFFF, nanoseconds)


def accuracy_s(code: int) -> float:
    """How far a grandmaster says that it may be from true time; zero if it does not say."""
    return _ACCURACY_S.get(code, 0.0)


def clock_text(identity: bytes) -> str:
    """The clock of a clock or port identity, as linuxptp prints it."""
    return f"{identity[:3].hex()}.{identity[3:5].hex()}.{identity[5:8].hex()}"


def random_port(random: Random) -> bytes:
    """A port identity marked as locally administered. One made from the MAC address would be ptp4l's too."""
    return b"\x02" + random.randbytes(7) + b"\x00\x01"
