"""What one source's legs say of its path: a law for each direction, and any spell of congestion."""

import math
from bisect import bisect
from collections import deque
from collections.abc import Sequence
from statistics import median

from qsyncd.estimate.fitting import Residual, fit_law
from qsyncd.estimate.law import IDLE, Law, Queue
from qsyncd.estimate.observation import INBOUND, OUTBOUND, PATHLESS

WINDOW_LEGS = 768
_FEWEST_LEGS = 4
_SPELL_BEGINS = 2e-3
_SPELL_ENDS = 0.05
_SPELL_GAIN = 0.25
_DETACHED_LEGS = 16
_DISTINCT = 2.0
"""A Kolmogorov-Smirnov statistic that chance passes about once in a thousand times."""
_SHARED_PRICE_NATS = 2.0
_SEPARATE_PRICE_NATS = 3.0


def _excesses(residuals: Sequence[Residual]) -> list[float]:
    return sorted(excess_s for excess_s, _ in residuals)


def _difference(first: list[float], second: list[float], offset_s: float = 0.0) -> float:
    """The Kolmogorov-Smirnov statistic of two sorted samples, with `offset_s` added to the first."""
    n, m = len(first), len(second)
    if not n or not m:
        return 0.0
    gap = max(abs((i + 0.5) / n - bisect(second, x + offset_s) / m) for i, x in enumerate(first))
    return gap * math.sqrt(n * m / (n + m))


def _scale_difference(first: list[float], second: list[float]) -> float:
    """How unlike the quartile ranges are, on the scale of `_difference`, which is slow to see it."""
    ranges = [s[3 * len(s) // 4] - s[len(s) // 4] + 1e-9 for s in (first, second)]
    return abs(math.log(ranges[0] / ranges[1])) / (3 * math.sqrt(1 / len(first) + 1 / len(second)))


class _Direction:
    def __init__(self, law: Law) -> None:
        self.law = law
        self.window: deque[Residual] = deque(maxlen=WINDOW_LEGS)
        self.spell_chance = _SPELL_BEGINS
        self.spell_mean_s = law.typical_s
        self.spell_legs = 0

    def spell_queues(self, share: float) -> tuple[Queue, Queue]:
        return Queue(0.8 * share, 1 / self.spell_mean_s), Queue(0.2 * share, 0.2 / self.spell_mean_s)

    def lower(self, shift_s: float) -> None:
        self.window = deque(((x - shift_s, v) for x, v in self.window), WINDOW_LEGS)


class Delays:
    """The laws to expect of the next legs, starting from a guess at the size of the noise.

    The directions share one law until the evidence parts them, because a chance difference between
    two laws would be read as an offset.
    """

    def __init__(self, scale_s: float, *, pathless: bool) -> None:
        if pathless:
            self._sides = {PATHLESS: _Direction(Law(scale_s**2, (Queue(1.0, IDLE),), scale_s))}
        else:
            law = Law((scale_s / 3) ** 2, (Queue(0.9, 1 / scale_s), Queue(0.1, 0.2 / scale_s)), scale_s)
            self._sides = {OUTBOUND: _Direction(law), INBOUND: _Direction(law)}
        self._separate = False

    def usual(self, direction: int, precision_s: float = 0.0) -> Law:
        """The law in the long run."""
        law = self._sides[direction].law
        # Both stamps of an exchange may share one rounding error, so each counts for half.
        rounding_s2 = precision_s * precision_s * 2 / 3
        return law if law.blur_s2 >= rounding_s2 else law._replace(blur_s2=rounding_s2)

    def typical_s(self) -> float:
        """An ordinary delay in the quieter direction."""
        return min(side.law.typical_s for side in self._sides.values())

    def blur_s(self) -> float:
        """The noise that is not queueing, in the noisier direction."""
        return math.sqrt(max(side.law.blur_s2 for side in self._sides.values()))

    def present(self, direction: int, usual: Law) -> Law:
        """The law for the next leg, allowing for a spell in which the queue is longer or shorter."""
        side = self._sides[direction]
        chance = side.spell_chance
        if chance < 0.1:
            return usual
        kept = (Queue(share * (1 - chance), decay) for share, decay in usual.queues)
        return usual._replace(queues=(*kept, *side.spell_queues(chance)))

    def record(self, direction: int, usual: Law, residual: Residual) -> None:
        """Take the excess delay that a leg showed against a prediction of the given variance."""
        side = self._sides[direction]
        side.window.append(residual)
        excess_s, variance_s2 = residual
        if direction == PATHLESS:
            return
        # A two-state hidden Markov model, in which the spell's mean follows the latest legs.
        spell = Law(usual.blur_s2, side.spell_queues(1.0), usual.typical_s)
        chance = side.spell_chance * spell.score(excess_s, variance_s2)[0]
        chance /= chance + (1 - side.spell_chance) * usual.score(excess_s, variance_s2)[0]
        side.spell_chance = _SPELL_BEGINS + chance * (1 - _SPELL_ENDS - _SPELL_BEGINS)
        side.spell_mean_s += _SPELL_GAIN * (max(excess_s, math.sqrt(usual.blur_s2)) - side.spell_mean_s)
        side.spell_legs = side.spell_legs + 1 if chance > 0.5 else 0

    def detached(self, direction: int) -> bool:
        """Whether a spell has stayed so clear of the floor that the floor itself must have risen."""
        side = self._sides[direction]
        if side.spell_legs < _DETACHED_LEGS or side.spell_legs % (_DETACHED_LEGS // 4):
            return False
        latest = list(side.window)[-min(side.spell_legs, 4 * _DETACHED_LEGS) :]
        excesses = _excesses(latest)
        scale_s = 1.44 * (median(excesses) - excesses[0]) + math.sqrt(side.law.blur_s2)
        return excesses[0] > 12 * scale_s / len(latest) + 3 * math.sqrt(latest[-1][1])

    def forget(self, legs: int = WINDOW_LEGS) -> None:
        """Forget the latest legs each way, but keep the laws until the next fit."""
        for side in self._sides.values():
            for _ in range(min(legs, len(side.window))):
                side.window.pop()
            side.spell_chance, side.spell_mean_s, side.spell_legs = _SPELL_BEGINS, side.law.typical_s, 0

    def refit(self) -> dict[int, float]:
        """Fit the laws afresh. Return how far each direction's floor must rise to match."""
        if any(len(side.window) < _FEWEST_LEGS for side in self._sides.values()):
            return {}
        if PATHLESS in self._sides:
            side = self._sides[PATHLESS]
            side.law = fit_law(side.window, 0.0, queued=False).law
            return {}
        shifts = self._refit_path(self._sides[OUTBOUND], self._sides[INBOUND])
        for direction, shift_s in shifts.items():
            self._sides[direction].lower(shift_s)
        return shifts

    def _refit_path(self, out: _Direction, back: _Direction) -> dict[int, float]:
        first, second = _excesses(out.window), _excesses(back.window)
        offset_s = median(second) - median(first)
        difference = min(_difference(first, second), _difference(first, second, offset_s))
        difference = max(difference, _scale_difference(first, second))
        offset_s *= self._separate
        self._separate = difference > _DISTINCT * (0.7 if self._separate else 1.0)
        if self._separate:
            fits = [fit_law(side.window, _SEPARATE_PRICE_NATS) for side in (out, back)]
            out.law, back.law = (fit.law for fit in fits)
            return {OUTBOUND: fits[0].shift_s, INBOUND: fits[1].shift_s}
        fit = fit_law([*((x + offset_s, v) for x, v in out.window), *back.window], _SHARED_PRICE_NATS)
        out.law = back.law = fit.law
        return {OUTBOUND: fit.shift_s - offset_s, INBOUND: fit.shift_s}
