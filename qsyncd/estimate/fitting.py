"""Find the distribution, and the floor, that best explain a window of delays.

This is maximum likelihood by the method of Berndt, Hall, Hall and Hausman (Newton's, with the outer
product of the scores for curvature). The floor, the jitter and the queues trade off against each other,
which is why they are fitted together and not learned one leg at a time. A queue is added only if it
earns its parameters.
"""

import math
from collections.abc import Iterator, Sequence
from operator import mul
from typing import NamedTuple

from qsyncd.estimate.distribution import IDLE, Distribution, Queue
from qsyncd.estimate.tuning import TUNING

Residual = tuple[float, float]
"""A delay, and the variance of the predicted phase that it was measured against."""
_Score = tuple[float, float, float]

_LEAST_S = 1e-9
"""The resolution of a timestamp."""
_ITERATIONS = 12
"""A limit on the time that a fit holds up the control loop. Most converge in half as many."""
_CONVERGED_NATS = 0.1
"""A gain this small moves each parameter by less than half of its standard error."""
_LONGEST_STEP = 1.5
"""In e-folds or standard deviations. Further out, the likelihood is nothing like a parabola."""
_NUDGE = 1e-4
"""The step of numerical derivatives: far below the parameters' errors, and far above rounding."""


class Fit(NamedTuple):
    shape: Distribution
    floor_s: float
    nats: float = 0.0
    """The log-likelihood."""


class _Point(NamedTuple):
    excess_s: float
    variance_s2: float
    legs: int


def _condensed(ordered: Sequence[Residual]) -> list[_Point]:
    """A few dozen points that stand for them all, finest at the floor and in the tail."""
    points, total, start = [], len(ordered), 0
    while start < total:
        size = max(1, min(start // 3, total // 10, (total - start) // 2))
        excesses, variances = zip(*ordered[start : start + size], strict=True)
        points.append(_Point(sum(excesses) / size, sorted(variances)[size // 2], size))
        start += size
    return points


def solved(matrix: list[list[float]], vector: list[float]) -> list[float]:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""
    rows = [[*row, value] for row, value in zip(matrix, vector, strict=True)]
    for i in range(len(rows)):
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows]


def _moved(shape: Distribution, steps: Sequence[float]) -> Distribution:
    """After steps in the logarithms of each queue's decay and, but for the first, its share."""
    factors = [1.0, *map(math.exp, steps)]
    queues = [(s * factors[2 * i], d * factors[2 * i + 1]) for i, (s, d) in enumerate(shape.queues)]
    total = sum(share for share, _ in queues)
    return Distribution(shape.jitter_s2, tuple(Queue(s / total, d) for s, d in queues), shape.typical_s)


class _Problem:
    def __init__(self, ordered: Sequence[Residual], least_jitter_s2: float) -> None:
        self.points = _condensed(ordered)
        self.legs = [point.legs for point in self.points]
        self.least_jitter_s2 = least_jitter_s2
        self.variance_s2 = sorted(point.variance_s2 for point in self.points)[len(self.points) // 2]

    def scores(self, shape: Distribution, floor_s: float) -> tuple[Fit, list[_Score]]:
        scores = [shape.score(excess_s - floor_s, variance_s2) for excess_s, variance_s2, _ in self.points]
        return Fit(shape, floor_s, sum(map(mul, self.legs, [math.log(s[0]) for s in scores]))), scores

    def _direction(self, fit: Fit, scores: list[_Score], spread_s: float, count: int) -> list[float]:
        shape = fit.shape
        columns = [[-spread_s * s[1] for s in scores]]
        if count:
            columns.append([0.5 * shape.jitter_s2 * s[2] for s in scores])
        for index in range(count):
            nudged = _moved(shape, [_NUDGE * (i == index) for i in range(count)]).score
            pairs = zip(self.points, scores, strict=True)
            columns.append([(nudged(x - fit.floor_s, v)[0] / s[0] - 1) / _NUDGE for (x, v, _), s in pairs])
        weighted = [list(map(mul, self.legs, column)) for column in columns]
        matrix = [[sum(map(mul, row, column)) for column in columns] for row in weighted]
        for i, row in enumerate(matrix):
            row[i] += 0.2
        return solved(matrix, [sum(row) for row in weighted])

    def climb(self, shape: Distribution, floor_s: float, *, fixed: bool = False) -> Fit:
        """The nearest maximum. With `fixed`, only the floor moves."""
        best, scores = self.scores(shape, floor_s)
        for _ in range(_ITERATIONS):
            shape, floor_s, nats = best
            spread_s = math.sqrt(shape.jitter_s2 + self.variance_s2)
            steps = self._direction(best, scores, spread_s, 0 if fixed else 2 * len(shape.queues) - 1)
            length = _LONGEST_STEP / max(_LONGEST_STEP, *map(abs, steps))
            for fraction in (length, length / 3, length / 12):
                trial = shape
                if not fixed:
                    trial = _moved(shape, [fraction * step for step in steps[2:]])
                    jitter_s2 = shape.jitter_s2 * math.exp(fraction * steps[1])
                    trial = trial._replace(jitter_s2=max(jitter_s2, self.least_jitter_s2))
                fit, trial_scores = self.scores(trial, floor_s + fraction * steps[0] * spread_s)
                if fit.nats > nats:
                    best, scores = fit, trial_scores
                    break
            if best.nats < nats + _CONVERGED_NATS:
                break
        return best


def _extensions(shape: Distribution, widest_s: float) -> Iterator[Distribution]:
    """Starting points with one queue more: a longer one, and a shorter one."""
    decays = [abs(decay) for _, decay in shape.queues]
    added = [Queue(0.1, max(1 / widest_s, min(decays) / 1000) if min(decays) < IDLE else 1 / widest_s)]
    if max(decays) < IDLE:
        added.append(Queue(0.3, max(8 * max(decays), 1 / shape.typical_s)))
    for queue in added:
        kept = (Queue(share * (1 - queue.share), decay) for share, decay in shape.queues)
        yield shape._replace(queues=(*kept, queue))


def _parameters(fit: Fit) -> int:
    """One for each share and decay, and more for what a filter's own errors can imitate."""
    decays = [decay for _, decay in fit.shape.queues]
    if decays == [IDLE]:
        return 1
    return sum(2 if 0 < decay < IDLE else 3 for decay in decays)


def fit_distribution(residuals: Sequence[Residual], near: Fit | None = None, *, queued: bool = True) -> Fit:
    """The best distribution, at a price for each parameter. Without `queued`, the best Gaussian.

    With `near`, an earlier fit, only its form is tried, which takes a tenth of the time.
    """
    ordered = sorted(residuals)
    count = len(ordered)
    low_s, middle_s, high_s = (ordered[int(count * share)][0] for share in (0.04, 0.5, 0.97))
    typical_s = max((middle_s - low_s) * 1.4, _LEAST_S)
    # A floor cannot be known more finely than the gaps between the lowest delays.
    gap_s = max((ordered[count // 4][0] - low_s) * 8 / count, _LEAST_S)
    problem = _Problem(ordered, gap_s**2)
    if near:
        jitter_s2 = max(near.shape.jitter_s2, gap_s**2)
        return problem.climb(near.shape._replace(jitter_s2=jitter_s2, typical_s=typical_s), near.floor_s)
    gaussian = problem.climb(Distribution((typical_s / 2.4) ** 2, (Queue(1.0, IDLE),), typical_s), middle_s)
    if not queued:
        return gaussian

    def worth(fit: Fit) -> float:
        # Until there are legs enough to tell, a queue is likelier than none.
        return fit.nats - TUNING.parameter_nats * max(_parameters(fit), 3.5 - count / 64)

    jitter_s2 = max((ordered[count // 8][0] - low_s) ** 2, gap_s**2)
    single = problem.climb(Distribution(jitter_s2, (Queue(1.0, 1 / typical_s),), typical_s), low_s)
    if count >= TUNING.legs_for_ceiling and gaussian.nats > single.nats - count / 10:
        slot = Queue(1.0, -1 / max(2.2 * (middle_s - low_s), _LEAST_S))
        single = max(single, problem.climb(Distribution(jitter_s2, (slot,), typical_s), low_s), key=worth)
    best = max(gaussian, single, key=worth)
    idle = Fit(Distribution(jitter_s2, (Queue(1.0, IDLE),), typical_s), low_s, 0.0)
    parents = [single, gaussian if gaussian.nats > single.nats - count / 10 else idle]
    widest_s = max(high_s - low_s, 3 * typical_s)
    for _ in range(TUNING.most_queues - 1 if count >= TUNING.legs_for_detail else 0):
        children = [
            problem.climb(shape, p.floor_s) for p in parents for shape in _extensions(p.shape, widest_s)
        ]
        child = max(children, key=worth)
        if worth(child) <= worth(best):
            break
        best, parents = child, [child]
    return best


def fit_floor(residuals: Sequence[Residual], shape: Distribution, floor_s: float) -> float:
    """The best floor for a given shape, near `floor_s`."""
    problem = _Problem(sorted(residuals), shape.jitter_s2)
    starts_s = {floor_s, *(problem.points[index].excess_s for index in (0, 2))}
    return max((problem.climb(shape, s, fixed=True) for s in starts_s), key=lambda f: f.nats).floor_s
