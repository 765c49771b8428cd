"""Several beliefs about one source, each under its own model, weighted by how well they predict.

Models differ in how much the oscillator wanders and in how restless the path's floor is. Only those
near the best one are run. A member that falls far behind restarts from the leader, so that it always
stands for "this model has applied since a moment ago".

Weights move once a round (a leg in each direction), and by a limited factor. It therefore takes
several rounds that agree to change the leader, however wild one of them is.
"""

from collections.abc import Callable

from qsyncd.estimate.belief import Belief, Wander, advanced, updated
from qsyncd.estimate.law import Law
from qsyncd.estimate.models import RESTLESS, Habits, Ladder

ROUND_LIMIT = 100.0
"""The most that one round can multiply the odds of one explanation against another."""

_FLOOR_MEMORY_ROUNDS = 300
_MOOT = 10.0
_CALM_BIAS = 1.03
"""Each round favours a steadier floor by this much, since the evidence for one comes slowly."""

# Weights: to start with, on joining later, on a restart, to be heard, and to change the floor's model.
_FIRST_WEIGHT = 0.05
_JOINING_WEIGHT = 2e-3
_RESTART_WEIGHT = 2e-4
_SENTRY_WEIGHT = 1e-3
_HOME_WEIGHT = 0.02
_AUDIBLE_WEIGHT = 0.02
_DECISIVE_WEIGHT = 0.8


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
        self.ladder = Ladder(habits)
        self._sentry = Member(belief, self.ladder.walk, habits.restless, 0.0)
        """Stands for a recent jump of the rate, of a size that takes a few rounds to show."""
        self._begin(belief)

    def _begin(self, belief: Belief) -> None:
        self.leader = Member(belief, self.ladder.walk, self.ladder.restless, 1.0)
        self._members = [self.leader]
        self._enlist(_FIRST_WEIGHT)

    def _enlist(self, weight: float) -> None:
        """Run the models around the best one. Those that are new start from the leader's belief."""
        known = {(m.wander, m.restless): m for m in self._members if m is not self._sentry}
        models = self.ladder.models(self.leader.wander)
        self._members = [known.get(model) or Member(self.leader.belief, *model, weight) for model in models]
        self._members.append(self._sentry)

    def advance(self, elapsed_s: float, typical_s: float | None) -> None:
        """Let time pass. Give the typical delay once a round, which is when the floor may move."""
        if typical_s is None:
            growths_s2 = [0.0] * len(RESTLESS)
        else:
            forgotten_s2 = self.leader.belief.ff / _FLOOR_MEMORY_ROUNDS
            growths_s2 = [forgotten_s2 + (level * typical_s) ** 2 for level in RESTLESS]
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
        `jump_sigma` is the size of jump that the sentry is to look for.
        """
        moot = rival_evidence > _MOOT * max(member.evidence for member in self._members)
        limit = 1.0 if moot else ROUND_LIMIT
        total = 0.0
        for member in self._members:
            member.weight *= min(max(member.evidence, 1 / limit), limit)
            member.weight *= _CALM_BIAS ** (self.ladder.restless - member.restless)
            member.evidence = 1.0
            total += member.weight
        if self._sentry.weight > total / 2:
            jumped, self._sentry.weight = self._sentry.belief, 0.0
            self.revise(lambda _: jumped)
        for member in self._members:
            member.weight /= total
        self._elect()
        self._restart_stragglers(jump_sigma)
        return total

    def _elect(self) -> None:
        ladder = self.ladder
        before = (ladder.walk, self.leader)
        best = max(self._members, key=_weight)
        if best.restless != ladder.restless and best.weight > _DECISIVE_WEIGHT:
            ladder.restless, self._members = best.restless, [best]
        peers = [m for m in self._members if m.restless == ladder.restless and m is not self._sentry]
        self.leader = max(peers, key=_weight)
        ladder.follow(self.leader.wander, self.leader.belief)
        if before != (ladder.walk, self.leader):
            for member in self._members:
                if member.restless != ladder.restless:
                    member.wander = self.leader.wander
            self._enlist(_JOINING_WEIGHT)

    def _restart_stragglers(self, jump_sigma: float) -> None:
        leader, sentry, home = self.leader, self._sentry, self.ladder.far_home
        if sentry.weight < _SENTRY_WEIGHT:
            sentry.belief = leader.belief._replace(rr=leader.belief.rr + jump_sigma * jump_sigma)
            sentry.wander, sentry.restless, sentry.weight = leader.wander, leader.restless, _SENTRY_WEIGHT
        for member in self._members:
            least = _HOME_WEIGHT if member.wander is home and member is not sentry else _RESTART_WEIGHT
            if member.weight < least / 4:
                member.belief, member.weight = leader.belief, least

    def loosen(self) -> None:
        """Assume much more wander than so far."""
        self.ladder.loosen()
        self._begin(self.leader.belief)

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
