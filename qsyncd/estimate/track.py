"""One unbroken history of a source: hard bounds and a best guess, from the same legs."""

import math

from qsyncd.estimate.delays import Delays
from qsyncd.estimate.envelope import Envelope
from qsyncd.estimate.estimate import Estimate, RateHint
from qsyncd.estimate.inference import Inference
from qsyncd.estimate.observation import INBOUND, OUTBOUND, PATHLESS, Observation
from qsyncd.estimate.startup import start
from qsyncd.measurement import SECOND_NS, Leg, Measurement

_INFANCY_LEGS = 16
"""Until this many legs, each measurement restarts the filter from the first."""
_YOUTH_LEGS = 256
"""Until this many, each doubling of the history refilters it with what has been learned since."""
_NOISE_SIGMAS = 6.0
_REBASE_S = 64.0
_DRIFT_MEMORIES = 4.0


def directed(measurement: Measurement) -> list[tuple[Leg, int]]:
    """The legs of a measurement, each with its direction."""
    outbound, inbound = measurement.outbound, measurement.inbound
    if outbound and outbound == inbound:
        return [(outbound, PATHLESS)]
    return [(leg, direction) for leg, direction in ((outbound, OUTBOUND), (inbound, INBOUND)) if leg]


def _enough(legs: list[Observation]) -> bool:
    """Three exchanges are the fewest in which a wrong one shows."""
    directions = [leg.direction for leg in legs]
    each_way = min(directions.count(OUTBOUND), directions.count(INBOUND))
    return directions.count(PATHLESS) >= 4 or (each_way >= 2 and len(legs) >= 6)


class Track:
    """Measurements that are consistent with each other, and what follows from them.

    Until their noise has been measured, stamps are taken to be within `slack_s` of the truth.
    """

    def __init__(self, tolerance: float, hint: RateHint | None, slack_s: float) -> None:
        self.inference: Inference | None = None
        self._tolerance = tolerance
        self._hint = hint
        self._envelope = Envelope(tolerance)
        self._origin_ns: int | None = None
        self._youth: list[list[Observation]] | None = []
        self._replay_at = 0
        self._slack_s = slack_s
        self._root_distance_s = 0.0

    def add(self, measurement: Measurement) -> set[int]:
        """Take a measurement, or else return the directions in which it contradicts the history."""
        legs = self._observations(measurement)
        if refused := {leg.direction for leg in legs if not self._envelope.admits(leg, self._slack_s)}:
            return refused
        self._root_distance_s = measurement.root_distance_s
        for leg in legs:
            self._envelope.narrow(leg, self._slack_s)
        if self._youth is not None and (history := self._remember(self._youth, legs)):
            self._replay(self._youth, history)
        elif self.inference:
            self.inference.add(legs)
            self._measure_slack(self.inference, legs[0].direction)
            self._keep_small(self.inference)
        return set()

    def _observations(self, measurement: Measurement) -> list[Observation]:
        legs = directed(measurement)
        if self._origin_ns is None:
            self._origin_ns = legs[0][0].reference_ns - legs[0][0].raw_ns
        origin_ns, precision_s = self._origin_ns, measurement.precision_s
        return [
            Observation(raw_ns, (reference_ns - raw_ns - origin_ns) / SECOND_NS, direction, precision_s)
            for (raw_ns, reference_ns), direction in legs
        ]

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
        direction = history[0].direction
        if self.inference is None or len(history) <= _INFANCY_LEGS:
            inference = Inference(belief, history[0].raw_ns, Delays(scale_s, pathless=direction == PATHLESS))
            for legs in youth:
                inference.add(legs)
        else:
            inference = self.inference
            # Better laws give better residuals, which give better laws.
            for _ in range(2):
                inference.delays.refit()
                inference.delays.forget()
                inference = Inference(belief, history[0].raw_ns, inference.delays)
                for legs in youth:
                    inference.add(legs)
        self.inference = inference
        self._measure_slack(inference, direction)
        self._envelope = Envelope(self._tolerance)
        for leg in history:
            if self._envelope.admits(leg, self._slack_s):
                self._envelope.narrow(leg, self._slack_s)
        self._replay_at = 0 if len(history) < _INFANCY_LEGS else 1 << len(history).bit_length()
        if self._replay_at > _YOUTH_LEGS:
            self._youth, inference.refitting = None, True

    def _measure_slack(self, inference: Inference, direction: int) -> None:
        # Noise in the stamps can make a leg seem to arrive before it left only if it exceeds the path.
        noise_s = math.sqrt(inference.delays.usual(direction).blur_s2) * (1 + 8 / (inference.rounds + 1))
        self._slack_s = max(_NOISE_SIGMAS * noise_s - inference.belief.f, 0.0)

    def _keep_small(self, inference: Inference) -> None:
        """Move whole seconds of phase into the integer origin, or floats would lose the nanoseconds."""
        whole_s = round(inference.belief.p)
        if self._youth is None and abs(whole_s) > _REBASE_S and inference.rebase(whole_s):
            self._envelope.rebase(whole_s)
            self.shift(whole_s * SECOND_NS)

    def shift(self, delta_ns: int) -> None:
        """Move the reference's timescale."""
        if self._origin_ns is not None:
            self._origin_ns += delta_ns

    def estimate(self) -> Estimate | None:
        """The estimate as of the latest leg, once there are enough of them."""
        if self.inference is None or self._origin_ns is None:
            return None
        raw_ns = self.inference.raw_ns
        best = self.inference.summary()
        low_s, high_s = self._envelope.interval_s(raw_ns)
        slowest, fastest = self._envelope.rates()
        below, above = max(best.rate - slowest, 0.0), max(fastest - best.rate, 0.0)
        sigma_s, rate_sigma = math.sqrt(best.phase_variance_s2), math.sqrt(best.rate_variance)
        # A drift is trusted for about as long as it took to measure, and never out of the bounds.
        horizon_s = _DRIFT_MEMORIES * max(sigma_s / rate_sigma, self.inference.round_s)
        if best.drift_per_s:
            horizon_s = min(horizon_s, min(below, above) / abs(best.drift_per_s))
        base_ns = raw_ns + self._origin_ns
        return Estimate(
            raw_ns=raw_ns,
            reference_ns=base_ns + round(best.phase_s * SECOND_NS),
            rate=best.rate,
            sigma_s=sigma_s,
            rate_sigma=rate_sigma,
            earliest_ns=base_ns + math.floor((min(low_s, best.phase_s) - self._root_distance_s) * SECOND_NS),
            latest_ns=base_ns + math.ceil((max(high_s, best.phase_s) + self._root_distance_s) * SECOND_NS),
            earliest_drift=below,
            latest_drift=above,
            covariance_s=best.covariance_s,
            wander_per_s=best.wander_per_s,
            drift_per_s=best.drift_per_s,
            horizon_s=horizon_s,
            distance_s=max(self.inference.belief.f, 0.0) + self._root_distance_s,
        )
