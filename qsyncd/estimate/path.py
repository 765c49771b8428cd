"""The path to one source: a distribution of delay for each direction, and the bias that they imply."""

import math
from bisect import bisect
from operator import sub
from typing import NamedTuple

from qsyncd.estimate.direction import FEWEST_LEGS, Direction
from qsyncd.estimate.distribution import IDLE, Distribution, Queue
from qsyncd.estimate.fitting import Fit, Residual, fit_distribution, fit_floor
from qsyncd.estimate.observation import REFCLOCK, Observation
from qsyncd.estimate.round_trips import CORRELATION_LEGS, RoundTrips, correlation_time
from qsyncd.estimate.tuning import TUNING

_MINIMUM_ERROR = 0.3
"""In standard deviations of the jitter: how far the least of some hundred Gaussian draws scatters."""
_REFINED_LEGS = 256
"""After this many legs on a route, the form of its distribution seldom changes."""
_FITS_A_SEARCH = 4
"""So the forms are searched only at one fit in this many, and the other fits refine the last one."""
_SLIP = 0.125
"""In typical delays: how far the phase slips while both floors rest on their first eight legs or so."""


class Bias(NamedTuple):
    """The source's time minus the oscillator filter's phase, as one route shows it."""

    offset_s: float
    variance_s2: float
    delay_s: float
    """The mean of the two delays that were taken to be equal."""


def _difference(first: list[float], second: list[float]) -> float:
    """How unlike two sorted samples are but for a shift, as a Kolmogorov-Smirnov statistic."""
    n, m = len(first), len(second)
    shifts_s = [second[m // part] - first[n // part] for part in (2, 16)]
    gap = min(
        max(abs((i + 0.5) / n - bisect(second, x + s) / m) for i, x in enumerate(first)) for s in shifts_s
    )
    # That is slow to see a difference in width alone, so the quartile ranges are put on the same scale.
    ranges_s = [s[3 * len(s) // 4] - s[len(s) // 4] + 1e-9 for s in (first, second)]
    return max(gap, abs(math.log(ranges_s[0] / ranges_s[1])) / 3) * math.sqrt(n * m / (n + m))


def _guess(direction: int, scale_s: float) -> Distribution:
    """Much jitter and a tail, so that nothing surprises it until there are legs enough for a fit."""
    if direction == REFCLOCK:
        return Distribution(scale_s**2, (Queue(1.0, IDLE),), scale_s)
    return Distribution(scale_s**2 / 4, (Queue(0.9, 1 / scale_s), Queue(0.1, 0.2 / scale_s)), scale_s)


class Path:
    """The directions share a distribution until they prove different: a chance difference would be a bias."""

    def __init__(self, floor_s: float, scales_s: dict[int, float]) -> None:
        """Start from a guess at the floor, and at the size of the noise in each direction."""
        self.directions = {way: Direction(floor_s, _guess(way, scale_s)) for way, scale_s in scales_s.items()}
        self.round_trips = RoundTrips()
        self.bias = Bias(0.0, 0.0, floor_s)
        self._separate = False
        self._fits = 0
        self._shortest: Bias | None = None
        """The best route before the present one."""
        self._candidate: Bias | None = None
        """The present one, if it is better."""
        self._slip_s2 = 0.0

    @property
    def legs(self) -> int:
        """How many have come over the present route, in the direction with fewer."""
        return min(direction.legs for direction in self.directions.values())

    @property
    def delay_s(self) -> float:
        """The one-way delay with no queue. Floors that were fitted to a wrong phase may be below any leg."""
        floors_s = [direction.floor_s for way, direction in self.directions.items() if way != REFCLOCK]
        return max(sum(floors_s) / 2 + self.round_trips.common_s, self.round_trips.least_s / 2, 0.0)

    @property
    def skew_s(self) -> float:
        """The part of the bias that is not the difference of the two floors."""
        floors_s = [(way or -1) * direction.floor_s for way, direction in self.directions.items()]
        return self.bias.offset_s - sum(floors_s) / len(floors_s)

    @property
    def jitter_s(self) -> float:
        """The noise that is not queueing, in the noisier direction."""
        return math.sqrt(max(direction.distribution.jitter_s2 for direction in self.directions.values()))

    @property
    def latencies_s(self) -> tuple[float, float]:
        """A reference clock's timestamps: their usual delay, and the mean of their longest kind of delay."""
        distribution = self.directions[REFCLOCK].distribution
        longest_s = max(abs(1 / queue.decay_per_s) for queue in distribution.queues)
        return min(distribution.typical_s, longest_s), longest_s

    def clear(self) -> None:
        """Forget the legs, and keep what was fitted to them."""
        self.round_trips.clear()
        for direction in self.directions.values():
            direction.clear()

    def detect_change(self, legs: list[Observation], phase_variance_s2: float) -> bool:
        """Whether these legs, which have just been recorded, complete the evidence for a new route."""
        directions, changes = self.directions, {}
        for way in {leg.direction for leg in legs} - {REFCLOCK}:
            count = directions[way].changed_legs(self.round_trips.correlation)
            # An error of the phase moves the other direction as far the other way.
            if count and directions[-way].rise_s(count) / (directions[way].rise_s(count) or math.inf) > -0.5:
                changes[way] = count
        for way, count in changes.items():
            if (detour_ns := directions[way].begin_route(count)) is not None:
                self.round_trips.forget(detour_ns)
        if changes:
            self._shortest, self._candidate = self._candidate or self._shortest, None
            self._slip_s2, self._fits = phase_variance_s2, -1
            if all(direction.legs < TUNING.known_legs for direction in directions.values()):
                self._slip_s2 += (_SLIP * min(d.distribution.typical_s for d in directions.values())) ** 2
        return bool(changes)

    def refit(self) -> None:
        """Fit the distributions and the bias afresh."""
        windows = [direction.window() for direction in self.directions.values()]
        if min(map(len, windows)) < FEWEST_LEGS:
            return
        if REFCLOCK in self.directions:
            distribution, floor_s, _ = fit_distribution(windows[0])
            self.directions[REFCLOCK].adopt(floor_s, distribution)
            self.bias = Bias(-floor_s, 0.0, 0.0)
            return
        self.round_trips.review(self.legs, alike=not self._separate)
        difference = _difference(*(sorted(x for x, _ in window) for window in windows))
        difference /= min(math.sqrt(self.round_trips.correlation), TUNING.greatest_discount)
        was_separate = self._separate
        # A new route's few legs cannot show that directions which differed have become alike.
        young = self._shortest is not None and self.legs < TUNING.alike_legs * self.round_trips.correlation
        self._separate = (
            (young or difference > TUNING.still_distinct) if was_separate else difference > TUNING.distinct
        )
        self._fits = self._fits + 1 if self.legs > _REFINED_LEGS and was_separate == self._separate else 0
        refine = self._fits % _FITS_A_SEARCH > 0
        fits = (
            self._fit_each(windows, refine=refine)
            if self._separate
            else self._fit_both(windows, refine=refine)
        )
        for direction, (distribution, floor_s) in zip(self.directions.values(), fits, strict=True):
            direction.adopt(floor_s, distribution)
        wander_s2 = self._weigh()
        bias = self._held(self._measured())  # the source's wander is no route's, and so is not held
        self.bias = bias._replace(variance_s2=bias.variance_s2 + wander_s2)

    def _fit_each(self, windows: list[list[Residual]], *, refine: bool) -> list[tuple[Distribution, float]]:
        return [
            fit_distribution(window, Fit(direction.distribution, direction.floor_s) if refine else None)[:2]
            for window, direction in zip(windows, self.directions.values(), strict=True)
        ]

    def _fit_both(self, windows: list[list[Residual]], *, refine: bool) -> list[tuple[Distribution, float]]:
        """One distribution, and a floor for each direction."""
        directions = self.directions.values()
        known = max(directions, key=lambda direction: direction.legs).distribution
        floors_s = [fit_floor(w, known, d.floor_s) for w, d in zip(windows, directions, strict=True)]
        pooled = [(x - floor_s, v) for w, floor_s in zip(windows, floors_s, strict=True) for x, v in w]
        both, rise_s, _ = fit_distribution(pooled, Fit(known, 0.0) if refine else None)
        return [(both, fit_floor(w, both, f + rise_s)) for w, f in zip(windows, floors_s, strict=True)]

    def _weigh(self) -> float:
        """Count correlated legs for less, as far as the round trips show that the path is the cause.

        The rest of the correlation is the source's own wander. Return the variance of that.
        """
        if self.legs < CORRELATION_LEGS:
            return 0.0
        directions = self.directions.values()
        scores = [direction.scores() for direction in directions]
        # What alike directions have in common cancels, and costs nothing.
        series = scores if self._separate else 2 * [list(map(sub, *scores))]
        wanders_s2 = []
        for direction, legs in zip(directions, map(correlation_time, series), strict=True):
            direction.weight = min(1 / min(legs, self.round_trips.correlation), 2 * direction.weight)
            wanders_s2.append(direction.distribution.jitter_s2 * max(1 - 1 / (legs * direction.weight), 0.0))
        return min(wanders_s2)

    def _measured(self) -> Bias:
        """The bias if the least delay is the same both ways. Alike directions show it in all their legs."""
        out, back = directions = self.directions.values()
        variance_s2 = sum((d.distribution.typical_s / max(d.legs * d.weight, 1)) ** 2 for d in directions)
        out_s, back_s = out.floor_s, back.floor_s
        if self._separate or self.legs < TUNING.alike_legs:
            out_s, back_s = out.minimum_s, back.minimum_s
            # Alike directions fall short of their minima alike, and about half of that cancels.
            share = 1.0 if self._separate else 0.5
            variance_s2 += sum(
                _MINIMUM_ERROR**2 * d.distribution.jitter_s2 + (share * d.minimum_error_s) ** 2
                for d in directions
            )
        return Bias((out_s - back_s) / 2, variance_s2 / 4, (out_s + back_s) / 2)

    def _held(self, new: Bias) -> Bias:
        """The shortest route has the least room for asymmetry, so its bias stands during a detour."""
        old, known = self._shortest, self.legs >= TUNING.known_legs
        if old is None:
            self._candidate = new if known else None
            return new
        old = old._replace(variance_s2=old.variance_s2 + self._slip_s2)
        noise_s = TUNING.significant_sigmas * math.sqrt(old.variance_s2 + new.variance_s2)
        least_s = sum(direction.minimum_s for direction in self.directions.values()) / 2
        detour_s, moved_s = max(least_s - old.delay_s, 0.0), old.offset_s - new.offset_s
        # A detour within the noise may be a poor fit of the old route, whose error must not be held for ever.
        away = detour_s > noise_s
        if abs(moved_s) < noise_s + (0.0 if away else detour_s):
            trust = new.variance_s2 / (old.variance_s2 + new.variance_s2)
            held = Bias(new.offset_s + trust * moved_s, trust * old.variance_s2, new.delay_s)
        elif abs(moved_s) < detour_s + noise_s or 2 * self.legs < TUNING.known_legs:
            held = old._replace(delay_s=new.delay_s)
        else:
            held = new._replace(offset_s=new.offset_s + math.copysign(detour_s, moved_s))
        self._candidate = min(held, new, key=lambda bias: bias.variance_s2) if known and not away else None
        return held
