"""The distribution of a leg's delay beyond its floor.

A queue only ever adds delay, and a timestamp errs both ways. So the delay is taken to be Gaussian jitter
plus one of a few exponential queues, which covers an idle path, a steady load and a heavy tail. One
queue may instead be uniform, as the wait for a time slot is. A share of the legs are outliers, which
may lie anywhere and so move nothing.
"""

import math
from math import erfc, exp, sqrt
from typing import NamedTuple

from qsyncd.estimate.tuning import TUNING

IDLE = math.inf
"""The decay of a queue that is empty."""

_OUTLIER_SPREAD = 12.0
"""Outliers are spread evenly over the logarithm of their size: six e-folds to each side."""
_GAUSS = 1 / sqrt(2 * math.pi)
_ROOT_HALF = sqrt(0.5)
_NARROW = 20.0
"""A queue this many times narrower than the Gaussian is lost in it."""


class Queue(NamedTuple):
    """A delay that a share of the legs meet."""

    share: float
    decay_per_s: float
    """The reciprocal of an exponential delay's mean or, if negative, of a uniform delay's range."""


class Distribution(NamedTuple):
    jitter_s2: float
    """The variance of the Gaussian part."""
    queues: tuple[Queue, ...]
    typical_s: float
    """The size of an ordinary delay."""

    def score(self, excess_s: float, variance_s2: float) -> tuple[float, float, float]:
        """The density p of an excess delay that is known to within a variance, with p'/p and p''/p."""
        jitter_s2, queues, typical_s = self
        spread_s = sqrt(variance_s2 + jitter_s2)
        z = excess_s / spread_s
        outlying = TUNING.outliers / (_OUTLIER_SPREAD * (abs(excess_s) + spread_s + typical_s))
        if z < -8.0:
            return outlying, 0.0, 0.0
        bell = _GAUSS * exp(-0.5 * z * z) / spread_s
        bell_slope = -z * bell / spread_s
        density, slope, curvature = outlying, 0.0, 0.0
        for share, decay in queues:
            width = decay * spread_s
            if abs(width) > _NARROW:
                density += share * bell
                slope += share * bell_slope
                curvature += share * bell * (z * z - 1) / (spread_s * spread_s)
            elif width < 0:
                beyond = z + 1 / width
                far_bell = _GAUSS * exp(-0.5 * beyond * beyond) / spread_s
                density -= share * decay * 0.5 * (erfc(beyond * _ROOT_HALF) - erfc(z * _ROOT_HALF))
                slope -= share * decay * (bell - far_bell)
                curvature -= share * decay * (bell_slope + beyond * far_bell / spread_s)
            else:
                part = 0.5 * decay * exp(width * (0.5 * width - z)) * erfc((width - z) * _ROOT_HALF)
                part_slope = decay * (bell - part)
                density += share * part
                slope += share * part_slope
                curvature += share * decay * (bell_slope - part_slope)
        return density, slope / density, curvature / density
