"""The statistical model of one source: its path, and the oscillator filter that its legs update.

A filter that starts with the wrong idea of the noise takes long to recover. So during warm-up the legs
are kept, and filtered again from the start with what has been learned since.
"""

import math
from typing import NamedTuple

from qsyncd.estimate.bank import Sample
from qsyncd.estimate.distribution import IDLE, Distribution, Queue
from qsyncd.estimate.estimate import RateHint
from qsyncd.estimate.kalman import State, phase
from qsyncd.estimate.observation import INBOUND, REFCLOCK, Observation
from qsyncd.estimate.oscillator import OscillatorFilter
from qsyncd.estimate.path import Path
from qsyncd.estimate.startup import STARTING_LEGS, start
from qsyncd.estimate.tuning import TUNING
from qsyncd.measurement import SECOND_NS

_REPLAYS = 2
"""Better distributions give better residuals, which give better distributions; a third pass adds nothing."""


class Exchange(NamedTuple):
    """A measurement as the ensemble takes it. Its phases have the path's bias added."""

    raw_ns: int
    samples: list[Sample]
    state: State
    """Of the source's own filter, after it."""
    refitted_s: float
    """How far a new fit of the path has just moved what such legs say."""
    queued_s: float
    """Half of what the latest round trip exceeds the least by: how far the path may have moved `state`."""
    steady: bool
    """Whether a surprise in it could be the oscillator's doing."""


class SourceModel:
    """Made from the first measurements, each as its legs."""

    def __init__(self, history: list[list[Observation]], hint: RateHint | None) -> None:
        self._history: list[list[Observation]] | None = history
        """None once warm-up is over."""
        self._hint = hint
        self._refit_at = 0
        self.starting = True
        """Whether each new leg still brings a new start."""
        self._steady = True
        self._detour: Distribution | None = None
        self.oscillator: OscillatorFilter
        self._start(history)
        self._biases_s = self.path.bias.offset_s, self.path.skew_s
        """As of the latest exchange that went to the ensemble."""

    @property
    def phase_s(self) -> float:
        """The source's lead over the raw clock, as of the latest leg."""
        return self.oscillator.state.p + self.path.bias.offset_s

    def add(self, legs: list[Observation]) -> None:
        """Take the legs of one measurement."""
        self._filter(legs)
        if self._history is not None:
            self._history.append(legs)
            self._warm_up(self._history)
        elif self.path.detect_change(legs, self.oscillator.state.pp) or self.path.legs >= self._refit_at:
            self.path.refit()
            self._schedule_refit()

    def exchange(self, legs: list[Observation]) -> Exchange:
        """The legs that have just been added, by the latest fit of the path."""
        before, self._biases_s = self._biases_s, (self.path.bias.offset_s, self.path.skew_s)
        # A floor that moves with its route changes only the skew, and a drift of the phase only the bias.
        refitted_s = min(abs(new_s - old_s) for old_s, new_s in zip(before, self._biases_s, strict=True))
        samples = [self._sample(leg, self.path.bias.offset_s) for leg in legs]
        if self._detour:
            samples = [sample._replace(distribution=self._detour) for sample in samples]
        queued_s = max(self.path.round_trips.latest_s / 2 - self.path.delay_s, 0.0)
        state = self.oscillator.state._replace(p=self.phase_s)
        return Exchange(self.oscillator.raw_ns, samples, state, refitted_s, queued_s, self._steady)

    def _sample(self, leg: Observation, bias_s: float = 0.0) -> Sample:
        raw_ns, offset_s, way, precision_s, _ = leg
        direction, sign = self.path.directions[way], way or INBOUND  # an interrupt is never early
        distribution = direction.distribution
        # Both timestamps of an exchange may share one rounding error, so each counts for half.
        if distribution.jitter_s2 < (rounding_s2 := precision_s * precision_s * 2 / 3):
            distribution = distribution._replace(jitter_s2=rounding_s2)
        phase_s = offset_s + bias_s - way * self.path.round_trips.common_s - sign * direction.floor_s
        return Sample(raw_ns, phase_s, sign, distribution, direction.weight)

    def _filter(self, legs: list[Observation]) -> None:
        oscillator, round_trips, directions = self.oscillator, self.path.round_trips, self.path.directions
        for leg in legs:
            if leg.direction != REFCLOCK:
                phase_s = phase(oscillator.state, (oscillator.raw_ns - leg.raw_ns) / SECOND_NS)[0]
                round_trips.record(leg, phase_s, oscillator.state.r)
        samples = [self._sample(leg) for leg in legs]
        self._detour = self._both_late(samples)
        typical_s = min([direction.distribution.typical_s for direction in directions.values()])
        oscillator.advance(max(legs[0].raw_ns, legs[-1].raw_ns), typical_s)
        # After an unusual round trip, or on a route that may be a burst, a surprise is the path's doing.
        lasting = all(direction.lasting for direction in directions.values())
        self._steady = round_trips.usual and lasting and not self._detour
        for leg, sample in zip(legs, samples, strict=True):
            direction = directions[leg.direction]
            if self._detour:
                sample = sample._replace(distribution=self._detour)
            predicted_s, variance_s2 = oscillator.observe(sample, reweigh=self._steady)
            excess_s = sample.sign * (sample.phase_s - predicted_s)
            direction.record(leg.raw_ns, direction.floor_s + excess_s, variance_s2)
        oscillator.mix()

    def _both_late(self, samples: list[Sample]) -> Distribution | None:
        """If both legs are far too late, as on a longer route, return what to take them for.

        A filter would otherwise settle on the floor of one, and take the other for an outlier. Their mean
        is the better guess, to within their delay.
        """
        if len(samples) < 2:
            return None
        before, before_ns = self.oscillator.state, self.oscillator.raw_ns
        late_s = [
            s.sign * (s.phase_s - phase(before, (before_ns - s.raw_ns) / SECOND_NS)[0]) for s in samples
        ]
        mean_s, typical_s = sum(late_s) / 2, max(s.distribution.typical_s for s in samples)
        if mean_s < TUNING.detour_delays * typical_s or min(late_s) < mean_s * TUNING.detour_share:
            return None
        return Distribution(2 * mean_s**2, (Queue(1.0, IDLE),), mean_s)

    def _schedule_refit(self) -> None:
        state, legs, directions = self.oscillator.state, self.path.legs, self.path.directions.values()
        for direction in directions:
            direction.outlast(TUNING.window_memories * math.sqrt(state.pp / state.rr))
        self._refit_at = legs + min(
            legs, TUNING.refit_legs * min(direction.stride for direction in directions)
        )

    def _start(self, history: list[list[Observation]]) -> None:
        legs = [leg for group in history for leg in group]
        self._first, floor_s, scales_s = start(legs, self._hint)
        self.path = Path(floor_s, scales_s)
        self._replay(history)

    def _warm_up(self, history: list[list[Observation]]) -> None:
        count = sum(map(len, history))
        self.starting = count <= STARTING_LEGS
        if self.starting:
            self._start(history)
        elif count >= self._refit_at:
            for _ in range(_REPLAYS):
                self.path.refit()
                self._replay(history)
        self._refit_at = 1 << count.bit_length()
        if count >= TUNING.warm_up_legs:
            self._history = None
            self._schedule_refit()

    def _replay(self, history: list[list[Observation]]) -> None:
        self.oscillator = OscillatorFilter(self._first, history[0][0].raw_ns)
        self.path.clear()
        for legs in history:
            self._filter(legs)
