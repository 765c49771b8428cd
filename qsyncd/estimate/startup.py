"""A starting belief from the first few legs, by medians, so that no one of them decides it."""

import math
from collections.abc import Sequence
from itertools import combinations
from statistics import median
from typing import NamedTuple

from qsyncd.estimate.belief import Belief
from qsyncd.estimate.estimate import RateHint
from qsyncd.estimate.observation import INBOUND, OUTBOUND, PATHLESS, Observation
from qsyncd.measurement import SECOND_NS

_LEGS_EACH_WAY = 8
_CRYSTAL = RateHint(0.0, 100e-6)
_ANYTHING = RateHint(0.0, 0.05)
_LEAST_SCALE_S = 1e-8


class Start(NamedTuple):
    """A loose belief as of the first leg, and the size of the noise."""

    belief: Belief
    scale_s: float


def _likeliest_rate(slope: float, sigma: float, hint: RateHint | None) -> RateHint:
    """Of the hint, an ordinary crystal and anything at all, the prior that best explains the slope."""
    priors = [(1.0, _CRYSTAL), (0.02, _ANYTHING)]
    if hint:
        priors.append((10.0, hint))

    def evidence(entry: tuple[float, RateHint]) -> float:
        chance, prior = entry
        spread = math.hypot(prior.sigma, sigma)
        return math.log(chance / spread) - 0.5 * ((slope - prior.rate) / spread) ** 2

    return max(priors, key=evidence)[1]


def start(legs: Sequence[Observation], hint: RateHint | None) -> Start:
    """Fit a line to legs that include two at different times in one direction."""
    sides = {
        direction: points[:_LEGS_EACH_WAY]
        for direction in (OUTBOUND, INBOUND, PATHLESS)
        if (points := [((t - legs[0].raw_ns) / SECOND_NS, y) for t, y, d, _ in legs if d == direction])
    }
    pairs = [(b[0] - a[0], b[1] - a[1]) for s in sides.values() for a, b in combinations(s, 2)]
    span_s = max(abs(run) for run, _ in pairs) or 1e-9
    slope = median([rise / run for run, rise in pairs if abs(run) > span_s / 4] or [0.0])
    scatter_s = median(abs(rise - slope * run) for run, rise in pairs)
    scale_s = max(scatter_s * (1.4 + 8 / len(pairs)), legs[0].precision_s, _LEAST_SCALE_S)

    slope_sigma = 1.5 * scale_s / span_s
    prior = _likeliest_rate(slope, slope_sigma, hint)
    # The legs are about to be filtered, so the fit to them must count for little here.
    rate_variance = 1 / (prior.sigma**-2 + (4 * slope_sigma) ** -2)
    rate = prior.rate + (slope - prior.rate) * rate_variance / (4 * slope_sigma) ** 2
    slope = prior.rate + (slope - prior.rate) * prior.sigma**2 / (prior.sigma**2 + slope_sigma**2)

    levels = {direction: [y - slope * t for t, y in points] for direction, points in sides.items()}
    if OUTBOUND in levels and INBOUND in levels:
        upper_s, lower_s = min(levels[OUTBOUND]), max(levels[INBOUND])
        phase_s, floor_s, ff = (upper_s + lower_s) / 2, (upper_s - lower_s - scale_s) / 2, scale_s**2
    else:
        phase_s, floor_s, ff = median(levels[PATHLESS]), 0.0, 0.0
    # Any looser, and a late first leg would be taken for the phase.
    pp = scale_s**2
    return Start(Belief(phase_s, rate, 0, floor_s, pp, 0, 0, 0, rate_variance, 0, 0, 0, 0, ff), scale_s)
