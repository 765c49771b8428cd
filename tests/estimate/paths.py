"""A source on a modelled path and oscillator, feeding a filter directly."""

import math
from random import Random

from qsyncd.estimate.filter import SourceFilter
from qsyncd.measurement import Leg, Measurement

EPOCH_NS = 1_800_000_000 * 10**9
TOLERANCE = 15e-6


def queue(floor_s=100e-6, mean_s=100e-6):
    return lambda random: floor_s + random.expovariate(1 / mean_s)


def gaussian(mean_s, sigma_s):
    return lambda random: random.gauss(mean_s, sigma_s)


class Path:
    """Change any attribute between calls of `run`. `up` and `down` draw delays."""

    def __init__(self, seed=1, *, up=None, down=None, poll_s=16.0, drift=37e-6, wander=1e-9, hint=None):
        self.random = Random(seed)
        self.filter = SourceFilter(TOLERANCE, hint)
        self.up = up or queue()
        self.down = down or self.up
        self.poll_s, self.drift, self.wander = poll_s, drift, wander
        self.offset_s = 0.0
        """How far the source's clock is ahead of where it started."""
        self.now_s = self._raw_s = 0.0
        self.verdicts = []

    def raw_ns(self, later_s=0.0):
        return round((self._raw_s + later_s * (1 + self.drift)) * 1e9)

    def reference_ns(self, later_s=0.0):
        return EPOCH_NS + round((self.now_s + later_s + self.offset_s) * 1e9)

    def wait(self, seconds):
        step = self.random.gauss(0, self.wander * math.sqrt(seconds))
        self._raw_s += seconds * (1 + self.drift + step / 2)
        self.now_s += seconds
        self.drift += step

    def exchange(self):
        up_s, down_s = self.up(self.random), self.down(self.random)
        there_ns = self.reference_ns(up_s)
        return [Measurement(Leg(self.raw_ns(), there_ns), Leg(self.raw_ns(up_s + down_s), there_ns))]

    def run(self, polls):
        """Return the estimate's error half-way through each poll."""
        errors_s = []
        for _ in range(polls):
            verdicts = [self.filter.add(measurement) for measurement in self.exchange()]
            self.verdicts += verdicts
            interval_s = min(self.poll_s, 2.0) if len(self.verdicts) < 4 else self.poll_s
            self.wait(interval_s / 2)
            if self.filter.estimate():
                errors_s.append(self.error_s())
            self.wait(interval_s / 2)
        return errors_s

    def estimate(self):
        return self.filter.estimate().at(self.raw_ns())

    def error_s(self):
        return (self.estimate().reference_ns - self.reference_ns()) / 1e9

    def bounded(self):
        estimate = self.estimate()
        return estimate.earliest_ns <= self.reference_ns() <= estimate.latest_ns


class PtpPath(Path):
    """Each poll is `syncs` inbound legs, and then an outbound one that left before the last of them."""

    syncs = 1

    def exchange(self):
        spacing_s = self.poll_s / 4 / self.syncs
        inbound = [
            Leg(self.raw_ns(k * spacing_s + self.down(self.random)), self.reference_ns(k * spacing_s))
            for k in range(self.syncs)
        ]
        outbound = Leg(self.raw_ns(), self.reference_ns(self.up(self.random)))
        return [*(Measurement(None, leg) for leg in inbound), Measurement(outbound, None)]


class Pulses(Path):
    """Readings with no path, whose error `up` draws."""

    def exchange(self):
        leg = Leg(self.raw_ns(), self.reference_ns(self.up(self.random)))
        return [Measurement(leg, leg)]


def rms(values):
    return math.sqrt(sum(value * value for value in values) / len(values))


def worst(values):
    return max(map(abs, values))
