"""The best guess at one source's time over one route: the bank, its challengers and the laws, in step."""

from functools import partial

from qsyncd.estimate.bank import Bank
from qsyncd.estimate.belief import Belief, excess, with_moved_floor
from qsyncd.estimate.challengers import Challengers
from qsyncd.estimate.delays import Delays
from qsyncd.estimate.models import Habits
from qsyncd.estimate.observation import Observation
from qsyncd.measurement import SECOND_NS

_LONGEST_ROUND_LEGS = 64
_REFIT_ROUNDS = 256
_SETTLED_ROUNDS = 12
"""Before this, a surprise is likelier to come from a poor law than from a new route."""
_JUMP = 0.3
"""In typical delays a round."""
_RESTIVE_ROUNDS = 16
"""Jumps of the rate that come closer together than this are really wander."""


class Inference:
    """Follows one source from a belief as of `raw_ns`, until the route changes."""

    def __init__(self, belief: Belief, raw_ns: int, delays: Delays, habits: Habits) -> None:
        self.raw_ns = raw_ns
        self.delays = delays
        self.bank = Bank(belief, habits)
        self.rounds = 0
        self.calm_rounds = 0
        """Rounds since the rate last jumped."""
        self.round_s = 0.0
        """How long the last round took."""
        self._challengers = Challengers()
        self._round: list[int] = []
        self._round_ns = raw_ns

    def add(self, legs: list[Observation]) -> Belief | None:
        """Take the legs of one measurement. If the route has changed, return the belief without it."""
        self._advance(max(legs[0].raw_ns, legs[-1].raw_ns), legs[0].direction)
        departed = None
        for leg in legs:
            self._observe(leg)
            if self.rounds >= _SETTLED_ROUNDS and self.delays.detached(leg.direction):
                departed = self.bank.leader.belief
            self._round.append(leg.direction)
            if self._round[0] * leg.direction <= 0 or len(self._round) >= _LONGEST_ROUND_LEGS:
                departed = self._close_round() or departed
        return departed

    def _advance(self, raw_ns: int, direction: int) -> None:
        if raw_ns > self.raw_ns:
            elapsed_s = (raw_ns - self.raw_ns) / SECOND_NS
            self.raw_ns = raw_ns
            opening = direction and not self._round
            self.bank.advance(elapsed_s, self.delays.usual(direction).typical_s if opening else None)
            self._challengers.advance(elapsed_s, self.bank.leader.wander)

    def _observe(self, leg: Observation) -> None:
        raw_ns, offset_s, direction, precision_s = leg
        lag_s = (self.raw_ns - raw_ns) / SECOND_NS
        usual = self.delays.usual(direction, precision_s)
        leader = self.bank.leader.belief
        residual = excess(leader, offset_s, direction, lag_s)
        round_s = (self.raw_ns - self._round_ns) / SECOND_NS
        self._challengers.provoke(leader, direction, residual, usual, round_s)
        if self.rounds < _SETTLED_ROUNDS:
            self._challengers.route = None
        par = self.bank.observe(offset_s, direction, lag_s, self.delays.present(direction, usual))
        self._challengers.observe(offset_s, direction, lag_s, usual, par)
        self.delays.record(direction, usual, residual)

    def _close_round(self) -> Belief | None:
        self.rounds += 1
        self.calm_rounds += 1
        self.round_s = (self.raw_ns - self._round_ns) / SECOND_NS
        self._round, self._round_ns = [], self.raw_ns
        route = self._challengers.route
        par = self.bank.close_round(route.evidence if route else 0.0, self.jump_sigma())
        if winner := self._challengers.close_round(par):
            rerouted = winner is route
            if not rerouted and self.calm_rounds < min(_RESTIVE_ROUNDS, self.rounds):
                self.bank.loosen()
            self.bank.revise(lambda _: winner.belief)
            self.delays.forget(winner.rounds)
            self._challengers, self.calm_rounds = Challengers(), 0
            return winner.undisturbed if rerouted else None
        if self.rounds % _REFIT_ROUNDS == 0:
            self.refit()
        return None

    def jump_sigma(self) -> float:
        """The size of a jump of the rate that would take a few rounds to show."""
        return _JUMP * self.delays.typical_s() / self.round_s if self.round_s else 0.0

    def refit(self) -> None:
        """Fit the laws afresh, and move the floors to match."""
        for direction, rise_s in self.delays.refit().items():
            self.bank.revise(partial(with_moved_floor, direction=direction, rise_s=rise_s, doubt_s=rise_s))
        self._challengers = Challengers()

    def rebase(self, delta_s: float) -> None:
        """Count the phase from `delta_s` further on."""

        def rebased(belief: Belief) -> Belief:
            return belief._replace(p=belief.p - delta_s)

        self.bank.revise(rebased)
        for challenger in self._challengers.alive():
            challenger.belief, challenger.undisturbed = (
                rebased(challenger.belief),
                rebased(challenger.undisturbed),
            )
