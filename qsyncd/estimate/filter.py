"""Turn one source's measurements into an estimate of its time."""

import enum

from qsyncd.estimate.estimate import Estimate, RateHint
from qsyncd.estimate.polling import Forecast, PollAdapter
from qsyncd.estimate.track import Track, directed
from qsyncd.estimate.wander import Wander
from qsyncd.measurement import SECOND_NS, Leg, Measurement

_FIRST_SLACK_S = 20e-6
"""The noise allowed in timestamps before any is measured: that of software timestamps on a busy host."""
_GREATEST_SLACK_S = 0.5
"""It grows while the samples contradict each other, up to that of a GPS receiver's serial time."""
_LEAST_HINT_SIGMA = 0.2e-6
"""About what a crystal's rate moves by between a warm and a cool machine."""


class Verdict(enum.Enum):
    """What became of a measurement."""

    ACCEPTED = "accepted"
    SUSPECT = "suspect"
    """Irreconcilable with the history, and not used. A few more samples soon will settle it."""
    JUMPED = "jumped"
    """Several suspects agreed with each other, and have replaced the history. Or the source has gone
    back to the time from before its last jump, and the history of that time is in use again."""


def _loosened(hint: RateHint | None) -> RateHint | None:
    """A rate learned elsewhere is from another day, and another temperature."""
    return hint and RateHint(hint.rate, max(hint.sigma, _LEAST_HINT_SIGMA))


class SourceFilter:
    """The history of one source. `tolerance` is how far the oscillator's rate may move, as a fraction."""

    def __init__(self, tolerance: float, rate_hint: RateHint | None = None) -> None:
        self._tolerance = tolerance
        self._hint = _loosened(rate_hint)
        self._slack_s = _FIRST_SLACK_S
        self.wander = Wander()
        self.track = Track(tolerance, self._hint, self._slack_s, self.wander, refclock=True)
        self._successor: Track | None = None
        self._former: Track | None = None
        """The history from before the last jump, in case that was a glitch."""
        self._refclock = True
        self._poll_adapter = PollAdapter()
        self._precision_s = 0.0
        self._disputed: set[int] = set()
        self._estimate: Estimate | None = None
        self._outbound: Leg | None = None
        self._inbound: Leg | None = None

    def add(self, measurement: Measurement) -> Verdict:
        """Take a measurement, unless it contradicts the earlier ones."""
        self._outbound = measurement.outbound or self._outbound
        self._inbound = measurement.inbound or self._inbound
        self._precision_s = measurement.precision_s
        # A path whose delay is sometimes too short to measure is still a path.
        if self._refclock and measurement.outbound != measurement.inbound:
            self._refclock, self._successor, self._estimate = False, None, None
            self._former = None
            self.track = Track(self._tolerance, self._hint, self._slack_s, self.wander, refclock=False)
        directions = {direction for _, direction in directed(measurement, refclock=self._refclock)}
        if not directions:
            return Verdict.ACCEPTED
        # After a jump, legs in one direction are impossible but those in the other merely look late.
        if self._successor and not directions & self._disputed:
            return self._doubt(measurement)
        self._disputed = self.track.add(measurement)
        if self._disputed:
            return self._doubt(measurement)
        self._successor = self._estimate = None
        if self._former and not self.track.is_apart_from(self._former):
            self._former = None
        if self.track.model:
            self._slack_s = _FIRST_SLACK_S
        return Verdict.ACCEPTED

    def _doubt(self, measurement: Measurement) -> Verdict:
        known = self.estimate()
        if known is None:
            self.track = self._fresh_track(measurement, self._hint, noisier=True)
            return Verdict.SUSPECT
        # The latest legs in both directions must fit, as one alone may just be late.
        if self._former and self._former.admits(
            measurement._replace(outbound=self._outbound, inbound=self._inbound)
        ):
            self.track, self._former, self._successor, self._estimate = self._former, None, None, None
            self.track.add(measurement)
            return Verdict.JUMPED
        if self._successor is None or self._successor.add(measurement):
            hint = _loosened(RateHint(known.rate, known.rate_sigma))
            self._successor = self._fresh_track(measurement, hint, noisier=self._successor is not None)
        if not self._successor.model:
            return Verdict.SUSPECT
        self._former, self.track, self._successor, self._estimate = self.track, self._successor, None, None
        return Verdict.JUMPED

    def _fresh_track(self, first: Measurement, hint: RateHint | None, *, noisier: bool) -> Track:
        # Samples that keep contradicting each other have noisier timestamps than was allowed for.
        if noisier:
            self._slack_s = min(8 * self._slack_s, _GREATEST_SLACK_S)
        track = Track(self._tolerance, hint, self._slack_s, self.wander, refclock=self._refclock)
        track.add(first)
        return track

    def estimate(self) -> Estimate | None:
        """The estimate as of the last sample, or None until it is good enough to steer by."""
        if self._estimate is None:
            self._estimate = self.track.estimate()
        return self._estimate

    @property
    def delay_s(self) -> float | None:
        """The latest round trip."""
        out, back = self._outbound, self._inbound
        if out is None or back is None:
            return None
        rate = known.rate if (known := self.estimate()) else 0.0
        return ((back.raw_ns - out.raw_ns) * (1 + rate) - (back.reference_ns - out.reference_ns)) / SECOND_NS

    def shift(self, delta_ns: int) -> None:
        """Move the reference's timescale, as a leap second does."""
        for track in filter(None, (self.track, self._successor, self._former)):
            track.shift(delta_ns)
        self._outbound, self._inbound = (
            leg and Leg(leg.raw_ns, leg.reference_ns + delta_ns) for leg in (self._outbound, self._inbound)
        )
        self._estimate = None

    def poll_advice(self, interval_s: float) -> int:
        """Whether to poll faster (-1), slower (+1) or as now (0)."""
        if (model := self.track.model) is None:
            return -1
        state = model.oscillator.state  # the bias is left out, as samples hardly lessen it
        sigma_s = Forecast(state.pp, state.pr, state.rr, model.oscillator.wander_per_s).sigma_s(interval_s)
        round_trip_s = self.delay_s or 0.0
        least_noise_s = max(self._precision_s, 0.0 if round_trip_s else model.path.jitter_s, 1e-9)
        if shared := self.track.forecast:
            # Following a server's wander is worth no packet: to the oscillator, that is noise.
            sigma_s = min(sigma_s, shared.sigma_s(interval_s))
            least_noise_s = max(least_noise_s, self.wander.rate_sigma * interval_s)
        return self._poll_adapter.advice(sigma_s, round_trip_s, least_noise_s)
