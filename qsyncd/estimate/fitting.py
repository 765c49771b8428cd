"""Find the law, and the floor, that best explain a window of excess delays.

This is maximum likelihood by the method of Berndt, Hall, Hall and Hausman (Newton's, with the outer
product of the scores for curvature). The floor, the blur and the queues trade off against each other,
which is why they are fitted together and not learned one leg at a time. A queue is added only if it
earns its parameters.
"""

import math
from collections.abc import Iterator, Sequence
from operator import mul
from typing import NamedTuple

from qsyncd.estimate.law import IDLE, Law, Queue

Residual = tuple[float, float]
"""An excess delay, and the variance of the prediction that it was measured against."""

_LEAST_S = 1e-9
_ITERATIONS = 12
_CONVERGED_NATS = 0.1
_LONGEST_STEP = 1.5
_NUDGE = 1e-4
_MOST_QUEUES = 3
_LEGS_FOR_DETAIL = 24
_LEGS_FOR_CEILING = 96
_LEGS_FOR_TAIL = 200


class Fit(NamedTuple):
    """A law that starts `shift_s` above the floor that the residuals were measured from."""

    law: Law
    shift_s: float
    nats: float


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


def _solved(matrix: list[list[float]], vector: list[float]) -> list[float]:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""
    rows = [[*row, value] for row, value in zip(matrix, vector, strict=True)]
    for i in range(len(rows)):
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows]


def _moved(law: Law, steps: Sequence[float]) -> tuple[Queue, ...]:
    """The queues after steps in the logarithms of each one's decay and, but for the first, share."""
    factors = [1.0, *map(math.exp, steps)]
    queues = [(s * factors[2 * i], d * factors[2 * i + 1]) for i, (s, d) in enumerate(law.queues)]
    total = sum(share for share, _ in queues)
    return tuple(Queue(share / total, decay) for share, decay in queues)


class _Problem:
    def __init__(self, ordered: Sequence[Residual], least_blur_s2: float) -> None:
        self.points = _condensed(ordered)
        self.legs = [point.legs for point in self.points]
        self.least_blur_s2 = least_blur_s2
        self.variance_s2 = sorted(point.variance_s2 for point in self.points)[len(self.points) // 2]

    def scores(self, law: Law, shift_s: float) -> tuple[Fit, list[tuple[float, float, float]]]:
        scores = [law.score(excess_s - shift_s, variance_s2) for excess_s, variance_s2, _ in self.points]
        return Fit(law, shift_s, sum(map(mul, self.legs, [math.log(s[0]) for s in scores]))), scores

    def _direction(self, fit: Fit, scores: list[tuple[float, float, float]], spread_s: float) -> list[float]:
        law = fit.law
        columns = [[-spread_s * s[1] for s in scores], [0.5 * law.blur_s2 * s[2] for s in scores]]
        count = 2 * len(law.queues) - 1
        for index in range(count):
            nudged = law._replace(queues=_moved(law, [_NUDGE * (i == index) for i in range(count)]))
            pairs = zip(self.points, scores, strict=True)
            columns.append(
                [(nudged.score(x - fit.shift_s, v)[0] / s[0] - 1) / _NUDGE for (x, v, _), s in pairs]
            )
        weighted = [list(map(mul, self.legs, column)) for column in columns]
        matrix = [[sum(map(mul, row, column)) for column in columns] for row in weighted]
        for i, row in enumerate(matrix):
            row[i] += 0.2
        return _solved(matrix, [sum(row) for row in weighted])

    def climb(self, law: Law, shift_s: float) -> Fit:
        best, scores = self.scores(law, shift_s)
        for _ in range(_ITERATIONS):
            law, shift_s, nats = best
            spread_s = math.sqrt(law.blur_s2 + self.variance_s2)
            steps = self._direction(best, scores, spread_s)
            length = _LONGEST_STEP / max(_LONGEST_STEP, *map(abs, steps))
            for fraction in (length, length / 3, length / 12):
                blur_s2 = max(law.blur_s2 * math.exp(fraction * steps[1]), self.least_blur_s2)
                trial = Law(blur_s2, _moved(law, [fraction * step for step in steps[2:]]), law.typical_s)
                fit, trial_scores = self.scores(trial, shift_s + fraction * steps[0] * spread_s)
                if fit.nats > nats:
                    best, scores = fit, trial_scores
                    break
            if best.nats < nats + _CONVERGED_NATS:
                break
        return best


def _extensions(law: Law, widest_s: float) -> Iterator[Law]:
    """Starting points with one queue more: a longer one, and a shorter one."""
    decays = [abs(decay) for _, decay in law.queues]
    added = [Queue(0.1, max(1 / widest_s, min(decays) / 1000) if min(decays) < IDLE else 1 / widest_s)]
    if max(decays) < IDLE:
        added.append(Queue(0.3, max(8 * max(decays), 1 / law.typical_s)))
    for queue in added:
        kept = (Queue(share * (1 - queue.share), decay) for share, decay in law.queues)
        yield law._replace(queues=(*kept, queue))


def _parameters(fit: Fit) -> int:
    """One for each share and decay, and more for what a filter's own errors can imitate."""
    decays = [decay for _, decay in fit.law.queues]
    if decays == [IDLE]:
        return 1
    return sum(2 if 0 < decay < IDLE else 3 for decay in decays)


def _with_leak(law: Law, share: float) -> Law:
    """Add a long queue that the window was too short to show, so that a late leg is no shock."""
    kept = (Queue(old * (1 - share), decay) for old, decay in law.queues)
    return law._replace(queues=(*kept, Queue(share, 1 / (3 * law.typical_s))))


def fit_law(residuals: Sequence[Residual], price_nats: float, *, queued: bool = True) -> Fit:
    """The best law, at `price_nats` for each parameter. Without `queued`, the best Gaussian."""
    ordered = sorted(residuals)
    count = len(ordered)
    low_s, middle_s, high_s = (ordered[int(count * share)][0] for share in (0.04, 0.5, 0.97))
    typical_s = max((middle_s - low_s) * 1.4, _LEAST_S)
    # A floor cannot be known more finely than the gaps between the lowest delays.
    gap_s = max((ordered[count // 4][0] - low_s) * 8 / count, _LEAST_S)
    problem = _Problem(ordered, gap_s**2)
    gaussian = problem.climb(Law((typical_s / 2.4) ** 2, (Queue(1.0, IDLE),), typical_s), middle_s)
    if not queued:
        return gaussian

    def worth(fit: Fit) -> float:
        # Until there are legs enough to tell, a queue is likelier than none.
        return fit.nats - price_nats * max(_parameters(fit), 3.5 - count / 64)

    blur_s2 = max((ordered[count // 8][0] - low_s) ** 2, gap_s**2)
    single = problem.climb(Law(blur_s2, (Queue(1.0, 1 / typical_s),), typical_s), low_s)
    if count >= _LEGS_FOR_CEILING and gaussian.nats > single.nats - count / 10:
        slot = Queue(1.0, -1 / max(2.2 * (middle_s - low_s), _LEAST_S))
        single = max(single, problem.climb(Law(blur_s2, (slot,), typical_s), low_s), key=worth)
    best = max(gaussian, single, key=worth)
    idle = Fit(Law(blur_s2, (Queue(1.0, IDLE),), typical_s), low_s, 0.0)
    parents = [single, gaussian if gaussian.nats > single.nats - count / 10 else idle]
    widest_s = max(high_s - low_s, 3 * typical_s)
    for _ in range(_MOST_QUEUES - 1 if count >= _LEGS_FOR_DETAIL else 0):
        children = [problem.climb(law, p.shift_s) for p in parents for law in _extensions(p.law, widest_s)]
        child = max(children, key=worth)
        if worth(child) <= worth(best):
            break
        best, parents = child, [child]
    if count < _LEGS_FOR_TAIL or any(decay < 0 for _, decay in best.law.queues):
        return best._replace(law=_with_leak(best.law, min(2 / count, 0.1)))
    return best
