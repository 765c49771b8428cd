"""Learn one route from nothing.

A filter that starts with the wrong idea of the noise takes long to live it down. So the first legs
are kept, and filtered again from the start with what has been learned since.
"""

from qsyncd.estimate.belief import Belief
from qsyncd.estimate.delays import Delays
from qsyncd.estimate.estimate import RateHint
from qsyncd.estimate.inference import Inference
from qsyncd.estimate.models import Habits
from qsyncd.estimate.observation import INBOUND, OUTBOUND, PATHLESS, Observation
from qsyncd.estimate.startup import start

_INFANCY_LEGS = 16
"""Until this many legs, every measurement is followed by a replay. After it, every doubling is."""
_YOUTH_LEGS = 128
_GROWING_ROUNDS = 200


def _enough(legs: list[Observation]) -> bool:
    """Three exchanges are the fewest in which a wrong one shows."""
    directions = [leg.direction for leg in legs]
    each_way = min(directions.count(OUTBOUND), directions.count(INBOUND))
    return directions.count(PATHLESS) >= 4 or (each_way >= 2 and len(legs) >= 6)


class Route:
    """The legs that came over one route, and the inference from them once there are enough."""

    def __init__(self, hint: RateHint | None, habits: Habits) -> None:
        self.inference: Inference | None = None
        self.youth: list[list[Observation]] | None = []
        """Every measurement so far, or None once replays are over."""
        self._hint = hint
        self._habits = habits
        self._replay_at = 0

    def add(self, legs: list[Observation]) -> Belief | None:
        """Take the legs of one measurement. If the route has changed, return the belief without it."""
        if self.youth is not None and (history := self._remember(self.youth, legs)):
            self._replay(self.youth, history)
        elif self.inference:
            departed = self.inference.add(legs)
            rounds = self.inference.rounds
            # The laws go on being fitted at each doubling, until the regular fits take over.
            if self.youth is None and rounds >= self._replay_at and rounds < _GROWING_ROUNDS:
                self._replay_at = 2 * rounds
                self.inference.refit()
            return departed
        return None

    def _remember(self, youth: list[list[Observation]], legs: list[Observation]) -> list[Observation] | None:
        """Keep the legs, and return the whole history if it is time to replay it."""
        youth.append(legs)
        history = [leg for group in youth for leg in group]
        if self.inference or _enough(history):
            return history if len(history) >= self._replay_at else None
        alike = [group for group in youth if group[0].direction == legs[0].direction]
        if len(alike) > _INFANCY_LEGS:
            youth.remove(alike[0])
        return None

    def _replay(self, youth: list[list[Observation]], history: list[Observation]) -> None:
        belief, scale_s = start(history, self._hint)

        def replayed(delays: Delays) -> Inference:
            inference = Inference(belief, history[0].raw_ns, delays, self._habits)
            for legs in youth:
                inference.add(legs)
            return inference

        if self.inference is None or len(history) <= _INFANCY_LEGS:
            self.inference = replayed(Delays(scale_s, pathless=history[0].direction == PATHLESS))
        else:
            # Better laws give better residuals, which give better laws.
            for _ in range(2):
                self._habits = self.inference.bank.ladder.habits
                self.inference.delays.refit()
                self.inference.delays.forget()
                self.inference = replayed(self.inference.delays)
        self._replay_at = 0 if len(history) < _INFANCY_LEGS else 1 << len(history).bit_length()
        if self._replay_at > _YOUTH_LEGS:
            self.youth, self._replay_at = None, max(2 * self.inference.rounds, _INFANCY_LEGS)
