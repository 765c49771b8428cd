"""The statistical model of one source: its path, and the oscillator filter that its legs update.

A filter that starts with the wrong idea of the noise takes long to recover. So during warm-up the legs
are kept, and filtered again from the start with what has been learned since.
"""

import math

from qsyncd.estimate.estimate import RateHint
from qsyncd.estimate.kalman import phase
from qsyncd.estimate.observation import INBOUND, REFCLOCK, Observation
from qsyncd.estimate.oscillator import OscillatorFilter, Sample
from qsyncd.estimate.path import Path
from qsyncd.estimate.startup import STARTING_LEGS, start
from qsyncd.measurement import SECOND_NS

_WARM_UP_LEGS = 128
"""Warm-up ends here, where another replay would no longer change the result."""
_REPLAYS = 2
"""Better distributions give better residuals, which give better distributions; a third pass adds nothing."""
_SETTLED_LEGS = 24
"""Each way. A source's floors are then known well enough for it to update a filter that others rely on."""
_REFIT_LEGS = 256
"""The fits come at each doubling of a route's legs, and then whenever a third of the window is new."""
_WINDOW_MEMORIES = 8.0
"""The window outlasts the oscillator filter's memory by this, or the floors would absorb an error of rate."""


class SourceModel:
    """Made from the first measurements, each as its legs."""

    def __init__(self, history: list[list[Observation]], hint: RateHint | None) -> None:
        self._history: list[list[Observation]] | None = history
        """None once warm-up is over."""
        self._hint = hint
        self._base_s = 0.0
        """What the legs' offsets exceed the phase of a shared filter by."""
        self._refit_at = 0
        self.oscillator: OscillatorFilter
        self._start(history)

    @property
    def settled(self) -> bool:
        return self._history is None or self.path.legs >= _SETTLED_LEGS

    @property
    def phase_s(self) -> float:
        """The source's lead over the raw clock, as of the oscillator filter's latest leg."""
        return self.oscillator.state.p + self._base_s + self.path.bias.offset_s

    def add(self, legs: list[Observation]) -> None:
        """Take the legs of one measurement."""
        self._filter(legs)
        if self._history is not None:
            self._history.append(legs)
            self._warm_up(self._history)
            return
        if self.path.detect_change(legs, self.oscillator.state.pp) or self.path.legs >= self._refit_at:
            self.path.refit()
            self._schedule_refit()

    def join(self, oscillator: OscillatorFilter) -> None:
        """Update this filter from now on. It may count the phase from another origin."""
        lag_s = (oscillator.raw_ns - self.oscillator.raw_ns) / SECOND_NS
        self._base_s += self.oscillator.state.p - phase(oscillator.state, lag_s)[0]
        self.oscillator = oscillator
        if self._history is not None:
            self._history = None
            self._schedule_refit()

    def leave(self) -> None:
        """Go on with a copy of the shared filter."""
        self.oscillator = self.oscillator.copy()

    def _filter(self, legs: list[Observation]) -> None:
        oscillator, round_trips = self.oscillator, self.path.round_trips
        for leg in legs:
            if leg.direction != REFCLOCK:
                phase_s = phase(oscillator.state, (oscillator.raw_ns - leg.raw_ns) / SECOND_NS)[0]
                round_trips.record(leg, phase_s + self._base_s, oscillator.state.r)
        oscillator.advance(max(legs[0].raw_ns, legs[-1].raw_ns))
        # After an unusual round trip, or on a route that may be a burst, a surprise is the path's doing.
        steady = round_trips.usual and all(direction.lasting for direction in self.path.directions.values())
        for raw_ns, offset_s, way, precision_s, _ in legs:
            direction, sign = self.path.directions[way], way or INBOUND  # an interrupt is never early
            distribution, offset_s = (
                direction.distribution,
                offset_s - self._base_s - way * round_trips.common_s,
            )
            # Both timestamps of an exchange may share one rounding error, so each counts for half.
            if distribution.jitter_s2 < (rounding_s2 := precision_s * precision_s * 2 / 3):
                distribution = distribution._replace(jitter_s2=rounding_s2)
            sample = Sample(raw_ns, offset_s - sign * direction.floor_s, sign, distribution, direction.weight)
            predicted_s, variance_s2 = oscillator.observe(sample, reweigh=steady)
            direction.record(raw_ns, sign * (offset_s - predicted_s), variance_s2)
        oscillator.mix()

    def _schedule_refit(self) -> None:
        state, legs, directions = self.oscillator.state, self.path.legs, self.path.directions.values()
        for direction in directions:
            direction.outlast(_WINDOW_MEMORIES * math.sqrt(state.pp / state.rr))
        self._refit_at = legs + min(legs, _REFIT_LEGS * min(direction.stride for direction in directions))

    def _start(self, history: list[list[Observation]]) -> None:
        legs = [leg for group in history for leg in group]
        self._first, floor_s, scales_s = start(legs, self._hint)
        self.path = Path(floor_s, scales_s)
        self._replay(history)

    def _warm_up(self, history: list[list[Observation]]) -> None:
        count = sum(map(len, history))
        if count <= STARTING_LEGS:
            self._start(history)
        elif count >= self._refit_at:
            for _ in range(_REPLAYS):
                self.path.refit()
                self._replay(history)
        self._refit_at = 1 << count.bit_length()
        if count >= _WARM_UP_LEGS:
            self._history = None
            self._schedule_refit()

    def _replay(self, history: list[list[Observation]]) -> None:
        self.oscillator = OscillatorFilter(self._first, history[0][0].raw_ns)
        self.path.clear()
        for legs in history:
            self._filter(legs)
