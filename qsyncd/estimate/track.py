"""One unbroken history of a source: hard bounds and a best guess, from the same legs."""

import math
from collections import deque

from qsyncd.estimate.envelope import Envelope
from qsyncd.estimate.estimate import Estimate, RateHint
from qsyncd.estimate.kalman import State
from qsyncd.estimate.model import Exchange, SourceModel
from qsyncd.estimate.observation import INBOUND, OUTBOUND, REFCLOCK, Observation
from qsyncd.estimate.polling import Forecast
from qsyncd.estimate.startup import STARTING_LEGS, enough
from qsyncd.estimate.tuning import TUNING
from qsyncd.estimate.wander import Wander
from qsyncd.measurement import SECOND_NS, Leg, Measurement

_NOISE_SIGMAS = 6.0
"""The bound allows for this much timestamp jitter, which Gaussian noise exceeds once in a billion legs."""
_LATENCY_MEANS = 12.0
"""A reference clock's timestamp may be this many mean delays late, as one in 160,000 is, and be no jump."""
_RECENT_NS = 3600 * SECOND_NS
"""After an hour, the history from before a jump says little that a new one would not."""


def directed(measurement: Measurement, *, refclock: bool) -> list[tuple[Leg, int]]:
    """The legs of a measurement, each with its direction."""
    outbound, inbound = measurement.outbound, measurement.inbound
    if refclock and outbound:
        return [(outbound, REFCLOCK)]
    return [(leg, direction) for leg, direction in ((outbound, OUTBOUND), (inbound, INBOUND)) if leg]


class Track:
    """Measurements that are consistent with each other, and what follows from them.

    Until their noise has been measured, timestamps are taken to be within `slack_s` of the truth.
    """

    def __init__(
        self, tolerance: float, hint: RateHint | None, slack_s: float, wander: Wander, *, refclock: bool
    ) -> None:
        self.wander = wander
        self.exchanges: deque[Exchange] | None = None
        """While it is a member of the ensemble: those that the ensemble has yet to take."""
        self.forecast: Forecast | None = None
        """The ensemble's, likewise."""
        self.model: SourceModel | None = None
        """None until there have been legs enough for an estimate."""
        self._first: list[list[Observation]] = []
        self._estimate: Estimate | None = None
        self._estimated: State | None = None
        """The state of the oscillator filter from which that was made."""
        self._hint = hint
        self._refclock = refclock
        self._tolerance = tolerance
        self._envelope = Envelope(tolerance)
        self._origin_ns: int | None = None
        self._raw_ns = self._interval_ns = 0
        self._slack_s = slack_s
        self._latency_s = 0.0
        self._root_distance_s = 0.0

    def add(self, measurement: Measurement) -> set[int]:
        """Take a measurement, or else return the directions in which it contradicts the history."""
        legs = self._observations(measurement)
        if refused := self._refused(legs):
            return refused
        self._root_distance_s = measurement.root_distance_s
        self._interval_ns = max(legs[0].raw_ns - self._raw_ns, legs[-1].raw_ns - self._raw_ns, 0)
        self._raw_ns += self._interval_ns
        if self.model:
            self.model.add(legs)
            if self.exchanges is not None:
                self.exchanges.append(self.model.exchange(legs))
        elif first := self._collect(legs):
            self.model = SourceModel(self._first, self._hint)
            self._envelope, legs = Envelope(self._tolerance), first  # again, with the measured noise
        if self.model:
            # Noise in the timestamps can make a leg seem to arrive before it left only if it exceeds the
            # path. The envelope allows for the declared precision by itself.
            path = self.model.path
            noise_s = max(path.jitter_s - measurement.precision_s, 0.0) * (1 + 4 / (path.legs + 1))
            self._slack_s = max(_NOISE_SIGMAS * noise_s - path.delay_s, 0.0)
        for leg in legs:
            self._narrow(leg)
        return set()

    def _narrow(self, leg: Observation) -> None:
        if not (self._refclock and self.model):
            self._envelope.narrow(leg, self._slack_s)
            return
        # A timestamp that was held up puts a floor under the time, but caps it only once its delay is added.
        usual_s, longest_s = self.model.path.latencies_s
        self._latency_s = _LATENCY_MEANS * longest_s
        lag_s = (self.model.oscillator.raw_ns - leg.raw_ns) / SECOND_NS
        late_s = self.model.phase_s - lag_s * self.model.oscillator.state.r - leg.offset_s
        self._envelope.narrow(leg, self._slack_s, max(late_s, 0.0) + _NOISE_SIGMAS * usual_s)

    def _collect(self, legs: list[Observation]) -> list[Observation] | None:
        """Keep the first legs, and return them all once they are enough to start from."""
        self._first.append(legs)
        if enough(first := [leg for group in self._first for leg in group]):
            return first
        alike = [group for group in self._first if group[0].direction == legs[0].direction]
        if len(alike) > STARTING_LEGS:
            self._first.remove(alike[0])
        return None

    @property
    def origin_ns(self) -> int:
        """What the model's phases are counted from."""
        return self._origin_ns or 0

    @property
    def starting(self) -> bool:
        return self.model is None or self.model.starting

    def admits(self, measurement: Measurement) -> bool:
        """Whether `add` would take it."""
        return not self._refused(self._observations(measurement))

    def is_apart_from(self, former: "Track") -> bool:
        """Whether an earlier history is still recent, and its bounds have not yet grown to meet these."""
        low_s, high_s = self._envelope.interval_s(self._raw_ns)
        former_low_s, former_high_s = former._envelope.interval_s(self._raw_ns)
        gap_s = (self.origin_ns - former.origin_ns) / SECOND_NS
        meet = low_s + gap_s <= former_high_s and high_s + gap_s >= former_low_s
        return not meet and self._raw_ns - former._raw_ns < _RECENT_NS

    def _refused(self, legs: list[Observation]) -> set[int]:
        return {
            leg.direction for leg in legs if not self._envelope.admits(leg, self._slack_s, self._latency_s)
        }

    def _observations(self, measurement: Measurement) -> list[Observation]:
        legs = directed(measurement, refclock=self._refclock)
        if self._origin_ns is None:
            self._raw_ns, self._origin_ns = legs[0][0].raw_ns, legs[0][0].reference_ns - legs[0][0].raw_ns
        origin_ns, errors_s = self._origin_ns, (measurement.precision_s, measurement.local_error_s)
        return [
            Observation(raw_ns, (reference_ns - raw_ns - origin_ns) / SECOND_NS, direction, *errors_s)
            for (raw_ns, reference_ns), direction in legs
        ]

    def shift(self, delta_ns: int) -> None:
        """Move the reference's timescale."""
        if self._origin_ns is not None:
            self._origin_ns, self._estimated = self._origin_ns + delta_ns, None

    def estimate(self) -> Estimate | None:
        """The estimate as of the oscillator filter's latest leg, once there are enough of them."""
        if self.model and self.model.oscillator.state is not self._estimated:
            self._estimated, self._estimate = self.model.oscillator.state, self._conclude(self.model)
        return self._estimate

    def _conclude(self, model: SourceModel) -> Estimate:
        oscillator = model.oscillator
        state, raw_ns = oscillator.state, oscillator.raw_ns
        bias_s2 = model.path.bias.variance_s2
        low_s, high_s = sorted(self._envelope.interval_s(raw_ns))
        phase_s = max(low_s, min(high_s, model.phase_s))
        slowest, fastest = self._envelope.rates()
        below, above = max(state.r - slowest, 0.0), max(fastest - state.r, 0.0)
        rate_sigma = math.sqrt(state.rr)
        horizon_s = TUNING.aging_memories * max(
            math.sqrt(state.pp) / rate_sigma, self._interval_ns / SECOND_NS
        )
        if state.a:
            horizon_s = min(horizon_s, min(below, above) / abs(state.a))
        base_ns = raw_ns + self.origin_ns
        return Estimate(
            raw_ns=raw_ns,
            reference_ns=base_ns + round(phase_s * SECOND_NS),
            rate=state.r,
            sigma_s=math.sqrt(state.pp + bias_s2),
            rate_sigma=rate_sigma,
            earliest_ns=base_ns + math.floor((low_s - self._root_distance_s) * SECOND_NS),
            latest_ns=base_ns + math.ceil((high_s + self._root_distance_s) * SECOND_NS),
            rate_below=below,
            rate_above=above,
            covariance_s=state.pr,
            wander_per_s=oscillator.wander_per_s,
            aging_per_s=state.a,
            horizon_s=horizon_s,
            path_distance_s=model.path.delay_s + self._root_distance_s,
            bias_s2=bias_s2,
        )
