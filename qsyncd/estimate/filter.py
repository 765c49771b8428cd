"""Turn one source's measurements into an estimate of its time."""

import enum
import math

from qsyncd.estimate.estimate import Estimate, RateHint
from qsyncd.measurement import SECOND_NS, Leg, Measurement

MAX_RATE = 0.1


class Verdict(enum.Enum):
    """What became of a measurement."""

    ACCEPTED = "accepted"
    SUSPECT = "suspect"
    """Irreconcilable with the history, and not used. A few more samples soon will settle it."""
    JUMPED = "jumped"
    """Several suspects agreed with each other, and have replaced the history."""


class _Track:
    """A two-state Kalman filter over round trips."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.count = 0
        self.raw_ns = self.origin_ns = 0
        self.phase = self.rate = self.pp = self.pr = 0.0
        self.rr = MAX_RATE**2
        self.least_delay = math.inf
        self.jitter = self.low = self.high = 0.0
        self.rates = (-MAX_RATE, MAX_RATE)
        self.anchor = (0, 0.0, 0.0)

    def add(self, out: Leg, back: Leg, precision_s: float) -> bool:
        if not self.count:
            self.raw_ns, self.origin_ns = back.raw_ns, back.reference_ns - back.raw_ns
        raw_ns = max(out.raw_ns, back.raw_ns)
        high, low = (
            (leg.reference_ns - leg.raw_ns - self.origin_ns + self.rate * (raw_ns - leg.raw_ns)) / SECOND_NS
            for leg in (out, back)
        )
        offset, delay = (high + low) / 2, abs(high - low)
        dt = (raw_ns - self.raw_ns) / SECOND_NS
        reach = delay / 2 + precision_s + (1e-4 if out == back else 0.0)
        low, high = offset - reach, offset + reach
        if self.count and (low > self.high + dt * self.rates[1] or high < self.low + dt * self.rates[0]):
            return False
        self.least_delay = min(self.least_delay * 1.001, delay)
        self.jitter += (delay - self.least_delay - self.jitter) / min(self.count + 1, 32)
        noise = ((delay - self.least_delay) ** 2 + self.jitter**2) / 12 + precision_s**2 + 1e-14
        self._update(dt, offset, noise + (reach / (1 + self.count) ** 2) ** 2)
        age = (raw_ns - self.anchor[0]) / SECOND_NS
        if not self.count:
            self.anchor = (raw_ns, low, high)
        elif age > 0:
            rates = ((low - self.anchor[2]) / age, (high - self.anchor[1]) / age)
            self.rates = (rates[0] - self.tolerance, rates[1] + self.tolerance)
        self.raw_ns, self.low, self.high = raw_ns, low, high
        self.count += 1
        return True

    def _update(self, dt: float, offset: float, noise: float) -> None:
        if not self.count:
            self.phase, self.pp = offset, noise
            return
        wander = 1e-17 * abs(dt)
        self.phase += self.rate * dt
        pp = self.pp + dt * (2 * self.pr + dt * (self.rr + wander / 3))
        pr = self.pr + dt * (self.rr + wander / 2)
        total = pp + noise
        innovation = offset - self.phase
        self.phase += pp / total * innovation
        self.rate += pr / total * innovation
        self.pp, self.pr = pp * noise / total, pr * noise / total
        self.rr = max(self.rr + wander - pr * pr / total, 1e-24)


class SourceFilter:
    """The history of one source. `tolerance` is how far the oscillator's rate may move, as a fraction."""

    def __init__(self, tolerance: float, rate_hint: RateHint | None = None) -> None:
        self.delay_s: float | None = None
        self._track = _Track(tolerance)
        self._rival = _Track(tolerance)
        self._outbound: Leg | None = None
        self._inbound: Leg | None = None
        self._root_distance_s = 0.0

    def add(self, measurement: Measurement) -> Verdict:
        """Take a measurement, unless it contradicts the earlier ones."""
        out = self._outbound = measurement.outbound or self._outbound
        back = self._inbound = measurement.inbound or self._inbound
        if out is None or back is None or measurement.outbound is None:
            return Verdict.ACCEPTED
        self._root_distance_s = measurement.root_distance_s
        self.delay_s = (back.raw_ns - out.raw_ns - back.reference_ns + out.reference_ns) / SECOND_NS
        if self._track.add(out, back, measurement.precision_s):
            self._rival = _Track(self._track.tolerance)
            return Verdict.ACCEPTED
        if not self._rival.add(out, back, measurement.precision_s):
            self._rival = _Track(self._track.tolerance)
        if self._rival.count < 3:
            return Verdict.SUSPECT
        self._track, self._rival = self._rival, _Track(self._track.tolerance)
        return Verdict.JUMPED

    def estimate(self) -> Estimate | None:
        """The estimate as of the last sample, or None until it is good enough to steer by."""
        track = self._track
        if track.count < 3:
            return None
        base_ns = track.raw_ns + track.origin_ns
        return Estimate(
            track.raw_ns,
            base_ns + round(track.phase * SECOND_NS),
            track.rate,
            math.sqrt(track.pp),
            math.sqrt(track.rr),
            base_ns + math.floor((min(track.low, track.phase) - self._root_distance_s) * SECOND_NS),
            base_ns + math.ceil((max(track.high, track.phase) + self._root_distance_s) * SECOND_NS),
            max(track.rate - track.rates[0], 0.0),
            max(track.rates[1] - track.rate, 0.0),
            track.pr,
            1e-17,
        )

    def shift(self, delta_ns: int) -> None:
        """Move the reference's timescale, as a leap second does."""
        self._track.origin_ns += delta_ns
        self._rival.origin_ns += delta_ns
        self._outbound = self._inbound = None

    def poll_advice(self, interval_s: float) -> int:
        """Whether to poll faster (-1), slower (+1) or as now (0)."""
        return 0
