"""Placing a card's timestamps on the raw clock.

The card's clock is read after each packet, so every timestamp lies between two readings and is interpolated.
No filter is needed, and so none lags when another program steers that clock. If the two readings disagree
about the instant, the clock was stepped or changed its rate between them, and that much counts as error.
"""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import CardTimestamp
from qsyncd.transport.devices.phc import MAX_SAMPLES, Bracket, Comparison

_STEP_NS = 20_000
"""A greater disagreement is a step, as the kernel's timestamp would be the better one."""
_MAX_RATE = 1000e-6
"""The most that two crystals differ by, which is all that is known until the rate has been measured."""
_BASELINE_NS = SECOND_NS // 2
"""Over less, the noise of two readings makes a rate that is no use for the next second."""
_AHEAD_NS = 10_000
"""A timestamp may be this far past a later reading, as drivers add the PHY's latency to it."""
_KEPT = 32
"""Readings. They must reach back to the oldest packet that waits in any socket of the card."""
_READING_NS = 100_000
"""How long the kernel may spend on one reading. A card on PCIe gives all its samples in less."""
_FEWEST_SAMPLES = 3
"""So that one is likely to be undisturbed, even on a PHY behind a slow bus."""


class _Point(NamedTuple):
    device_ns: int
    raw_ns: int
    error_ns: float

    def carried(self, device_ns: int, rate: float) -> float:
        """The raw clock's lead over the card's at another instant, less its lead at this one."""
        return (device_ns - self.device_ns) * rate

    @property
    def lead_ns(self) -> int:
        return self.raw_ns - self.device_ns


def _disagreement_ns(before: _Point, after: _Point, rate: float) -> float:
    return after.lead_ns - before.lead_ns - before.carried(after.device_ns, rate)


class _Span(NamedTuple):
    """A reading, and how the clock ran up to it from the one before."""

    end: _Point
    rate: float
    disagreement_ns: float


class Tracker:
    """`compare` reads the card's clock so many times, and raises QsyncdError if it cannot."""

    def __init__(self, compare: Callable[[int], Comparison]) -> None:
        self._compare = compare
        self._samples = _FEWEST_SAMPLES
        self._spans: deque[_Span] = deque(maxlen=_KEPT)
        self._rates: deque[float] = deque(maxlen=2)
        """Of the raw clock against the card's. If a step has spoiled one, the other still holds."""
        self._anchor: _Point | None = None

    def prepare(self, raw_ns: int) -> None:
        """A packet is about to leave, and should have a recent reading before it."""
        if not self._spans or raw_ns - self._spans[-1].end.raw_ns > _BASELINE_NS:
            self._read()

    def place(self, device_ns: int) -> CardTimestamp:
        first = not self._spans
        self._read()  # even if the latest reading seems to be later, as it would after a step back
        for span, earlier in pairwise(reversed(self._spans)):
            if earlier.end.device_ns - _AHEAD_NS <= device_ns <= span.end.device_ns + _AHEAD_NS:
                return _interpolated(earlier.end, span, device_ns)
        if first:
            return CardTimestamp(problem="the card's clock could not be read before the packet came; wait")
        return CardTimestamp(problem="the card's clock jumps; stop the program that steps it")

    def _read(self) -> None:
        brackets, slack_ns = self._compare(self._samples)
        each_ns = max(brackets[-1][2] - brackets[0][0], 1) / len(brackets)
        self._samples = max(_FEWEST_SAMPLES, min(MAX_SAMPLES, int(_READING_NS / each_ns)))
        rate = self._spans[-1].rate if self._spans else 0.0
        point = _combined(brackets, rate, slack_ns)
        span = self._span(self._spans[-1].end, point) if self._spans else _Span(point, 0.0, 0.0)
        if abs(span.disagreement_ns) > _STEP_NS:
            self._spans.clear()
            span = _Span(point, rate, 0.0)
        self._spans.append(span)
        anchor = self._anchor = self._anchor or point
        if point.raw_ns - anchor.raw_ns >= _BASELINE_NS:
            if point.device_ns > anchor.device_ns:
                self._rates.append((point.lead_ns - anchor.lead_ns) / (point.device_ns - anchor.device_ns))
            self._anchor = point

    def _span(self, before: _Point, after: _Point) -> _Span:
        mean = (after.lead_ns - before.lead_ns) / max(after.device_ns - before.device_ns, 1)
        rates = self._rates or [max(-_MAX_RATE, min(_MAX_RATE, mean))]
        rate = min(rates, key=lambda rate: abs(_disagreement_ns(before, after, rate)))
        return _Span(after, rate, _disagreement_ns(before, after, rate))


def _combined(brackets: Sequence[Bracket], rate: float, slack_ns: int) -> _Point:
    """Each sample limits the raw clock from both sides, and the tightest two limits bound the error.

    The estimate is from the tighter half on each side, which averages jitter and leaves out interruptions.
    """
    base_ns, device_ns, _ = brackets[-1]
    shifts_ns = [(device_ns - bracket[1]) * (1 + rate) for bracket in brackets]
    lows_ns = sorted(
        (b[0] - base_ns + shift for b, shift in zip(brackets, shifts_ns, strict=True)), reverse=True
    )
    highs_ns = sorted(b[2] - base_ns + shift for b, shift in zip(brackets, shifts_ns, strict=True))
    if highs_ns[0] < lows_ns[0]:  # the clock is coarse, or was stepped between two samples
        lows_ns, highs_ns = [0], [brackets[-1][2] - base_ns]
    count = (len(lows_ns) + 1) // 2
    low_ns, high_ns = lows_ns[0], highs_ns[0]
    middle_ns = max(low_ns, min(high_ns, sum(lows_ns[:count] + highs_ns[:count]) / (2 * count)))
    error_ns = max(middle_ns - low_ns, high_ns - middle_ns) + slack_ns
    return _Point(device_ns, base_ns + round(middle_ns), error_ns)


def _interpolated(before: _Point, span: _Span, device_ns: int) -> CardTimestamp:
    after, rate, disagreement_ns = span
    share = max(0.0, min(1.0, (after.device_ns - device_ns) / max(after.device_ns - before.device_ns, 1)))
    raw_ns = device_ns + after.lead_ns + round(after.carried(device_ns, rate) - share * disagreement_ns)
    error_ns = max(before.error_ns, after.error_ns) + abs(disagreement_ns) + 1
    return CardTimestamp(raw_ns, error_ns / SECOND_NS)
