"""The time that is served, as a function of the raw oscillator. No slew or step of the clock disturbs it."""

import math
from typing import NamedTuple

from qsyncd.measurement import DAY_NS, SECOND_NS
from qsyncd.sources.ntp.packet import LEAP_UNSYNCHRONIZED, UNSYNCHRONIZED_STRATUM, to_timestamp

SHORT_UNITS = 65_536
"""In a second of root delay or root dispersion."""
MAX_DISTANCE = 16 * SHORT_UNITS
"""MAXDISP in RFC 5905."""

_LEAP_BITS = {1: 1, -1: 2}
_LEAP_MARGIN_NS = 2 * SECOND_NS
"""This close to a leap second, clocks that are right may be a second apart."""


class Moment(NamedTuple):
    """What a reply says at one instant, in the units of the header."""

    timestamp: int
    leap: int = LEAP_UNSYNCHRONIZED
    stratum: int = 0
    root_delay: int = 0
    root_dispersion: int = MAX_DISTANCE
    reference_id: bytes = bytes(4)
    reference: int = 0

    @property
    def root_distance_s(self) -> float:
        return (self.root_delay / 2 + self.root_dispersion) / SHORT_UNITS


class ServedTime(NamedTuple):
    raw_ns: int
    time_ns: int
    """UTC at `raw_ns`, not counting the leap second at `midnight_ns`."""
    rate: float
    stratum: int = UNSYNCHRONIZED_STRATUM
    reference_id: bytes = bytes(4)
    reference: int = 0
    """The timestamp of the latest update."""
    root_delay: int = 0
    bound_s: float = 0.0
    """The most that `time_ns` can be from true time."""
    growth: float = 0.0
    """How fast that bound grows."""
    leap: int = 0
    midnight_ns: int = 0

    def rebased(self, raw_ns: int, other_ns: int, speed: float) -> "ServedTime":
        """For another raw clock, which reads `other_ns` at `raw_ns`, and runs at 1 / `speed` of this one."""
        elapsed_ns = raw_ns - self.raw_ns
        return self._replace(
            raw_ns=other_ns,
            time_ns=self.time_ns + elapsed_ns + round(elapsed_ns * self.rate),
            rate=(1 + self.rate) * speed - 1,
            bound_s=self.bound_s + abs(elapsed_ns) * self.growth / SECOND_NS,
            growth=self.growth * speed,
        )

    def at(self, raw_ns: int, margin_s: float = 0.0) -> Moment:
        """`margin_s` is the error of the timestamps themselves, which the root dispersion must cover."""
        elapsed_ns = raw_ns - self.raw_ns
        time_ns = self.time_ns + elapsed_ns + round(elapsed_ns * self.rate)
        bound_s = self.bound_s + margin_s + abs(elapsed_ns) * self.growth / SECOND_NS
        leap_bits = 0
        if self.leap:
            left_ns = self.midnight_ns - time_ns
            if abs(left_ns) < _LEAP_MARGIN_NS + bound_s * SECOND_NS:
                bound_s += 1
            # An inserted second repeats 23:59:59, as in the kernel, and a deleted one skips it.
            if left_ns <= (0 if self.leap > 0 else SECOND_NS):
                time_ns -= self.leap * SECOND_NS
            if 0 < self.midnight_ns - time_ns <= DAY_NS:
                leap_bits = _LEAP_BITS[self.leap]
        if self.stratum >= UNSYNCHRONIZED_STRATUM or bound_s * SHORT_UNITS >= MAX_DISTANCE:
            return Moment(to_timestamp(time_ns))
        dispersion = max(math.ceil(bound_s * SHORT_UNITS - self.root_delay / 2), 1)
        return Moment(
            to_timestamp(time_ns),
            leap_bits,
            self.stratum,
            self.root_delay,
            dispersion,
            self.reference_id,
            self.reference,
        )
