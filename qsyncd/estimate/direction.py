"""One direction of a path: its delays, their floor and distribution, and the detection of a new route."""

import math
from bisect import bisect
from collections import deque
from itertools import islice
from statistics import median

from qsyncd.estimate.distribution import Distribution
from qsyncd.estimate.fitting import Residual
from qsyncd.estimate.tuning import TUNING
from qsyncd.measurement import SECOND_NS

FEWEST_LEGS = 4
"""The fewest in which a floor, a spread and one outlier can be told apart."""

_PACE_LEGS = 16
"""Enough to average over a burst or a lost packet."""
_NO_RISE = (-math.inf, -math.inf)
"""Limits that no leg is below."""


class Direction:
    """Delays are measured against the oscillator filter's phase, so they include the source's bias."""

    def __init__(self, floor_s: float, distribution: Distribution) -> None:
        self.floor_s = self.minimum_s = floor_s
        self.minimum_error_s = 0.0
        self.distribution = distribution
        self.weight = 1.0
        """The share of an independent sample that a leg is worth."""
        self.stride = 1
        """One leg in this many is kept once it is old, and so is any new least delay."""
        self._sorted_s: list[float] = []
        self.clear()

    def clear(self) -> None:
        """Forget the legs, and keep what was fitted to them."""
        self._recent: deque[tuple[int, float, float]] = deque(maxlen=TUNING.window_legs // 2)
        self._older: deque[tuple[int, float, float]] = deque(maxlen=TUNING.window_legs // 2)
        self._count = self._route_start = self._former_start = self._suspects = 0
        self._changed_at, self._changed_ns = -TUNING.lasting_legs, 0
        self._least_s: dict[int, float] = {}
        """Of the present route and the former one, by the leg that began it."""
        self._back_below_s = _NO_RISE
        """After a rise: the former route's median, and the middle of the gap between the two routes."""
        self._instants_ns: deque[int] = deque(maxlen=_PACE_LEGS)
        self._ranks: deque[tuple[float, float]] = deque(maxlen=TUNING.longest_change_legs)

    @property
    def legs(self) -> int:
        """How many have come over the present route."""
        return self._count - self._route_start

    @property
    def lasting(self) -> bool:
        """Whether the present route is the first, or too old to be a burst of noise."""
        return self.legs >= TUNING.lasting_legs or not self._route_start

    def outlast(self, span_s: float) -> None:
        """Thin the old legs so that the window covers this long."""
        legs_per_s = len(self._instants_ns) * SECOND_NS / max(self._instants_ns[-1] - self._instants_ns[0], 1)
        self.stride = max(1, min(round(span_s * legs_per_s / TUNING.window_legs), TUNING.longest_stride))

    def window(self, stride: int | None = None) -> list[Residual]:
        """The present route's delays, evenly thinned, but for the latest if they may be another route's."""
        step = min(stride or self.stride, self.legs // TUNING.lasting_legs + 1)
        recent = islice(reversed(self._recent), min(self._suspects, self.legs // 2), None, step)
        return [(x, v) for number, x, v in (*self._older, *recent) if number > self._route_start]

    def record(self, raw_ns: int, delay_s: float, variance_s2: float) -> None:
        """Take a delay that was measured against a phase of this variance."""
        self._count += 1
        self._instants_ns.append(raw_ns)
        full = len(self._recent) == self._recent.maxlen
        if full and (self._count % self.stride == 0 or self._recent[0][1] < self.minimum_s):
            self._older.append(self._recent[0])
        self._recent.append((self._count, delay_s, variance_s2))

    def changed_legs(self, correlation: float) -> int:
        """Rank the latest leg among the route's. Return how many are too high or too low together, or 0."""
        if not self._sorted_s:
            return 0
        if self._is_back():
            return 1
        _, delay_s, variance_s2 = self._recent[-1]
        margin_s, size = 2 * math.sqrt(variance_s2), len(self._sorted_s) + 2
        low, high = bisect(self._sorted_s, delay_s - margin_s), bisect(self._sorted_s, delay_s + margin_s)
        # Once a route's floor is known, the ranks below its least delay fall off with the jitter.
        below_s = max(self._sorted_s[0] - delay_s - margin_s, 0.0) if self.legs > TUNING.lasting_legs else 0.0
        beyond = below_s / math.sqrt(self.distribution.jitter_s2)
        self._ranks.appendleft(((low + 1) / size, (high + 1) / size / (1 + beyond * beyond)))
        nats, legs = self._strongest_run()
        self._suspects = legs if nats > TUNING.suspect_nats * correlation else 0
        return legs if nats > TUNING.change_nats * correlation else 0

    def rise_s(self, legs: int) -> float:
        """How far the median of this many of the latest delays is above the route's."""
        return median(x for _, x, _ in islice(reversed(self._recent), legs)) - median(self._sorted_s)

    def begin_route(self, legs: int) -> int | None:
        """This many of the latest legs came over another route. If that ends a detour, return its start."""
        brief = self._count - self._changed_at < TUNING.lasting_legs
        back, self._back_below_s = self._is_back(), _NO_RISE
        self._ranks.clear()
        self._suspects, self._changed_at = 0, self._count
        if brief:
            self._route_start = self._former_start
        elif back:  # the detour's legs are dropped, and the former route goes on
            while self._count >= self._route_start:
                self._count = self._recent.pop()[0] - 1
            self._route_start, self._changed_at = self._former_start, -TUNING.lasting_legs
            return self._changed_ns
        else:
            # The first of them may have been an unusual one of the old route.
            self._route_start, self._former_start = self._count - legs + 1, self._route_start
            self._changed_ns = self._instants_ns[-min(legs, len(self._instants_ns))]
            if self.rise_s(legs) > 0:
                least_s = min(x for _, x, _ in islice(reversed(self._recent), legs))
                self._back_below_s = median(self._sorted_s), (self._sorted_s[0] + least_s) / 2
        return None

    def _is_back(self) -> bool:
        """No queue makes a leg early, so one that is as quick as the former route's disproves a rise."""
        _, delay_s, variance_s2 = self._recent[-1]
        (usual_s, halfway_s), margin_s = self._back_below_s, 2 * math.sqrt(variance_s2)
        return delay_s < min(usual_s + margin_s, halfway_s - margin_s) and self.legs < TUNING.detour_legs

    def _strongest_run(self) -> tuple[float, int]:
        """The evidence for a change, and how many legs ago it was. Without one, ranks are uniform."""
        most_nats, found, lowest, fall_nats = 0.0, 0, 1.0, 0.0
        for legs, (low, high) in enumerate(self._ranks, 1):
            lowest = min(lowest, low)
            rise_nats = min(-math.log(1 - lowest), TUNING.leg_nats)
            # The log-likelihood ratio for ranks that crowd towards zero, with a density of rank^-0.8 / 5.
            fall_nats += min(-0.8 * math.log(high) - math.log(5), TUNING.leg_nats)
            if rise_nats * TUNING.longest_change_legs < TUNING.change_nats and fall_nats < -TUNING.leg_nats:
                break
            if (nats := max(legs * rise_nats, fall_nats)) > most_nats:
                most_nats, found = nats, legs
        return most_nats, found

    def adopt(self, floor_s: float, fitted: Distribution) -> None:
        """Take a new fit to the route's delays."""
        window, jitter_s2 = self.window(1), fitted.jitter_s2
        # Only the jitter's share of a low delay is the path's; the rest is the error of the phase.
        lows_s = sorted(
            (x - floor_s) * (jitter_s2 / (jitter_s2 + v) if x < floor_s else 1.0)
            for x, v in window
            if floor_s - x < TUNING.minimum_sigmas * math.sqrt(jitter_s2 + v)
        )[:FEWEST_LEGS] or [0.0]
        # The least of n delays lies about 1/n of a typical one above the true minimum. On a soft floor
        # it may be further, by as much as the lowest ones are apart.
        self.floor_s = floor_s
        self._sorted_s = sorted(x for x, _ in window)
        self.minimum_s = self._remembered(floor_s + min(lows_s[0], 0.0)) - fitted.typical_s / len(window)
        self.minimum_error_s = lows_s[-1] - lows_s[0]
        # The floor's own error counts as jitter.
        self.distribution = fitted._replace(jitter_s2=jitter_s2 + (fitted.typical_s / len(window)) ** 2)

    def _remembered(self, least_s: float) -> float:
        """The route's least delay. On a soft floor, it is too rare to be in every window."""
        softness_s = self._sorted_s[len(self._sorted_s) // 10] - least_s
        known_s = self._least_s.get(self._route_start, math.inf)
        if least_s - TUNING.rare_minimum * softness_s < known_s < least_s:
            least_s = known_s
        if self.legs >= TUNING.detour_legs:  # before that, the phase is too rough to keep anything for good
            former = {start: s for start, s in self._least_s.items() if start == self._former_start}
            self._least_s = former | {self._route_start: least_s}
        return least_s

    def scores(self) -> list[float]:
        """How hard each of the route's recent legs pulls at the phase, the latest first."""
        score, recent = self.distribution.score, islice(reversed(self._recent), self.legs)
        return [score(x - self.floor_s, v)[1] for _, x, v in recent]
