"""A bank of Kalman filters that differ only in their process noise, weighted by how well they predict.

One whose weight has become negligible restarts from the best one, so that it stands for "this process noise
has applied since a moment ago". That is also how a step of the rate is followed: a filter with much noise
leads for a few samples, and a calm one takes over again.
"""

from collections.abc import Sequence
from math import exp, log
from typing import NamedTuple

from qsyncd.estimate.distribution import Distribution
from qsyncd.estimate.kalman import ProcessNoise
from qsyncd.estimate.tuning import TUNING, Hypothesis

_CONDITION = 1e-12
"""No update may shrink a variance by more than this factor, or rounding would make it negative."""


class Sample(NamedTuple):
    """One leg, as an observation: `phase_s` is the phase plus `sign` times a draw from `distribution`."""

    raw_ns: int
    phase_s: float
    sign: int
    distribution: Distribution
    weight: float
    """The share of an independent sample that it is worth."""

    def against(self, predicted_s: float, variance_s2: float, price: float) -> tuple[float, float, float]:
        """The first two derivatives of its log-likelihood by the predicted phase, and the likelihood."""
        _, phase_s, sign, distribution, weight = self
        density, slope, curvature = distribution.score(sign * (phase_s - predicted_s), variance_s2)
        gain = (slope * slope - curvature) * variance_s2
        # A leg that may or may not be an outlier adds variance, but no more than doubles it.
        if not -1.0 < gain < 1 - _CONDITION:
            gain = -1.0 if gain < 0 else 1 - _CONDITION
        # Correlated delays flatter a filter in proportion to its gain, as it follows them.
        if weight < 1:
            density **= weight
        if gain > 0 and (weight < 1 or price):
            density *= exp(-((1 - weight) / 2 + price) * gain)
        return -sign * slope * weight, -gain * weight / variance_s2, density


class Bank:
    """The process noises and their weights. The filters' states are the caller's, in the same order."""

    def __init__(self, hypotheses: Sequence[Hypothesis], price_nats: float) -> None:
        self.hypotheses = hypotheses
        self.noises = [ProcessNoise(each.walk**2, each.aging**2) for each in hypotheses]
        self.prices = [price_nats * max(0.0, log(each.walk / TUNING.crystal_walk)) for each in hypotheses]
        total = sum(each.odds for each in hypotheses)
        self._priors = self._long_run = self.weights = [each.odds / total for each in hypotheses]
        self.best = self.weights.index(max(self.weights))

    def reweigh(self, likelihoods: Sequence[float], legs: int = 1) -> None:
        par, ratio = likelihoods[self.best], TUNING.greatest_ratio**legs
        least, most = par / ratio, par * ratio
        self.weights = [
            old * (least if new < least else most if new > most else new) / par
            for old, new in zip(self.weights, likelihoods, strict=True)
        ]
        self.best = self.weights.index(max(self.weights))

    def review(self) -> list[int]:
        """After the legs of one measurement: return the filters that must restart from the best one."""
        total, samples, share = sum(self.weights), TUNING.long_run_samples, TUNING.restart_weight
        self.weights = weights = [weight / total for weight in self.weights]
        self._long_run = [u + (w - u) / samples for u, w in zip(self._long_run, weights, strict=True)]
        restarting = []
        for index, prior in enumerate(self._priors):
            if 4 * weights[index] < (restart_weight := share * (prior / 2 + self._long_run[index])):
                weights[index] = restart_weight
                restarting.append(index)
        return restarting

    def is_like_best(self, index: int) -> bool:
        """Whether the third component of the two filters' states means the same: aging, or an excursion."""
        return bool(self.hypotheses[index].excursion) == bool(self.hypotheses[self.best].excursion)

    def shares(self) -> list[tuple[int, float]]:
        """The filters that count in the estimate, each with its share."""
        least = TUNING.negligible_weight
        counted = [pair for pair in enumerate(self.weights) if pair[1] > least]
        total = sum([weight for _, weight in counted])
        return [(index, weight / total) for index, weight in counted]
