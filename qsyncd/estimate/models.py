"""The ladders of models for the oscillator and the path, and which rungs are worth running."""

import math
from bisect import bisect
from typing import NamedTuple

from qsyncd.estimate.belief import Belief, Wander

RESTLESS = (0.0, 0.02, 0.08, 0.3, 1.2)
"""How far the path's floor moves in a round, in typical delays."""

_WALKS = tuple(Wander((2e-11 * 2.6**step) ** 2) for step in range(14))
"""Random walks of the rate, from an oven-controlled crystal's to a virtual machine's."""
_WALKS_RUN = (-2, -1, 0, 1, 3)
_DRIFTS = tuple(Wander((6e-10) ** 2, (5e-13 * 7**step) ** 2) for step in range(4))
"""Smooth changes of the rate, such as a change of temperature makes."""
_HOME_ROUNDS = 64
_MATCH_ROUNDS = 8


class Habits(NamedTuple):
    """Where on the ladders the best model stands."""

    walk: int = 4
    home: int = 4
    """The walk in the long run. It stays in the running, so that a disturbance is soon put behind."""
    restless: int = 0


class Ladder:
    """Follows the best model."""

    def __init__(self, habits: Habits) -> None:
        self._walk, self._home, self.restless = habits
        self._camp, self._camp_rounds = habits.walk, 0

    @property
    def habits(self) -> Habits:
        """What another bank for the same oscillator should start from."""
        return Habits(self._walk, self._home, self.restless)

    @property
    def walk(self) -> Wander:
        """The best of the random walks."""
        return _WALKS[self._walk]

    @property
    def far_home(self) -> Wander | None:
        """The usual walk, if a disturbance has left it well behind."""
        return _WALKS[self._home] if self._walk > self._home + 1 else None

    def models(self, leading: Wander) -> list[tuple[Wander, int]]:
        """The wander and the restlessness of each model to run."""
        rungs = sorted({self._home, *(self._walk + step for step in _WALKS_RUN)})
        wanders = (*(_WALKS[rung] for rung in rungs if 0 <= rung < len(_WALKS)), *_DRIFTS)
        levels = (level for level in (self.restless - 1, self.restless + 1) if 0 <= level < len(RESTLESS))
        return [*((wander, self.restless) for wander in wanders), *((leading, level) for level in levels)]

    def follow(self, leading: Wander, belief: Belief) -> None:
        """Take the model and the belief that lead after a round."""
        if not leading.drift:
            self._walk = _WALKS.index(leading)
        elif self._camp_rounds % _MATCH_ROUNDS == 0:
            # Try walks that are as agile as the drift, or it would lead for want of a rival.
            agile = Wander(math.sqrt(abs(belief.rr**3 / belief.pp)) / 4)
            self._walk = min(bisect(_WALKS, agile), len(_WALKS) - 1)
        self._camp_rounds += 1
        if abs(self._walk - self._camp) > 1:
            self._camp, self._camp_rounds = self._walk, 0
        if self._camp_rounds >= _HOME_ROUNDS or self._walk < self._home:
            self._home = self._walk

    def loosen(self) -> None:
        """Climb to much more wander."""
        self._walk = min(self._walk + 2, len(_WALKS) - 1)
