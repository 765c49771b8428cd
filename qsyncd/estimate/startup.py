"""A starting state from the first few legs, by medians, so that no one of them decides it."""

import math
from collections.abc import Sequence
from itertools import combinations
from statistics import median
from typing import NamedTuple

from qsyncd.estimate.estimate import RateHint
from qsyncd.estimate.kalman import State
from qsyncd.estimate.observation import INBOUND, OUTBOUND, REFCLOCK, Observation
from qsyncd.measurement import SECOND_NS

STARTING_LEGS = 16
"""With up to this many, no distribution can be fitted, and each new leg brings a new start."""
_PRIORS = {RateHint(0.0, 100e-6): 1.0, RateHint(0.0, 0.05): 0.02}
"""The odds of an ordinary crystal's rate, and of any that the kernel can correct."""
_HINT_ODDS = 10.0
"""A saved rate is seldom wrong, but the disk may have been moved to another machine."""
_LEAST_SCALE_S = 1e-8
"""So that timestamps with no noise at all still give a variance."""


class Start(NamedTuple):
    state: State
    """A loose one, as of the first leg."""
    floor_s: float
    scales_s: dict[int, float]
    """The size of the noise in each direction."""


def enough(legs: Sequence[Observation]) -> bool:
    """Three exchanges are the fewest in which a wrong one shows."""
    directions = [leg.direction for leg in legs]
    each_way = min(directions.count(OUTBOUND), directions.count(INBOUND))
    return directions.count(REFCLOCK) >= 4 or (each_way >= 2 and len(legs) >= 6)


def _likeliest_prior(slope: float, sigma: float, hint: RateHint | None) -> RateHint:
    """Of the hint, an ordinary crystal and anything at all, the prior that best explains the slope."""
    odds = _PRIORS | ({hint: _HINT_ODDS} if hint else {})

    def evidence(prior: RateHint) -> float:
        spread = math.hypot(prior.sigma, sigma)
        return math.log(odds[prior] / spread) - 0.5 * ((slope - prior.rate) / spread) ** 2

    return max(odds, key=evidence)


def start(legs: Sequence[Observation], hint: RateHint | None) -> Start:
    """Fit a line (Theil-Sen) to legs that include two at different times in one direction."""
    sides = {
        direction: points[: STARTING_LEGS // 2]
        for direction in (OUTBOUND, INBOUND, REFCLOCK)
        if (points := [((t - legs[0].raw_ns) / SECOND_NS, y) for t, y, d, *_ in legs if d == direction])
    }
    pairs = {d: [(b[0] - a[0], b[1] - a[1]) for a, b in combinations(s, 2)] for d, s in sides.items()}
    every = [pair for side in pairs.values() for pair in side]
    span_s = max(abs(run) for run, _ in every) or 1e-9
    slope = median([rise / run for run, rise in every if abs(run) > span_s / 4] or [0.0])

    def scale(some: list[tuple[float, float]]) -> float:
        # The median distance of two exponential delays is 0.7 of their mean; a line fits a few too well.
        scatter_s = median(abs(rise - slope * run) for run, rise in some) * (1.4 + 8 / len(every))
        return max(scatter_s, legs[0].precision_s, _LEAST_SCALE_S)

    scale_s = scale(every)
    # So few legs tell little of one direction alone, so its scale is taken half-way to that of both.
    scales_s = {direction: math.sqrt(scale_s * scale(side)) for direction, side in pairs.items()}
    slope_sigma = 1.5 * scale_s / span_s
    prior = _likeliest_prior(slope, slope_sigma, hint)
    # The legs are about to be filtered, so the fit to them must count for little here.
    rate_variance = 1 / (prior.sigma**-2 + (4 * slope_sigma) ** -2)
    rate = prior.rate + (slope - prior.rate) * rate_variance / (4 * slope_sigma) ** 2
    slope = prior.rate + (slope - prior.rate) * prior.sigma**2 / (prior.sigma**2 + slope_sigma**2)
    levels = {direction: [y - slope * t for t, y in points] for direction, points in sides.items()}
    if REFCLOCK in levels:
        phase_s, floor_s = median(levels[REFCLOCK]), 0.0
    else:
        # The least of n exponential delays lies 1/n of their mean above the floor.
        upper_s = min(levels[OUTBOUND]) - scales_s[OUTBOUND] / len(levels[OUTBOUND])
        lower_s = max(levels[INBOUND]) + scales_s[INBOUND] / len(levels[INBOUND])
        phase_s, floor_s = (upper_s + lower_s) / 2, (upper_s - lower_s) / 2
    # Any looser, and a late first leg would be taken for the phase.
    return Start(State(phase_s, rate, 0, scale_s**2, 0, 0, rate_variance, 0, 0), floor_s, scales_s)
