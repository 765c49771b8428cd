"""The 48-byte NTP header (RFC 5905, section 7.3), in integers throughout."""

import struct
from typing import NamedTuple

from qsyncd.leap_table import NTP_TO_UNIX_S
from qsyncd.measurement import SECOND_NS

CLIENT, SERVER = 3, 4
LEAP_UNSYNCHRONIZED = 3
UNSYNCHRONIZED_STRATUM = 16

_LAYOUT = struct.Struct("!BBbbII4sQQQQ")
HEADER_BYTES = _LAYOUT.size
_HALF_ERA = 1 << 63
_ERA_PIVOT_NS = (1 << 31) * SECOND_NS


class Header(NamedTuple):
    """Timestamps are 32.32 fixed point within an era, and root delay and dispersion are 16.16."""

    leap: int = 0
    version: int = 4
    mode: int = CLIENT
    stratum: int = 0
    poll: int = 0
    precision: int = 0
    root_delay: int = 0
    root_dispersion: int = 0
    reference_id: bytes = bytes(4)
    reference: int = 0
    origin: int = 0
    receive: int = 0
    transmit: int = 0

    def encode(self) -> bytes:
        return _LAYOUT.pack(self.leap << 6 | self.version << 3 | self.mode, *self[3:])

    @classmethod
    def decode(cls, data: bytes) -> "Header":
        """Read the start of a datagram. Raise ValueError if it is too short."""
        if len(data) < HEADER_BYTES:
            raise ValueError(f"{len(data)} bytes are too few for an NTP packet")
        first, *rest = _LAYOUT.unpack_from(data)
        return cls(first >> 6, first >> 3 & 7, first & 7, *rest)

    @property
    def root_delay_s(self) -> float:
        return self.root_delay / 65_536

    @property
    def root_dispersion_s(self) -> float:
        return self.root_dispersion / 65_536


def _fixed_point(time_ns: int) -> int:
    return ((time_ns + NTP_TO_UNIX_S * SECOND_NS << 32) + SECOND_NS // 2) // SECOND_NS


def to_timestamp(time_ns: int) -> int:
    return _fixed_point(time_ns) % (1 << 64)


def difference(later: int, earlier: int) -> int:
    """Subtract two timestamps, which may lie either side of an era's end."""
    return (later - earlier + _HALF_ERA) % (1 << 64) - _HALF_ERA


def from_timestamp(timestamp: int, near_ns: int) -> int:
    """Unix nanoseconds, in the 136-year era that puts them closest to `near_ns`."""
    pivot = _fixed_point(near_ns)
    return ((pivot + difference(timestamp, pivot)) * SECOND_NS + (1 << 31) >> 32) - NTP_TO_UNIX_S * SECOND_NS


def unix_ns(timestamp: int) -> int:
    """A server's timestamp, as lying between 1970 and 2106, since the local clock may be anything."""
    return from_timestamp(timestamp, _ERA_PIVOT_NS)
