"""How far one source's own clock wanders about its mean, and how fast.

The wander is smooth and returns to its mean: a critically damped Gauss-Markov process of the second order.
Its two standard deviations, of the offset and of the rate, are learned. Each has a likelihood on a grid of
sizes, to which the ensemble adds what the other sources and the oscillator say of the present wander.
"""

from bisect import bisect
from math import exp, inf, log
from operator import mul
from typing import NamedTuple

from qsyncd.estimate.tuning import TUNING

_STEP = 0.7
"""Of the grid, in e-folds. A size that is wrong by half of this costs under 2% of a weighted mean's error."""
_LOG_SIZES = [_STEP * number for number in range(-28, 2)]
"""From 3 ns to 2 s. The grid of rates is the same, divided by the usual time constant."""
_VARIANCES_S2 = [exp(2 * size) for size in _LOG_SIZES]
_TIME_STEPS = 3
"""The time constant may be this many steps of the grid from the usual one: a factor of eight."""
_LEAST_CHANGE = 0.15
"""In e-folds. Each change costs the ensemble an update, and one this small would gain nothing."""
_LEAST_SEEN = 1e-3
"""If the samples explain less than this share of the prior's variance, rounding would decide the evidence."""
_NEGLIGIBLE_NATS = 600.0
"""Odds are kept above this, where they still fit a float."""


class Transition(NamedTuple):
    """The matrix that carries the wander w and its rate v over some time, and the covariance they gain."""

    ww: float
    wv: float
    vw: float
    vv: float
    noise_ww: float
    noise_wv: float
    noise_vv: float


class Evidence(NamedTuple):
    """The ensemble's posterior for a wander or its rate."""

    mean: float
    variance: float


def _odds(nats: list[float]) -> list[float]:
    top = max(nats)
    return [exp(max(each - top, -_NEGLIGIBLE_NATS / 2)) for each in nats]


def _scored(nats: list[float], kept: float, weight: float, square: float, variance: float) -> list[float]:
    """Add the log-likelihood of a value with this square, which was measured to this variance."""
    return [
        kept * old - weight / 2 * (log(size + variance) + square / (size + variance))
        for old, size in zip(nats, _VARIANCES_S2, strict=True)
    ]


class Wander:
    """It belongs to the server, and so outlasts a jump of its time."""

    def __init__(self) -> None:
        self.sigma_s = self.rate_sigma = 0.0
        """Both are zero until the source has been compared with another."""
        self._expected, self._most = 0.0, inf
        """Of the rate, on the scale of the grid: the prior's centre, and a ceiling."""
        self._offset_nats = self._rate_nats = [0.0] * len(_LOG_SIZES)

    @property
    def learned_s(self) -> float | None:
        """`sigma_s`, once it rests on some evidence and not on the prior alone."""
        return self.sigma_s if any(self._rate_nats) else None

    def expect(self, distance_s: float) -> None:
        """Centre the prior. A server that is near, and near its own reference, seldom wanders far."""
        size_s = max(TUNING.wander_share * distance_s, exp(_LOG_SIZES[_TIME_STEPS]))
        self._expected = log(size_s)
        if not self.sigma_s:
            self.sigma_s, self.rate_sigma = size_s, size_s / TUNING.wander_time_s

    def transition(self, elapsed_s: float) -> Transition:
        decay = self.rate_sigma / self.sigma_s
        x = decay * elapsed_s
        kept, z = exp(-x), 2 * x
        # Over a short time the closed forms cancel to nothing, and their series take over.
        lost_w = 1 - kept * kept * (1 + z + z * z / 2) if z > 0.01 else z**3 / 6
        lost_v = 1 - kept * kept * (1 - z + z * z / 2) if z > 1e-8 else 2 * z
        return Transition(
            kept * (1 + x),
            kept * elapsed_s,
            -kept * decay * x,
            kept * (1 - x),
            self.sigma_s**2 * lost_w,
            self.sigma_s * self.rate_sigma * 2 * (x * kept) ** 2,
            self.rate_sigma**2 * lost_v,
        )

    def learn(self, elapsed_s: float, offset: Evidence, rate: Evidence, most_rate_sigma: float) -> None:
        """Take what the ensemble believes now, which stands for the last `elapsed_s`.

        The prior is divided out, or the present size would only confirm itself.
        """
        self._most = log(most_rate_sigma * TUNING.wander_time_s)
        kept = exp(-elapsed_s / TUNING.wander_memory_s)

        def added(
            nats: list[float], posterior: Evidence, sigma: float, scale: float, time_s: float
        ) -> list[float]:
            seen = 1 - posterior.variance / sigma**2
            if seen < _LEAST_SEEN:
                return nats
            square, variance = (scale * posterior.mean / seen) ** 2, scale**2 * abs(posterior.variance) / seen
            return _scored(nats, kept, min(elapsed_s / time_s, 1.0), square, variance)

        self._offset_nats = added(self._offset_nats, offset, self.sigma_s, 1.0, TUNING.offset_evidence_s)
        self._rate_nats = added(
            self._rate_nats, rate, self.rate_sigma, TUNING.wander_time_s, TUNING.rate_evidence_s
        )
        self._conclude()

    def strayed(self, gap_s: float, elapsed_s: float) -> None:
        """Its time has moved this far from the others' in this long, which its wander did not allow for."""
        shortest_s = TUNING.wander_time_s / exp(_STEP * _TIME_STEPS)
        scaled_s = gap_s / max(elapsed_s, shortest_s) * TUNING.wander_time_s
        share, self._most = TUNING.astray_sigmas**-2, inf
        self._offset_nats = _scored(self._offset_nats, 1.0, 1.0, gap_s**2, share * gap_s**2)
        self._rate_nats = _scored(self._rate_nats, 1.0, 1.0, scaled_s**2, share * scaled_s**2)
        self._conclude()

    def _conclude(self) -> None:
        """Take the posterior's geometric means. The rate and the time constant have log-normal priors."""
        spread = TUNING.wander_spread
        count = max(bisect(_LOG_SIZES, self._most), 1)
        pairs = zip(self._rate_nats[:count], _LOG_SIZES, strict=False)
        rates = _odds([nats - ((size - self._expected) / spread) ** 2 / 2 for nats, size in pairs])
        offsets = _odds(self._offset_nats)
        total = rate_sum = time_sum = 0.0
        for steps in range(-_TIME_STEPS, _TIME_STEPS + 1):
            prior, low = exp(-((steps * _STEP / TUNING.wander_time_spread) ** 2) / 2), max(0, -steps)
            odds = list(map(mul, rates[low:], offsets[low + steps :]))
            mass = prior * sum(odds)
            total += mass
            time_sum += mass * steps * _STEP
            rate_sum += prior * sum(map(mul, odds, _LOG_SIZES[low:]))
        sigma_s, rate_sigma = exp((rate_sum + time_sum) / total), exp(rate_sum / total) / TUNING.wander_time_s
        if abs(log(sigma_s / self.sigma_s)) > _LEAST_CHANGE:
            self.sigma_s = sigma_s
        if abs(log(rate_sigma / self.rate_sigma)) > _LEAST_CHANGE:
            self.rate_sigma = rate_sigma
