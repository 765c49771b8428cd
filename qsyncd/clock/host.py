"""Reading this machine's clocks, and placing the kernel's timestamps on the raw one."""

from collections import deque
from collections.abc import Callable
from itertools import chain
from time import CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME, clock_gettime_ns
from typing import Protocol

from qsyncd.clock.protocol import Clock, Reading, Setting
from qsyncd.clock.timex import adjtimex
from qsyncd.measurement import SECOND_NS

_TIGHT_NS = 1500
"""Three reads of a fast clock source take less than this from Python, unless something interrupts them."""
_USABLE_NS = 100_000
"""Well under the smallest step that the engine notices, and over three reads of a slow clock source."""
_TRIES = 5
_MOST_TRIES = 200
"""The best of a few tries is nearly always uninterrupted; the limit keeps a stalled machine going."""
_OLDEST_TIMESTAMP_NS = 16 * SECOND_NS
"""A packet is read long before this, so an older timestamp comes from before a step."""


class HostClock(Clock, Protocol):
    """A clock that the daemon can run on."""

    def raw_of(self, system_ns: int) -> int | None:
        """The raw instant at which the system clock read this, if it did so in the last seconds."""

    def from_host_raw(self, host_ns: int) -> int:
        """The raw instant at which CLOCK_MONOTONIC_RAW read this. They differ only with a simulated drift."""


def raw_ns() -> int:
    return clock_gettime_ns(CLOCK_MONOTONIC_RAW)


def together(outer: int, inner: int) -> tuple[int, int, int]:
    """Two clocks at one instant, and how long the reads took. They are repeated if something came between."""
    tries = []
    for count in range(1, _MOST_TRIES + 1):
        before, middle, after = clock_gettime_ns(outer), clock_gettime_ns(inner), clock_gettime_ns(outer)
        if after - before < _TIGHT_NS:
            return (before + after) // 2, middle, after - before
        tries.append((after - before, (before + after) // 2, middle))
        # A slow clock source is never tight. But a stalled machine's reading would pass for a step.
        if count >= _TRIES and min(tries)[0] < _USABLE_NS:
            break
    took_ns, outer_ns, inner_ns = min(tries)
    return outer_ns, inner_ns, took_ns


def raw_and_system() -> tuple[int, int, int]:
    """CLOCK_MONOTONIC_RAW and CLOCK_REALTIME, and how far apart the two reads may have been."""
    now_raw_ns, system_ns, took_ns = together(CLOCK_MONOTONIC_RAW, CLOCK_REALTIME)
    return now_raw_ns, system_ns, (took_ns + 1) // 2


def read_host() -> Reading:
    timex = adjtimex()
    monotonic_ns, boot_ns, _ = together(CLOCK_MONOTONIC, CLOCK_BOOTTIME)
    now_raw_ns, system_ns, _ = together(CLOCK_MONOTONIC_RAW, CLOCK_REALTIME)
    return Reading(now_raw_ns, system_ns, system_ns, boot_ns - monotonic_ns, Setting(timex.tick, timex.freq))


class Timeline:
    """The system clock's recent history, as straight pieces between the daemon's own changes."""

    def __init__(self, read: Callable[[], Reading] | None = None) -> None:
        self._read = read or read_host
        self._ends: deque[Reading] = deque(maxlen=64)

    def about_to_change(self) -> None:
        self._ends.appendleft(self._read())

    def raw_of(self, system_ns: int) -> int | None:
        now = end = self._read()
        for start in chain(self._ends, [None]):
            found_ns = end.raw_ns - round((end.system_ns - system_ns) / (1 + end.setting.rate))
            if start is None or start.raw_ns <= found_ns <= end.raw_ns + _TIGHT_NS:
                break
            end = start
        return found_ns if -_TIGHT_NS <= now.raw_ns - found_ns < _OLDEST_TIMESTAMP_NS else None
