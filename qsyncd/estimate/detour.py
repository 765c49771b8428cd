"""Keep the time that the shortest route showed while packets take a longer one.

When one direction's route grows by 2 ms, the midpoint of the exchange moves by 1 ms, and the clock
should not. The shortest route seen has the least room for asymmetry, so its midpoint is trusted, and
a move of the midpoint that the extra delay can account for is put down to the detour.
"""

import math

from qsyncd.estimate.belief import Belief, Wander, advanced
from qsyncd.measurement import SECOND_NS

_SIGMAS = 4.0
_LEAST_ROUNDS = 16
_MOST_ROUNDS = 80


class Anchor:
    """The belief from before a change of route, which coasts while the new route is measured."""

    def __init__(self, belief: Belief, raw_ns: int, wander: Wander) -> None:
        self.wander = wander
        self._belief = belief
        self._raw_ns = raw_ns

    def at(self, raw_ns: int) -> Belief:
        """The belief at a later instant."""
        return advanced(self._belief, max(raw_ns - self._raw_ns, 0) / SECOND_NS, self.wander, 0.0)


class Detour:
    """Turns beliefs about the midpoint into beliefs about the time."""

    def __init__(self) -> None:
        self.anchor: Anchor | None = None
        self._share = 0.0
        """1 if all the delay beyond the shortest route's is outbound, -1 if inbound, 0 if it is even."""
        self._floor_s = math.inf
        self._floor_variance_s2 = 0.0
        self._blur_s = 0.0
        self._away = False

    def reroute(
        self, before: Belief, raw_ns: int, wander: Wander, blur_s: float, *, well_known: bool
    ) -> None:
        """Take the last belief about the old route. Its floor is a benchmark only if `well_known`."""
        if self.anchor and not well_known:
            return
        self.anchor = Anchor(self._unbiased(before), raw_ns, wander)
        if not self._away:
            self._floor_s, self._floor_variance_s2 = before.f if well_known else math.inf, abs(before.ff)
            self._blur_s = blur_s

    def review(self, belief: Belief, raw_ns: int, rounds: int, blur_s: float) -> None:
        """Take a belief from `rounds` on the new route, and measure how lopsided that route is."""
        if self.anchor is None:
            return
        old = self.anchor.at(raw_ns)
        extra_s, moved_s = belief.f - self._floor_s, belief.p - old.p
        doubt_s = _SIGMAS * math.sqrt(abs(old.pp + belief.pp))
        # The same delays have a higher floor under a law with more blur.
        least_s = _SIGMAS * math.sqrt(abs(belief.ff) + self._floor_variance_s2) + abs(blur_s - self._blur_s)
        self._away = extra_s > least_s
        if not self._away or abs(moved_s) < min(doubt_s, max(extra_s / 2, doubt_s / 2)):
            self._share = 0.0
        # A change in one direction alone is the usual case, and saying so sheds this moment's error.
        elif abs(moved_s) > extra_s - doubt_s - _SIGMAS * math.sqrt(abs(belief.ff)):
            self._share = math.copysign(1.0, moved_s)
        else:
            self._share = moved_s / extra_s
        outdone = rounds >= _LEAST_ROUNDS and old.pp > 2 * belief.pp and doubt_s > extra_s / 3
        if outdone or rounds >= _MOST_ROUNDS:
            self.anchor = None

    def _unbiased(self, b: Belief) -> Belief:
        if not (share := self._share):
            return b
        pp = abs(b.pp + share * (share * b.ff - 2 * b.pf)) + share * share * self._floor_variance_s2
        return b._replace(
            p=b.p - share * (b.f - self._floor_s), pp=pp, pr=b.pr - share * b.rf, pa=b.pa - share * b.af
        )

    def corrected(self, belief: Belief, raw_ns: int) -> Belief:
        """The belief about the time, drawing on the anchor unless the new route has contradicted it."""
        new = self._unbiased(belief)
        if self.anchor is None:
            return new
        old = self.anchor.at(raw_ns)
        if (new.p - old.p) ** 2 > _SIGMAS**2 * (old.pp + belief.pp + belief.ff):
            return new
        trust = new.pp / (old.pp + new.pp)
        return Belief(*(a + trust * (b - a) for a, b in zip(new, old, strict=True)))
