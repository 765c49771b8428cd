"""Several beliefs about one source, each under its own model, weighted by how well they predict.

Models differ in how much the oscillator wanders and in how restless the path's floor is. Only those
near the best one are run. A member that falls far behind restarts from the leader, so that it always
stands for "this model has applied since a moment ago".

Weights move once a round (a leg in each direction), and by a limited factor. It therefore takes
several rounds that agree to change the leader, however wild one of them is.
"""

from collections.abc import Callable
from typing import NamedTuple

from qsyncd.estimate.belief import Belief, Wander, advanced, updated
from qsyncd.estimate.law import Law

ROUND_LIMIT = 100.0
"""The most that one round can multiply the odds of one explanation against another."""

_WALKS = tuple(Wander((2e-11 * 2.6**step) ** 2) for step in range(14))
"""Random walks of the rate, from an oven-controlled crystal's to a virtual machine's."""
_WALKS_RUN = (-1, 0, 1, 2, 4)
_FIRST_WALK = 4
_DRIFTS = tuple(Wander((6e-10) ** 2, (5e-13 * 7**step) ** 2) for step in range(4))
"""Smooth changes of the rate, such as a change of temperature makes."""
_RESTLESS = (0.0, 0.02, 0.08, 0.3, 1.2)
"""How far the floor moves in a round, in typical delays."""
_FLOOR_MEMORY_ROUNDS = 300
_RESTART_WEIGHT = 2e-4
_AUDIBLE_WEIGHT = 0.02
_DECISIVE_WEIGHT = 0.8


class Summary(NamedTuple):
    """The bank's opinion as a whole."""

    phase_s: float
    rate: float
    drift_per_s: float
    phase_variance_s2: float
    covariance_s: float
    rate_variance: float
    wander_per_s: float


class Member:
    """A belief, the model that it assumes, and how it has fared."""

    __slots__ = ("belief", "evidence", "restless", "wander", "weight")

    def __init__(self, belief: Belief, wander: Wander, restless: int, weight: float) -> None:
        self.belief = belief
        self.wander = wander
        self.restless = restless
        self.weight = weight
        self.evidence = 1.0
        """How much better than the leader it has predicted this round's legs."""


class Bank:
    """The members, from a common starting belief."""

    def __init__(self, belief: Belief) -> None:
        self._walk = _FIRST_WALK
        self._restless = 0
        self.leader = Member(belief, _WALKS[_FIRST_WALK], 0, 1.0)
        self._members = [self.leader]
        self._enlist(0.05)

    def _enlist(self, weight: float) -> None:
        """Run the models around the best one. Those that are new start from the leader's belief."""
        rungs = (self._walk + step for step in _WALKS_RUN)
        wanders = (*(_WALKS[rung] for rung in rungs if 0 <= rung < len(_WALKS)), *_DRIFTS)
        levels = (level for level in (self._restless - 1, self._restless + 1) if 0 <= level < len(_RESTLESS))
        models = [(wander, self._restless) for wander in wanders]
        models += [(self.leader.wander, level) for level in levels]
        known = {(member.wander, member.restless): member for member in self._members}
        self._members = [known.get(model) or Member(self.leader.belief, *model, weight) for model in models]

    def advance(self, elapsed_s: float, typical_s: float | None) -> None:
        """Let time pass. Give the typical delay once a round, which is when the floor may move."""
        if typical_s is None:
            growths_s2 = [0.0] * len(_RESTLESS)
        else:
            forgotten_s2 = self.leader.belief.ff / _FLOOR_MEMORY_ROUNDS
            growths_s2 = [forgotten_s2 + (level * typical_s) ** 2 for level in _RESTLESS]
        for member in self._members:
            member.belief = advanced(member.belief, elapsed_s, member.wander, growths_s2[member.restless])

    def observe(self, offset_s: float, direction: int, lag_s: float, law: Law) -> float:
        """Show a leg to every member. Return the density that the leader had given it."""
        leader = self.leader
        leader.belief, par = updated(leader.belief, offset_s, direction, lag_s, law)
        for member in self._members:
            if member is not leader:
                member.belief, density = updated(member.belief, offset_s, direction, lag_s, law)
                member.evidence *= density / par
        return par

    def close_round(self) -> float:
        """Move the weights. Return how much better than its leader the bank as a whole predicted."""
        total = 0.0
        for member in self._members:
            member.weight *= min(max(member.evidence, 1 / ROUND_LIMIT), ROUND_LIMIT)
            member.evidence = 1.0
            total += member.weight
        arrangement = (self._walk, self.leader)
        self._elect(total)
        for member in self._members:
            member.weight /= total
            if member.weight < _RESTART_WEIGHT / 4:
                member.belief, member.weight = self.leader.belief, _RESTART_WEIGHT
        if arrangement != (self._walk, self.leader):
            for member in self._members:
                if member.restless != self._restless:
                    member.wander = self.leader.wander
            self._enlist(10 * _RESTART_WEIGHT)
        return total

    def _elect(self, total: float) -> None:
        best = max(self._members, key=_weight)
        if best.restless != self._restless and best.weight > _DECISIVE_WEIGHT * total:
            self._restless, self._members = best.restless, [best]
        peers = [member for member in self._members if member.restless == self._restless]
        self.leader = max(peers, key=_weight)
        if walkers := [member for member in peers if not member.wander.drift]:
            self._walk = _WALKS.index(max(walkers, key=_weight).wander)

    def revise(self, change: Callable[[Belief], Belief]) -> None:
        """Change every member's belief."""
        for member in self._members:
            member.belief = change(member.belief)

    def summary(self, share: float, floor_s: float) -> Summary:
        """The weighted members' mean and covariance, with `share` of the floor above `floor_s` as bias."""
        leader = self.leader.belief
        origin_s = leader.p - share * (leader.f - floor_s)
        total = phase = rate = drift = pp = pr = rr = wander = 0.0
        for member in self._members:
            weight, b = member.weight, member.belief
            if weight < _AUDIBLE_WEIGHT and member is not self.leader:
                continue
            dp, dr = b.p - share * (b.f - floor_s) - origin_s, b.r - leader.r
            total += weight
            phase += weight * dp
            rate += weight * dr
            drift += weight * b.a
            pp += weight * (b.pp + share * (share * b.ff - 2 * b.pf) + dp * dp)
            pr += weight * (b.pr - share * b.rf + dp * dr)
            rr += weight * (b.rr + dr * dr)
            wander += weight * (member.wander.rate + 2 * abs(b.ra))
        phase, rate = phase / total, rate / total
        return Summary(
            origin_s + phase,
            leader.r + rate,
            drift / total,
            abs(pp / total - phase * phase),
            pr / total - phase * rate,
            abs(rr / total - rate * rate),
            wander / total,
        )


def _weight(member: Member) -> float:
    return member.weight
