"""How often a source is worth asking.

A sample is worth its packet once the estimate has become about as uncertain as the sample would be.
Intervals come in powers of two, so the advice alternates between the two around the ideal one.
"""

import math
from collections import deque
from typing import NamedTuple

from qsyncd.estimate.tuning import TUNING

_ROUND_TRIPS = 32
"""Enough for a quartile, and few enough to forget a spell of congestion within hours."""
_FEWEST_ROUND_TRIPS = 4
"""The first burst."""


class Forecast(NamedTuple):
    """How well a filter knows a source's time just after a sample, and how the oscillator erodes that."""

    variance_s2: float
    covariance_s: float
    rate_variance: float
    wander_per_s: float

    def sigma_s(self, elapsed_s: float) -> float:
        growth = self.rate_variance + self.wander_per_s * elapsed_s / 3
        return math.sqrt(abs(self.variance_s2 + elapsed_s * (2 * self.covariance_s + elapsed_s * growth)))


class PollAdapter:
    """Sums how far the interval is from the ideal one, in octaves."""

    def __init__(self) -> None:
        self._credit = 0.0
        self._round_trips_s: deque[float] = deque(maxlen=_ROUND_TRIPS)

    def advice(self, sigma_s: float, round_trip_s: float, least_noise_s: float) -> int:
        """Take the uncertainty expected at the next poll, and return -1 for faster, +1 for slower, or 0."""
        # Round trips measure the noise whatever the oscillator does, so a long interval cannot excuse itself.
        self._round_trips_s.append(round_trip_s)
        ordered = sorted(self._round_trips_s)
        noise_s = max((ordered[3 * len(ordered) // 4] - ordered[0]) / 2.5, least_noise_s)
        if len(ordered) < _FEWEST_ROUND_TRIPS:
            return 0
        self._credit += min(math.log2(TUNING.worthwhile * noise_s / sigma_s), TUNING.most_credit_octaves)
        if abs(self._credit) < TUNING.patience_octaves:
            return 0
        change, self._credit = 1 if self._credit > 0 else -1, 0.0
        return change
