"""Several beliefs about one source, each under its own model, weighted by how well they predict.

Models differ in how much the oscillator wanders and in how restless the path's floor is. Only those
near the best one are run. A member that falls far behind restarts from the leader, so that it always
stands for "this model has applied since a moment ago".

Weights move once a round (a leg in each direction), and by a limited factor. It therefore takes
several rounds that agree to change the leader, however wild one of them is.
"""

import math
from bisect import bisect
from collections.abc import Callable
from typing import NamedTuple

from qsyncd.estimate.belief import Belief, Wander, advanced, updated
from qsyncd.estimate.law import Law

ROUND_LIMIT = 100.0
"""The most that one round can multiply the odds of one explanation against another."""

_WALKS = tuple(Wander((2e-11 * 2.6**step) ** 2) for step in range(14))
"""Random walks of the rate, from an oven-controlled crystal's to a virtual machine's."""
_WALKS_RUN = (-2, -1, 0, 1, 3)
_HOME_ROUNDS = 64
"""A rung that leads for this long stays in the running, so that a disturbance is soon put behind."""
_HOME_WEIGHT = 0.02
_DRIFTS = tuple(Wander((6e-10) ** 2, (5e-13 * 7**step) ** 2) for step in range(4))
"""Smooth changes of the rate, such as a change of temperature makes."""
_RESTLESS = (0.0, 0.02, 0.08, 0.3, 1.2)
"""How far the floor moves in a round, in typical delays."""
_FLOOR_MEMORY_ROUNDS = 300
_FIRST_WEIGHT = 0.05
_RESTART_WEIGHT = 2e-4
_SENTRY_WEIGHT = 1e-3
_MOOT = 10.0
_CALM_BIAS = 1.03
"""Each round favours a steadier floor by this much, since the evidence for one comes slowly."""
_AUDIBLE_WEIGHT = 0.02
_DECISIVE_WEIGHT = 0.8


class Habits(NamedTuple):
    """Where on the ladders of wander and restlessness the best model stands."""

    walk: int = 4
    home: int = 4
    """The rung of wander in the long run."""
    restless: int = 0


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

    def __init__(self, belief: Belief, habits: Habits) -> None:
        self._walk, self._home, self._restless = habits
        self._camp, self._camp_rounds = self._walk, 0
        self.leader = Member(belief, _WALKS[habits.walk], habits.restless, 1.0)
        self._sentry = Member(belief, self.leader.wander, habits.restless, 0.0)
        """Stands for a recent jump of the rate, of a size that takes a few rounds to show."""
        self._members = [self.leader]
        self._enlist(_FIRST_WEIGHT)

    @property
    def habits(self) -> Habits:
        """What a bank for the same oscillator should start from."""
        return Habits(self._walk, self._home, self._restless)

    def _enlist(self, weight: float) -> None:
        """Run the models around the best one. Those that are new start from the leader's belief."""
        rungs = sorted({self._home, *(self._walk + step for step in _WALKS_RUN)})
        wanders = (*(_WALKS[rung] for rung in rungs if 0 <= rung < len(_WALKS)), *_DRIFTS)
        levels = (level for level in (self._restless - 1, self._restless + 1) if 0 <= level < len(_RESTLESS))
        models = [(wander, self._restless) for wander in wanders]
        models += [(self.leader.wander, level) for level in levels]
        known = {
            (member.wander, member.restless): member for member in self._members if member is not self._sentry
        }
        self._members = [known.get(model) or Member(self.leader.belief, *model, weight) for model in models]
        self._members.append(self._sentry)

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

    def close_round(self, rival_evidence: float, jump_sigma: float) -> float:
        """Move the weights. Return how much better than its leader the bank as a whole predicted.

        A round that something else explains far better than any member says nothing of the members.
        """
        moot = rival_evidence > _MOOT * max(member.evidence for member in self._members)
        limit = 1.0 if moot else ROUND_LIMIT
        total = 0.0
        for member in self._members:
            member.weight *= min(max(member.evidence, 1 / limit), limit)
            member.weight *= _CALM_BIAS ** (self._restless - member.restless)
            member.evidence = 1.0
            total += member.weight
        arrangement = (self._walk, self.leader)
        if self._sentry.weight > total / 2:
            jumped = self._sentry.belief
            self.revise(lambda _: jumped)
            self._sentry.weight = 0.0
        self._elect(total)
        home = _WALKS[self._home] if self._walk > self._home + 1 else None
        for member in self._members:
            member.weight /= total
            least = _HOME_WEIGHT if member.wander is home else _RESTART_WEIGHT
            if member is self._sentry:
                if member.weight < _SENTRY_WEIGHT:
                    leader = self.leader.belief
                    member.belief = leader._replace(rr=leader.rr + jump_sigma * jump_sigma)
                    member.wander, member.restless, member.weight = (
                        self.leader.wander,
                        self._restless,
                        _SENTRY_WEIGHT,
                    )
            elif member.weight < least / 4:
                member.belief, member.weight = self.leader.belief, least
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
        peers = [m for m in self._members if m.restless == self._restless and m is not self._sentry]
        self.leader = max(peers, key=_weight)
        if not self.leader.wander.drift:
            self._walk = _WALKS.index(self.leader.wander)
        elif self._camp_rounds % 8 == 0:
            # Walks must be tried that are as agile as the drift, or it would lead for want of a rival.
            b = self.leader.belief
            self._walk = min(bisect(_WALKS, Wander(math.sqrt(abs(b.rr**3 / b.pp)) / 4)), len(_WALKS) - 1)
        self._camp_rounds += 1
        if abs(self._walk - self._camp) > 1:
            self._camp, self._camp_rounds = self._walk, 0
        if self._camp_rounds >= _HOME_ROUNDS or self._walk < self._home:
            self._home = self._walk

    def loosen(self) -> None:
        """Assume much more wander than so far."""
        self._walk = min(self._walk + 2, len(_WALKS) - 1)
        self.leader = Member(self.leader.belief, _WALKS[self._walk], self._restless, 1.0)
        self._members = [self.leader]
        self._enlist(_FIRST_WEIGHT)

    def revise(self, change: Callable[[Belief], Belief]) -> None:
        """Change every member's belief."""
        for member in self._members:
            member.belief = change(member.belief)

    def consensus(self) -> tuple[Belief, float]:
        """The weighted members as one belief, and the variance that they expect the rate to gain a second."""
        leader = self.leader.belief
        total = phase = rate = drift = floor = pp = pr = rr = wander = 0.0
        for member in self._members:
            weight, b = member.weight, member.belief
            if weight < _AUDIBLE_WEIGHT and member is not self.leader:
                continue
            dp, dr = b.p - leader.p, b.r - leader.r
            total += weight
            phase += weight * dp
            rate += weight * dr
            drift += weight * b.a
            floor += weight * b.f
            pp += weight * (b.pp + dp * dp)
            pr += weight * (b.pr + dp * dr)
            rr += weight * (b.rr + dr * dr)
            wander += weight * (member.wander.rate + 2 * abs(b.ra))
        phase, rate = phase / total, rate / total
        return Belief(
            leader.p + phase, leader.r + rate, drift / total, floor / total,
            abs(pp / total - phase * phase), pr / total - phase * rate, leader.pa, leader.pf,
            abs(rr / total - rate * rate), *leader[9:],
        ), wander / total  # fmt: skip


def _weight(member: Member) -> float:
    return member.weight
