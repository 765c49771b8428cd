"""The best guess at one source's time: the bank, its challengers and the path's laws, in step."""

from functools import partial

from qsyncd.estimate.bank import Bank, Summary
from qsyncd.estimate.belief import Belief, excess, rebased, with_moved_floor
from qsyncd.estimate.challengers import Challenger, Challengers
from qsyncd.estimate.delays import Delays
from qsyncd.estimate.detour import Detour
from qsyncd.estimate.observation import Observation
from qsyncd.measurement import SECOND_NS

_LONGEST_ROUND_LEGS = 64
_FIRST_REFIT_ROUNDS = 16
_REFIT_ROUNDS = 256


class Inference:
    """Follows one source from a belief as of `raw_ns`."""

    def __init__(self, belief: Belief, raw_ns: int, delays: Delays) -> None:
        self.raw_ns = raw_ns
        self.delays = delays
        self.rounds = 0
        self.calm_rounds = 0
        """Rounds since the route or the rate last changed."""
        self.round_s = 0.0
        """How long the last round took."""
        self.refitting = False
        """Whether to refit the laws from time to time. While the history is replayed, the replay does."""
        self._bank = Bank(belief)
        self._challengers = Challengers()
        self._detour = Detour()
        self._round: list[int] = []
        self._round_ns = raw_ns

    @property
    def belief(self) -> Belief:
        """The belief that has predicted best."""
        return self._bank.leader.belief

    def summary(self) -> Summary:
        """The best guess as of `raw_ns`."""
        return self._bank.summary(self._detour.share, self._detour.floor_s)

    def add(self, legs: list[Observation]) -> None:
        """Take the legs of one measurement."""
        raw_ns = max(legs[0].raw_ns, legs[-1].raw_ns)
        if raw_ns > self.raw_ns:
            elapsed_s = (raw_ns - self.raw_ns) / SECOND_NS
            self.raw_ns = raw_ns
            direction = legs[0].direction
            moving = direction and not self._round
            self._bank.advance(elapsed_s, self.delays.usual(direction).typical_s if moving else None)
            self._challengers.advance(elapsed_s, self._bank.leader.wander)
            self._detour.advance(elapsed_s, self._bank.leader.wander)
        for leg in legs:
            self._observe(leg)
            self._round.append(leg.direction)
            if self._round[0] * leg.direction <= 0 or len(self._round) >= _LONGEST_ROUND_LEGS:
                self._close_round()

    def _observe(self, leg: Observation) -> None:
        raw_ns, offset_s, direction, precision_s = leg
        lag_s = (self.raw_ns - raw_ns) / SECOND_NS
        usual = self.delays.usual(direction, precision_s)
        residual = excess(self.belief, offset_s, direction, lag_s)
        round_s = (self.raw_ns - self._round_ns) / SECOND_NS
        self._challengers.provoke(self.belief, direction, residual, usual, round_s)
        par = self._bank.observe(offset_s, direction, lag_s, self.delays.present(direction, usual))
        self._challengers.observe(offset_s, direction, lag_s, usual, par)
        self.delays.record(direction, usual, residual)
        if detached := self.delays.detach(direction):
            moved = with_moved_floor(self.belief, direction, *detached)
            self._restart(self._detour.reroute(self.belief, moved))

    def _close_round(self) -> None:
        self.rounds += 1
        self.calm_rounds += 1
        self.round_s = (self.raw_ns - self._round_ns) / SECOND_NS
        self._round, self._round_ns = [], self.raw_ns
        if winner := self._challengers.close_round(self._bank.close_round()):
            self._adopt(winner)
        rounds = self.calm_rounds
        due = rounds % _REFIT_ROUNDS == 0 or rounds.bit_count() == 1
        if self.refitting and due and rounds >= _FIRST_REFIT_ROUNDS:
            for direction, rise_s in self.delays.refit().items():
                self._bank.revise(
                    partial(with_moved_floor, direction=direction, rise_s=rise_s, doubt_s=rise_s)
                )
            self._challengers = Challengers()
        self._detour.review(self.belief)

    def _adopt(self, winner: Challenger) -> None:
        rerouted = winner is self._challengers.route
        self.delays.upset(winner.rounds)
        self._restart(self._detour.reroute(winner.undisturbed, winner.belief) if rerouted else winner.belief)
        if not rerouted:
            self._detour.anchor = None

    def _restart(self, belief: Belief) -> None:
        self._bank.revise(lambda _: belief)
        self._challengers = Challengers()
        self._detour.review(belief)
        self.calm_rounds = 0

    def rebase(self, delta_s: float) -> bool:
        """Count the phase from `delta_s` further on, unless a change is being weighed. Say if it was done."""
        if self._challengers.alive() or self._detour.anchor:
            return False
        self._bank.revise(partial(rebased, delta_s=delta_s))
        return True
