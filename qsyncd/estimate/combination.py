"""One estimate from the selected sources.

The ensemble gives the rate and the changes of the time. The level of the time is a weighted mean of the
members' biases, in which the nearest count most: no filter can see a path's asymmetry, and a longer path
has room for more.
"""

import math
from collections.abc import Sequence
from operator import mul
from statistics import fmean

from qsyncd.estimate.ensemble import Ensemble
from qsyncd.estimate.estimate import Estimate
from qsyncd.estimate.fitting import solved
from qsyncd.estimate.track import Track
from qsyncd.estimate.tuning import TUNING
from qsyncd.measurement import SECOND_NS

_INCUMBENCY = 2.0
"""A source takes a member's place only if it is this much better, as the ensemble then loses what it knew."""
_CONDITION = 1e-9
"""No source's own share of its error is taken for less than this, so that the weights stay well defined."""


def _dot(weights: Sequence[float], values: Sequence[float]) -> float:
    return float(sum(map(mul, weights, values)))


def _weights(covariance: list[list[float]], own_s2: Sequence[float]) -> list[float]:
    """Generalized least squares, for errors with this covariance and also these variances of their own."""
    rows = [row.copy() for row in covariance]
    for index, (row, variance_s2) in enumerate(zip(rows, own_s2, strict=True)):
        row[index] = abs(row[index]) * (1 + _CONDITION) + variance_s2
    # A negative weight would put the level outside all that the sources say.
    precisions = [max(precision, 0.0) for precision in solved(rows, [1.0] * len(rows))]
    if not (total := sum(precisions)) > 0:
        return [1 / len(rows)] * len(rows)
    return [precision / total for precision in precisions]


def _level_weights(
    times_s: Sequence[float], covariance: list[list[float]], estimates: Sequence[Estimate]
) -> list[float]:
    """If the members are further apart than the usual asymmetry explains, more is expected of every path."""
    asymmetries_s2 = [(TUNING.asymmetry * e.path_distance_s) ** 2 + 1 / SECOND_NS**2 for e in estimates]
    pairs = list(zip(asymmetries_s2, [e.bias_s2 for e in estimates], strict=True))
    weights = _weights(covariance, [asymmetry_s2 + bias_s2 for asymmetry_s2, bias_s2 in pairs])
    level_s = _dot(weights, times_s)
    scale = fmean(
        (times_s[index] - level_s) ** 2 / (abs(covariance[index][index]) + sum(pair))
        for index, pair in enumerate(pairs)
    )
    if scale <= 1:
        return weights
    return _weights(covariance, [scale * asymmetry_s2 + bias_s2 for asymmetry_s2, bias_s2 in pairs])


def _conclude(ensemble: Ensemble, estimates: Sequence[Estimate]) -> tuple[Estimate, list[float]]:
    """The estimate as of the ensemble's latest leg, but for its bounds, and the members' weights in it."""
    times_s, covariance, with_rate_s, rate, rate_sigma, aging = ensemble.view()
    weights = _level_weights(times_s, covariance, estimates)
    level_s, squares = _dot(weights, times_s), [weight * weight for weight in weights]
    scatter_s2 = _dot(squares, [(time_s - level_s) ** 2 for time_s in times_s])
    bias_s2 = max(scatter_s2, _dot(squares, [e.bias_s2 for e in estimates]))
    variance_s2 = abs(_dot(weights, [_dot(weights, row) for row in covariance]))
    best = min(estimates, key=lambda e: e.rate_sigma)
    reference_ns = ensemble.raw_ns + ensemble.origin_ns + round(level_s * SECOND_NS)
    horizon_s = TUNING.aging_memories * max(math.sqrt(variance_s2) / rate_sigma, ensemble.interval_s)
    if aging:
        horizon_s = min(horizon_s, min(best.rate_below, best.rate_above) / abs(aging))
    return best._replace(
        raw_ns=ensemble.raw_ns,
        reference_ns=reference_ns,
        rate=rate,
        sigma_s=math.sqrt(variance_s2 + bias_s2),
        rate_sigma=rate_sigma,
        covariance_s=_dot(weights, with_rate_s),
        wander_per_s=ensemble.wander_per_s,
        aging_per_s=aging,
        horizon_s=horizon_s,
        path_distance_s=_dot(weights, [e.path_distance_s for e in estimates]),
        bias_s2=bias_s2,
    ), weights


def _best(estimates: dict[Track, Estimate]) -> dict[Track, Estimate]:
    """As many as the ensemble has room for."""
    if len(estimates) <= TUNING.most_members:
        return estimates

    def error_s(track: Track) -> float:
        own = estimates[track]
        expected_s = math.hypot(own.sigma_s, TUNING.asymmetry * own.path_distance_s, track.wander.sigma_s)
        return expected_s if track.exchanges is None else expected_s / _INCUMBENCY

    return {track: estimates[track] for track in sorted(estimates, key=error_s)[: TUNING.most_members]}


class Combiner:
    """Keeps the selected sources in the ensemble. The rest have their own filters, and cannot mislead it."""

    def __init__(self) -> None:
        self._ensemble: Ensemble | None = None

    def combine(self, tracks: Sequence[Track], raw_ns: int) -> tuple[Estimate, list[float]]:
        """Return the estimate at `raw_ns` and each source's weight in its level. Each must have a model."""
        estimates = {track: estimate for track in tracks if (estimate := track.estimate())}
        if len(estimates) == 1:
            self._keep({})
            return estimates[tracks[0]].at(raw_ns), [1.0]
        for track, estimate in estimates.items():
            track.wander.expect(estimate.path_distance_s)
        ensemble = self._updated(_best(estimates))
        members = [member.track for member in ensemble.members]
        combined, weights = _conclude(ensemble, [estimates[track] for track in members])
        by_track = dict(zip(members, weights, strict=True))
        present = [estimates[track].at(raw_ns) for track in members]
        return combined.at(raw_ns)._replace(
            earliest_ns=min(e.earliest_ns for e in present), latest_ns=max(e.latest_ns for e in present)
        ), [by_track.get(track, 0.0) for track in tracks]

    def _keep(self, estimates: dict[Track, Estimate]) -> None:
        """Drop the other members, and those whose timescale has moved, as at a leap second."""
        if ensemble := self._ensemble:
            for member in ensemble.members.copy():
                if member.track not in estimates or member.origin_ns != member.track.origin_ns:
                    ensemble.leave(member)
            self._ensemble = ensemble if ensemble.members else None

    def _updated(self, estimates: dict[Track, Estimate]) -> Ensemble:
        # While most sources' own filters start afresh at each sample, so does the ensemble.
        starting = sum(track.starting for track in estimates)
        self._keep({} if 2 * starting > len(estimates) else estimates)
        ensemble = self._ensemble = self._ensemble or Ensemble(estimates)
        ensemble.catch_up()
        for track, estimate in estimates.items():
            if track.exchanges is None:
                ensemble.join(track, estimate)
        return ensemble
