"""The reference trajectory: a line in raw time that approaches the estimate at a bounded rate.

It is given the clock's reading once, where it starts. From then on it depends on the estimates, so only
the control law can bring the clock back to it.
"""

import math

from qsyncd.clock.protocol import Reading
from qsyncd.estimate.estimate import Estimate
from qsyncd.measurement import SECOND_NS

_CLOSING_MEMORIES = 0.08
"""A gap decays over this share of the estimator's memory, σ over the rate's σ. The lag then adds under a
tenth of σ to the error, and a shorter time would only pass more of the estimate's noise to the rate."""
_SHORTEST_CLOSING_POLLS = 0.2
"""At start, and at long polls, the memory is about one sample, and each would jolt the rate."""
_LONGEST_CLOSING_POLLS = 4.0
"""σ may be mostly the uncertainty of a path's bias, and then overstates the memory."""

_PLAUSIBLE_SIGMAS = 4.0
"""A gap this small may be the estimate's error and not the clock's, so it is closed at a gentle rate."""
_GENTLE_RATE = 3e-6
"""About what a crystal moves with a room's temperature, so programs that measure intervals expect it."""
_LARGEST_GENTLE_S = 0.01
"""The gentle rate needs an hour for this much. Beyond it, the time matters more than the rate."""
_LONGEST_GENTLE_POLLS = 128.0
"""An estimate that has stood for this many samples is no passing noise, however wide its σ."""

_FAST_FROM_SIGMAS = 8.0
"""A fast slew spoils the rate, and a path that moves shifts the estimate by several σ."""
_FIRST_FAST_FROM_SIGMAS = 2.0
"""A new trajectory starts from a clock of unknown error, and not from earlier estimates."""
_NEVER_FAST_S = 250e-6
"""A quarter of the millisecond that counts as synchronized. A smaller gap never needs a fast slew."""
_NEVER_FAST_RATE = 5e-6
"""No fast slew for the gap that a change of temperature builds up between two polls."""


class Trajectory:
    def __init__(self, start: Reading) -> None:
        self.raw_ns, self.time_ns = start.raw_ns, start.clock_ns
        self.rate = 0.0
        """The slope, as a correction of the raw oscillator's rate."""
        self.fast = False
        """Whether it closes its gap as fast as the slew limit allows."""
        self._fast_from_sigmas = _FIRST_FAST_FROM_SIGMAS
        self._gap_s = self._switch_gap_s = 0.0

    def advance(self, elapsed_ns: int, rate: float) -> None:
        self.raw_ns += elapsed_ns
        self.time_ns += elapsed_ns + round(elapsed_ns * rate)

    def source_switched(self, gap_s: float) -> None:
        """Honest sources differ by their paths' asymmetry. That gap is no error, and never urgent."""
        self._switch_gap_s += abs(gap_s)

    def compare(self, estimate: Estimate, poll_s: float) -> None:
        """Measure the gap to an estimate of the same instant, and decide whether it needs a fast slew."""
        self._gap_s = (self.time_ns - estimate.reference_ns) / SECOND_NS
        self._switch_gap_s = min(self._switch_gap_s, abs(self._gap_s))
        allowed_s = self._fast_from_sigmas * estimate.sigma_s + max(_NEVER_FAST_S, _NEVER_FAST_RATE * poll_s)
        self.fast = abs(self._gap_s) - self._switch_gap_s > allowed_s
        # A fast slew goes all the way, or it would leave several σ to the gentle rate.
        self._fast_from_sigmas = 0.0 if self.fast else _FAST_FROM_SIGMAS

    def closing_rate(self, estimate: Estimate, poll_s: float, shortest_s: float) -> float:
        """How fast that gap should shrink, with a time constant of at least `shortest_s`."""
        if self.fast:
            return self._gap_s / shortest_s
        sigma_s, rate_sigma = estimate.sigma_s, estimate.rate_sigma
        longest_s = max(shortest_s, _LONGEST_CLOSING_POLLS * poll_s)
        closing_s = _CLOSING_MEMORIES * sigma_s / rate_sigma if rate_sigma else poll_s
        closing_s = max(shortest_s, _SHORTEST_CLOSING_POLLS * poll_s, min(closing_s, longest_s))
        error_s = abs(self._gap_s) - self._switch_gap_s
        plausible_s = min(error_s, _PLAUSIBLE_SIGMAS * sigma_s, _LARGEST_GENTLE_S)
        gentle = min(plausible_s / closing_s, max(_GENTLE_RATE, _PLAUSIBLE_SIGMAS * rate_sigma))
        gentle = max(gentle, plausible_s / max(closing_s, _LONGEST_GENTLE_POLLS * poll_s))
        rate = gentle + (error_s - plausible_s) / closing_s + self._switch_gap_s / longest_s
        return math.copysign(rate, self._gap_s)
