"""A path's round trips. No error of the oscillator changes them, so what they show is the path's doing."""

import math
from bisect import bisect
from collections import deque
from collections.abc import Sequence
from operator import mul

from qsyncd.estimate.observation import OUTBOUND, Observation
from qsyncd.estimate.tuning import TUNING
from qsyncd.measurement import SECOND_NS

CORRELATION_LEGS = 16
"""With fewer, no autocorrelation is significant."""
_SPELL_EXCHANGES = 6
"""Three unusual ones among this many are a spell of noise. Chance gives that 2% of the time."""


def _ranks(values: Sequence[float]) -> list[float]:
    """From -1/2 to 1/2, so that no one late packet decides a correlation."""
    ordered = sorted(values)
    return [(bisect(ordered, value) - 0.5) / len(ordered) - 0.5 for value in values]


def correlation_time(values: Sequence[float]) -> float:
    """How many values in a row are worth one independent one: 1 + twice the significant autocorrelations."""
    count = len(values)
    mean = sum(values) / max(count, 1)
    centred = [value - mean for value in values]
    variance, total = sum(map(mul, centred, centred)), 1.0
    for lag in range(1, min(count // 4, TUNING.longest_lag)):
        covariance = sum(map(mul, centred, centred[lag:]))
        if covariance <= 2 * variance / math.sqrt(count):
            break
        total += 2 * covariance / variance
    return total


class RoundTrips:
    def __init__(self) -> None:
        self.usual = True
        """Whether the latest one was, and most of the few before it."""
        self.correlation = 1.0
        """Their correlation time, in exchanges."""
        self.latest_s = self.least_s = 0.0
        """The least is that of the present route, as of its latest fit."""
        self.common_s = 0.0
        """How far both floors have risen together, on a path whose length keeps changing."""
        self._usual_s = (-math.inf, math.inf)
        self._unusual: deque[bool] = deque(maxlen=_SPELL_EXCHANGES)
        self._step_s = 0.0
        self._origin_s: float | None = None
        """The round trip from which that rise is counted, while it is being followed."""
        self.clear()

    def clear(self) -> None:
        self._window_s: deque[tuple[float, float, int]] = deque(maxlen=TUNING.window_legs // 2)
        """Each with the outbound delay that the estimate of the phase implies, and its instant."""
        self._unpaired: dict[int, Observation] = {}

    def forget(self, since_ns: int) -> None:
        """Drop those of a detour that began at this instant."""
        while self._window_s and self._window_s[-1][2] >= since_ns:
            self._window_s.pop()

    def record(self, leg: Observation, phase_s: float, rate: float) -> None:
        """Pair a leg, at which this phase was expected, with the latest one in the other direction."""
        if not (other := self._unpaired.pop(-leg.direction, None)):
            self._unpaired[leg.direction] = leg
            return
        other_s = other.offset_s + rate * (leg.raw_ns - other.raw_ns) / SECOND_NS
        out_s, back_s = (leg.offset_s, other_s) if leg.direction == OUTBOUND else (other_s, leg.offset_s)
        self._window_s.append((round_trip_s := out_s - back_s, out_s - phase_s, leg.raw_ns))
        self.latest_s = round_trip_s
        self._unusual.append(not self._usual_s[0] <= round_trip_s <= self._usual_s[1])
        self.usual = not self._unusual[-1] and sum(self._unusual) < 3
        if self._origin_s is not None:
            # Clipped to one and a half of the mean error, so that a late packet does not move it.
            error_s = (round_trip_s - self._origin_s) / 2 - self.common_s
            self._step_s += (1.5 * abs(error_s) - self._step_s) / CORRELATION_LEGS
            self.common_s += TUNING.moving_gain * max(-self._step_s, min(self._step_s, error_s))

    def review(self, count: int, *, alike: bool) -> None:
        """Describe the latest `count`, which are those of the present route."""
        latest = [trip[:2] for trip in self._window_s][-count:]
        ordered_s = sorted(trip_s for trip_s, _ in latest)
        if not latest:
            return
        self.least_s = ordered_s[0]
        self._usual_s = ordered_s[0], ordered_s[int(TUNING.usual_share * len(latest))]
        moving = False
        if count >= CORRELATION_LEGS:
            measured = correlation_time(_ranks([trip_s for trip_s, _ in latest]))
            self.correlation = max(measured, self.correlation / 2)  # one window may miss it
            outs, backs = _ranks([out_s for _, out_s in latest]), _ranks([t - out_s for t, out_s in latest])
            # Spearman's correlation of the directions. A move in one alone is no move of both.
            together = 12 * sum(map(mul, outs, backs)) / len(latest)
            moving = (
                alike
                and self.correlation > TUNING.moving_legs
                and together > max(TUNING.moving_together, 2 / math.sqrt(len(latest)))
            )
        if not moving:
            self._origin_s, self.common_s = None, 0.0
        elif self._origin_s is None:
            self._origin_s, self._step_s = ordered_s[len(latest) // 2], self._usual_s[1] - self._usual_s[0]
