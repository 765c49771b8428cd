"""A worker's view of the time: the daemon's latest record, carried to the present by the host's clocks."""

import math
from itertools import pairwise
from time import CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME, clock_gettime_ns

from qsyncd.clock.host import together
from qsyncd.measurement import SECOND_NS
from qsyncd.server.segment import SegmentReader
from qsyncd.server.served_time import Moment

STEADY_RATE = 500e-6
"""The system clock's rate counts as steady within this: a few ticks, or one of the kernel's own slews."""

_UNITS_PER_NS = 2**32 / SECOND_NS
_LEAST_STEP_NS = 100_000
"""Less may be the time between two reads of the clocks."""
_LEAST_SLEEP_NS = 1_000_000
"""No suspend is this short, and no reading of the time asleep is this wrong."""
_OLDEST_NS = 16 * SECOND_NS
"""No client waits longer for a reply."""


class Timebase:
    """Call `read` for each batch of requests. The attributes then describe that instant."""

    def __init__(self, segment: SegmentReader) -> None:
        self._segment = segment
        self.moment = Moment(0)
        self.raw_ns = self.system_ns = 0
        self.per_raw_ns = self.per_system_ns = _UNITS_PER_NS
        """Units of a timestamp in a nanosecond of each clock."""
        self.max_age_ns = 0
        """An older timestamp of the kernel's is from before a step, and must not be used."""
        self._boot_time_ns = self._asleep_ns = self._stepped_ns = 0
        self._check_for_step()
        self._stepped_ns = 0  # requests may have queued while this process started
        self.precision = _precision()

    def read(self, oldest_ns: int) -> None:
        """`oldest_ns` is the kernel's timestamp of the batch's first request."""
        time, expires_ns, system_rate, steady_since_ns, asleep_ns = self._segment.read()
        monotonic_ns = clock_gettime_ns(CLOCK_MONOTONIC)
        raw_ns, system_ns, took_ns = together(CLOCK_MONOTONIC_RAW, CLOCK_REALTIME)
        self.raw_ns, self.system_ns = raw_ns, system_ns
        if abs(system_ns - monotonic_ns - self._boot_time_ns) > _LEAST_STEP_NS:
            self._check_for_step()
        self.max_age_ns = min(raw_ns - max(steady_since_ns, self._stepped_ns), _OLDEST_NS)
        age_ns = max(min(system_ns - oldest_ns, self.max_age_ns), 0)
        self.moment = time.at(raw_ns, (took_ns + age_ns * (STEADY_RATE + time.growth)) / SECOND_NS)
        if raw_ns > expires_ns or abs(asleep_ns - self._asleep_ns) > _LEAST_SLEEP_NS:
            self.moment = Moment(self.moment.timestamp)
        self.per_raw_ns = _UNITS_PER_NS * (1 + time.rate)
        self.per_system_ns = self.per_raw_ns / (1 + system_rate)

    def arrival(self, system_ns: int) -> int:
        """A timestamp from the kernel's. In doubt it is late, which only widens the client's bound."""
        age_ns = self.system_ns - system_ns
        return self.moment.timestamp - (
            int(age_ns * self.per_system_ns) if 0 < age_ns <= self.max_age_ns else 0
        )

    def now(self) -> int:
        return self.moment.timestamp + int(
            (clock_gettime_ns(CLOCK_MONOTONIC_RAW) - self.raw_ns) * self.per_raw_ns
        )

    def _check_for_step(self) -> None:
        """Only a step, a leap second or a suspend moves the system clock against the monotonic one."""
        monotonic_ns, system_ns, _ = together(CLOCK_MONOTONIC, CLOCK_REALTIME)
        if abs(system_ns - monotonic_ns - self._boot_time_ns) > _LEAST_STEP_NS:
            self._boot_time_ns, self._stepped_ns = (
                system_ns - monotonic_ns,
                clock_gettime_ns(CLOCK_MONOTONIC_RAW),
            )
            monotonic_ns, boot_ns, _ = together(CLOCK_MONOTONIC, CLOCK_BOOTTIME)
            self._asleep_ns = boot_ns - monotonic_ns


def _precision() -> int:
    """The time that it takes to read the clock, in log2 seconds (RFC 5905, section 7.3)."""
    readings = [clock_gettime_ns(CLOCK_MONOTONIC_RAW) for _ in range(100)]
    steps_ns = [after - before for before, after in pairwise(readings) if after > before]
    return math.ceil(math.log2(min(steps_ns, default=SECOND_NS // 100) / SECOND_NS))
