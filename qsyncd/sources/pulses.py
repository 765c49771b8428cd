"""Pulses, which say when a second begins but not which one. The engine numbers them (engine/numbering.py)."""

from collections import deque
from typing import NamedTuple, Protocol

from qsyncd.clock.protocol import Leap, Reading
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.ptp.messages import DroppedError

_JITTER_NS = 2_000_000
"""Two frames of USB, over which a serial adapter reports its pulse. An interrupt is far quicker."""
_MAX_OSCILLATOR_ERROR = 0.12
"""No oscillator that the kernel can correct is further off than this."""


class Pulse(NamedTuple):
    """At `raw_ns`, the reference's time was `phase_ns` plus some whole number of periods."""

    raw_ns: int
    phase_ns: int = 0
    rate: int = 1
    """Periods in a second."""
    accuracy_s: float = 0.0

    @property
    def gate_ns(self) -> int:
        """How far from its place a pulse may come, and still be that pulse."""
        return _JITTER_NS + round(self.accuracy_s * SECOND_NS)

    def time_ns(self, number: int) -> int:
        return self.phase_ns + number * SECOND_NS // self.rate

    def numbers(self, earliest_ns: int, latest_ns: int) -> range:
        """Those that would put it between these times."""
        first = -((self.phase_ns - earliest_ns) * self.rate // SECOND_NS)
        return range(first, (latest_ns - self.phase_ns) * self.rate // SECOND_NS + 1)

    def nearest_ns(self, time_ns: int) -> int:
        return self.time_ns(((time_ns - self.phase_ns) * self.rate + SECOND_NS // 2) // SECOND_NS)


class Numbered(NamedTuple):
    time_ns: int
    leap: Leap | None
    """What the sources that numbered it announce."""


class UnnumberedError(DroppedError):
    def __init__(self, problem: str, *, count_lost: bool = False) -> None:
        super().__init__("pulse")
        self.problem = problem
        self.count_lost = count_lost
        """The pulses so far no longer say which second it is."""


class Numberer(Protocol):
    def number(self, now: Reading, pulse: Pulse, steady_since_ns: int) -> Numbered:
        """Raises UnnumberedError unless just one second is possible."""


class PulseTrain:
    """Tells a clock's pulses from noise on the wire, by their spacing alone."""

    def __init__(self) -> None:
        self._pulses: deque[Pulse] = deque(maxlen=3)
        self._since_ns: int | None = None

    def add(self, pulse: Pulse) -> int | None:
        """The raw instant since which the pulses have been evenly spaced, if they are."""
        self._pulses.append(pulse)
        if len(self._pulses) < 3 or not _evenly_spaced(*self._pulses):
            self._since_ns = None
        elif self._since_ns is None:
            self._since_ns = self._pulses[0].raw_ns
        return self._since_ns


def _evenly_spaced(first: Pulse, second: Pulse, third: Pulse) -> bool:
    """Whether one rate of the oscillator explains both gaps, each of any number of periods."""
    before_ns, after_ns = second.raw_ns - first.raw_ns, third.raw_ns - second.raw_ns
    true_before_ns = second.nearest_ns(first.phase_ns + before_ns) - first.phase_ns
    true_after_ns = third.nearest_ns(second.phase_ns + after_ns) - second.phase_ns
    if min(true_before_ns, true_after_ns) <= 0 or abs(before_ns / true_before_ns - 1) > _MAX_OSCILLATOR_ERROR:
        return False
    ratio = true_after_ns / true_before_ns
    return abs(after_ns - before_ns * ratio) <= third.gate_ns * (1 + ratio)
