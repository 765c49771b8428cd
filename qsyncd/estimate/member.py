"""What the ensemble keeps about each of its sources, beside the state of its filters."""

import math
from collections.abc import Sequence

from qsyncd.estimate.estimate import Estimate
from qsyncd.estimate.track import Track
from qsyncd.estimate.tuning import TUNING


class Member:
    def __init__(self, track: Track, estimate: Estimate, raw_ns: int) -> None:
        self.track = track
        self.origin_ns = track.origin_ns
        self.sampled_ns = self.learned_ns = raw_ns
        self.gap_s, self.gap_s2 = 0.0, estimate.sigma_s**2
        """How far its own filter was ahead of the ensemble at its latest sample, and that gap's variance."""
        self.astray = False
        """That gap was too large to be chance, and its cause is not yet known."""
        self.sizes = track.wander.sigma_s, track.wander.rate_sigma
        """Of its wander and that wander's rate, as the ensemble's state has them."""
        self.rate, self.rate_variance = estimate.rate, estimate.rate_sigma**2
        """By its own filter."""
        self._apart: dict[Member, tuple[float, float]] = {}
        """For each other member: the mean square of the difference of those rates, and over how long."""

    def most_wander(self, members: Sequence["Member"], elapsed_s: float) -> float:
        """A ceiling on its wander's rate: two independent clocks differ by more than either wanders.

        This owes nothing to the ensemble, which could otherwise follow one source and blame all the rest.
        """
        before, self._apart = self._apart, {}
        for other in members:
            if other is not self:
                mean, span_s = before.get(other, (0.0, 0.0))
                square = (self.rate - other.rate) ** 2 + self.rate_variance + other.rate_variance
                span_s = min(span_s, TUNING.agreement_memory_s) + elapsed_s
                self._apart[other] = mean + (square - mean) * elapsed_s / span_s, span_s
        squares = [mean for mean, span_s in self._apart.values() if span_s > TUNING.wander_time_s]
        return TUNING.agreement_margin * math.sqrt(min(squares, default=math.inf))
