"""Explanations of a surprising leg: the route has changed, or the oscillator's rate has jumped.

Each is a belief that is vague about what it says has changed. It starts at long odds, and either
predicts the next legs much better than the bank and displaces it, or dies.
"""

import math

from qsyncd.estimate.bank import ROUND_LIMIT
from qsyncd.estimate.belief import (
    Belief,
    Wander,
    advanced,
    excess,
    updated,
    with_moved_floor,
    with_moved_rate,
)
from qsyncd.estimate.law import Law

_SURPRISE = 3.0
_FIRST_ODDS = 1e-4
_WINNING_ODDS = 10.0
_ROUTE_ROUNDS = 4
_CLEAR_NATS = 3.0
_LONGEST_ROUNDS = 24


class Challenger:
    """One explanation, and how it has fared."""

    def __init__(self, belief: Belief, size_s: float) -> None:
        self.belief = belief
        self.undisturbed = belief
        """What would be believed had no leg come since the surprise."""
        self.size_s = size_s
        self.moved: set[int] = set()
        """The directions whose floors it takes to have moved."""
        self.odds = _FIRST_ODDS
        self.evidence = 1.0
        self.nats = 0.0
        """Its lead over the bank's leader, with no limit on any round."""
        self.rounds = 0

    def survives(self, par: float) -> bool:
        """Close a round in which the bank predicted `par` times better than its leader."""
        # It was made to fit its first round, so only later ones can tell one explanation from another.
        self.odds *= min(self.evidence / par, ROUND_LIMIT**2 if self.rounds else ROUND_LIMIT)
        self.nats += math.log(self.evidence + 1e-300)
        self.evidence = 1.0
        self.rounds += 1
        return self.odds > _FIRST_ODDS and self.rounds < _LONGEST_ROUNDS


class Challengers:
    """At most one challenger of each kind."""

    def __init__(self) -> None:
        self.route: Challenger | None = None
        self.jump: Challenger | None = None

    def alive(self) -> list[Challenger]:
        """Those that are running."""
        return [challenger for challenger in (self.route, self.jump) if challenger]

    def advance(self, elapsed_s: float, wander: Wander) -> None:
        """Let time pass."""
        for challenger in self.alive():
            challenger.belief = advanced(challenger.belief, elapsed_s, wander, 0.0)
            challenger.undisturbed = advanced(challenger.undisturbed, elapsed_s, wander, 0.0)

    def provoke(
        self, leader: Belief, direction: int, residual: tuple[float, float], law: Law, round_s: float
    ) -> None:
        """Start challengers if a leg is surprising, `round_s` after the last round."""
        excess_s, variance_s2 = residual
        spread_s = math.sqrt(variance_s2 + law.blur_s2)
        if -_SURPRISE * spread_s < excess_s < _SURPRISE * (spread_s + law.typical_s):
            return
        size_s = 2 * abs(excess_s) + law.typical_s
        if not self.route or (self.route.rounds and size_s > _SURPRISE * self.route.size_s):
            self.route = Challenger(leader, size_s)
        if direction not in self.route.moved:
            self.route.moved.add(direction)
            self.route.belief = with_moved_floor(self.route.belief, direction, 0.0, size_s)
        # A wrong rate makes one direction's legs early, so late legs alone are no sign of it.
        if (excess_s < 0 or not direction) and round_s > 0 and not self.jump:
            self.jump = Challenger(with_moved_rate(leader, size_s, 2 * round_s), size_s)

    def observe(self, offset_s: float, direction: int, lag_s: float, law: Law, par: float) -> None:
        """Show them a leg to which the bank's leader gave the density `par`."""
        if (route := self.route) and direction in route.moved:
            # The first leg over a new route may have been a late one, and so have put the floor too high.
            excess_s, variance_s2 = excess(route.belief, offset_s, direction, lag_s)
            if excess_s < -_SURPRISE * math.sqrt(variance_s2 + law.blur_s2):
                route.belief = with_moved_floor(route.belief, direction, 0.0, excess_s)
                route.evidence /= ROUND_LIMIT
        for challenger in self.alive():
            challenger.belief, density = updated(challenger.belief, offset_s, direction, lag_s, law)
            challenger.evidence *= density / par

    def close_round(self, par: float) -> Challenger | None:
        """Drop the losers, and return the winner if there is one."""
        self.route, self.jump = (c if c and c.survives(par) else None for c in (self.route, self.jump))
        ranked = sorted(self.alive(), key=lambda challenger: -challenger.nats)
        if not ranked or ranked[0].odds < _WINNING_ODDS:
            return None
        # For a few rounds a new route and a jump of the rate look alike, and only the jump is urgent.
        best = ranked[0]
        close = len(ranked) > 1 and best.nats < ranked[1].nats + _CLEAR_NATS
        patience = 2 * _ROUTE_ROUNDS if close else _ROUTE_ROUNDS if best is self.route else 0
        return best if best.rounds >= patience else None
