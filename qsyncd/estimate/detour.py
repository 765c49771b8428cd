"""Keep the time that the shortest route showed while packets take a longer one.

When one direction's route grows by 2 ms, the midpoint of the exchange moves by 1 ms, and the clock
should not. The shortest route seen has the least room for asymmetry, so its midpoint is trusted, and
a move of the midpoint that the extra delay can account for is put down to the detour.
"""

import math

from qsyncd.estimate.belief import Belief, Wander, advanced, with_known_floor

_SIGMAS = 4.0
_LEAST_ROUNDS = 8
_MOST_ROUNDS = 200


class Detour:
    """The true phase is the midpoint less `share` × (the present floor - `floor_s`)."""

    def __init__(self) -> None:
        self.share = 0.0
        """1 if all the extra delay is outbound, -1 if it is all inbound, and 0 if it is even."""
        self.floor_s = 0.0
        self.anchor: Belief | None = None
        """The belief from before the change, which coasts while the new route is being measured."""
        self._floor_variance_s2 = 0.0
        self._anchor_bias_s = 0.0
        self._away = False
        self._rounds = 0

    def advance(self, elapsed_s: float, wander: Wander) -> None:
        """Let time pass."""
        if self.anchor:
            self.anchor = advanced(self.anchor, elapsed_s, wander, 0.0)

    def reroute(self, before: Belief, after: Belief) -> Belief:
        """Take the beliefs without and with a change of route, and return the one to go on with."""
        if self.anchor is None:
            if not self._away:
                self.floor_s, self._floor_variance_s2 = before.f, abs(before.ff)
            self.anchor, self._anchor_bias_s = before, self.share * (before.f - self.floor_s)
        self._rounds = 0
        doubt_s = _SIGMAS * math.sqrt(abs(after.ff) + self._floor_variance_s2)
        if self._away and abs(after.f - self.floor_s) < doubt_s < before.f - self.floor_s:
            self.anchor, self.share, self._away = None, 0.0, False
            return with_known_floor(after, self.floor_s, 4 * self._floor_variance_s2)
        return after

    def review(self, belief: Belief) -> None:
        """Measure the share again after each round, while the anchor is still the better guide."""
        if self.anchor is None:
            return
        extra_s = belief.f - self.floor_s
        self._away = extra_s > _SIGMAS * math.sqrt(abs(belief.ff) + self._floor_variance_s2)
        share = (self._anchor_bias_s + belief.p - self.anchor.p) / extra_s if self._away else 0.0
        share = max(-1.0, min(share, 1.0))
        # The usual cases are exact, where the measured share would keep this moment's error for good.
        doubt_s = _SIGMAS * math.sqrt(abs(self.anchor.pp + belief.pp + belief.ff))
        self.share = round(share) if abs(share - round(share)) * extra_s < doubt_s else share
        self._rounds += 1
        if self._rounds > (_LEAST_ROUNDS if self.anchor.pp > 2 * belief.pp else _MOST_ROUNDS):
            self.anchor = None
