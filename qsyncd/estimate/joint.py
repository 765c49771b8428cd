"""The mean and covariance of the oscillator's state together with several sources' clocks.

The order is the oscillator's phase, its rate, and its aging or else an excursion that all sources share. Each
source's bias, wander and wander's rate follow.
A source's time is the phase plus its bias and its wander. Its wander is independent of all else, so that
part of the state is only brought up to date when the source is sampled.
"""

from qsyncd.estimate.kalman import ProcessNoise
from qsyncd.estimate.wander import Transition

PHASE, RATE, THIRD = range(3)
BIAS, WANDER, WANDER_RATE = range(3)
"""Counted from a source's first index."""
SIZE = 3
"""Of the oscillator's part, and of each source's."""


class JointState:
    def __init__(self, mean: list[float], covariance: list[list[float]]) -> None:
        self.mean, self.covariance = mean, covariance

    def copy(self) -> "JointState":
        return JointState(self.mean.copy(), [row.copy() for row in self.covariance])

    def append(self, time_s: float, variance_s2: float, wander_s2: float, rate_variance: float) -> None:
        """Add a source whose time is known to this variance. Its bias makes up the difference."""
        rows, zeros = self.covariance, [0.0] * len(self.mean)
        opposite = [-value for value in rows[PHASE]]
        bias_s2 = rows[PHASE][PHASE] + variance_s2 + wander_s2
        for row, value in zip(rows, opposite, strict=True):
            row += value, 0.0, 0.0
        rows.append([*opposite, bias_s2, -wander_s2, 0.0])
        rows.append([*zeros, -wander_s2, wander_s2, 0.0])
        rows.append([*zeros, 0.0, 0.0, rate_variance])
        self.mean += time_s - self.mean[PHASE], 0.0, 0.0

    def remove(self, first: int) -> None:
        del self.mean[first : first + SIZE], self.covariance[first : first + SIZE]
        for row in self.covariance:
            del row[first : first + SIZE]

    def predict(self, t: float, noise: ProcessNoise, first: int, wander: Transition, kept: float) -> None:
        """Advance the oscillator by `t` seconds, and one source's wander by its transition.

        The third component is aging if the noise has any. Otherwise it is an excursion, of which the share
        `kept` remains.
        """
        rows, (ww, wv, vw, vv, noise_ww, noise_wv, noise_vv) = self.covariance, wander
        w, v, walked, aged = first + WANDER, first + WANDER_RATE, noise[0] * t, noise[1] * t
        half = t * t / 2
        to_phase, to_rate, kept = (half, t, 1.0) if noise[1] else (kept - 1, 0.0, kept)
        rows[PHASE] = [p + t * r + to_phase * a for p, r, a in zip(*rows[:SIZE], strict=True)]
        if to_rate:
            rows[RATE] = [r + t * a for r, a in zip(rows[RATE], rows[THIRD], strict=True)]
        elif rows[THIRD][THIRD]:
            rows[THIRD] = [kept * a for a in rows[THIRD]]
        pairs = list(zip(rows[w], rows[v], strict=True))
        rows[w], rows[v] = [ww * x + wv * y for x, y in pairs], [vw * x + vv * y for x, y in pairs]
        for row in (self.mean, *rows):
            a, x, y = row[2], row[w], row[v]
            row[0] += t * row[1] + to_phase * a
            row[1] += to_rate * a
            row[2], row[w], row[v] = kept * a, ww * x + wv * y, vw * x + vv * y
        self.widen(PHASE, RATE, t * t * (walked / 3 + aged * half / 10), t * (walked + aged * half / 2) / 2)
        rows[RATE][RATE] += walked + aged * t * t / 3
        if aged:
            self.widen(THIRD, PHASE, aged, aged * half / 3)
            self.widen(THIRD, RATE, 0.0, aged * t / 2)
        self.widen(w, v, noise_ww, noise_wv)
        rows[v][v] += noise_vv

    def restart_third(self, variance: float) -> None:
        """Forget the third component, as it now means something else."""
        for row in (self.mean, *self.covariance):
            row[THIRD] = 0.0
        self.covariance[THIRD] = [variance * (index == THIRD) for index in range(len(self.mean))]

    def excite(self, variance_s2: float) -> None:
        """Add a new part to the excursion, and so to the phase."""
        self.widen(PHASE, THIRD, variance_s2, variance_s2)
        self.covariance[THIRD][THIRD] += variance_s2

    def widen(self, index: int, other: int, variance: float, covariance: float) -> None:
        """Add to the variance of one component, and to its covariance with another."""
        rows = self.covariance
        rows[index][index] += variance
        rows[index][other] += covariance
        rows[other][index] = rows[index][other]

    def time(self, first: int) -> tuple[float, float, list[float]]:
        """A source's time, its variance, and its covariance with each component."""
        mean, rows, w = self.mean, self.covariance, first + WANDER
        column = [p + b + x for p, b, x in zip(rows[PHASE], rows[first], rows[w], strict=True)]
        variance_s2 = abs(column[PHASE] + column[first] + column[w]) or 1e-24
        return mean[PHASE] + mean[first] + mean[w], variance_s2, column

    def update(self, column: list[float], gradient: float, curvature: float) -> None:
        """As in kalman.py, for an observation of something that has this covariance with the state."""
        self.mean = [x + gradient * k for x, k in zip(self.mean, column, strict=True)]
        self.covariance = [
            [x + scale * k for x, k in zip(row, column)]  # noqa: B905
            for row, scale in zip(self.covariance, [curvature * k for k in column], strict=True)
        ]

    def change_prior(self, index: int, old: float, new: float) -> None:
        """Give a wander, or its rate, another variance about zero, as if it had always had that one."""
        if new < old:
            column = self.covariance[index]
            spread = 1 / (1 / new - 1 / old) + column[index]
            self.update(column, -self.mean[index] / spread, -1 / spread)
        elif index % SIZE == WANDER:  # the source's time is known no less well, but its bias is
            self.widen(index, index - WANDER, new - old, old - new)
            self.covariance[index - WANDER][index - WANDER] += new - old
        else:
            self.covariance[index][index] += new - old
