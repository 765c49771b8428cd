"""The control law at work on a clock: seconds in, a kernel setting out.

The law amplifies noise, so it does not follow the estimate directly. It follows a *path*, a line in
raw time that glides towards the estimate at a bounded slope. The path's rate is known, so its change
is fed forward into u, and its rounding error Δ is added to e, which centres the limit cycle. A large
offset is then only a steep path: the law never saturates, and has nothing to wind up.
"""

import math
from typing import NamedTuple

from qsyncd.clock.protocol import MAX_RATE, Reading, Setting
from qsyncd.estimate.estimate import Estimate
from qsyncd.measurement import SECOND_NS
from qsyncd.servo.actuator import Actuator, FineActuator, TickActuator
from qsyncd.servo.law import LAWS, rho

_GLIDE_POLLS = 1.0
_SIGNIFICANT_SIGMAS = 4.0
_SLEW_PERIODS = 1.5
"""A slew closes its gap over this many periods, so that a late wake-up does not overshoot."""
_LOST_QUANTA = 4.0
_PERIODS_OUTSIDE_TO_RESEED = 4


class Tuning(NamedTuple):
    actuator: str
    controller: str
    alpha: float
    raw: bool
    period_seconds: float | None
    quantum_seconds: float | None
    max_slew_ppm: float


class Servo:
    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning
        self.law = LAWS[tuning.controller](tuning.alpha)
        self._actuator: Actuator = (
            TickActuator() if tuning.actuator == "tick" else FineActuator(tuning.quantum_seconds)
        )
        self.period_s = tuning.period_seconds or self._actuator.period_s(0.0, slewing=False)
        self.quantum_s = self._actuator.quantum_s(self.period_s, math.inf)
        self.in_invariant_set = False
        self._max_slew = tuning.max_slew_ppm * 1e-6
        self._seeded = False
        self._periods_outside = 0
        self._forward = 0
        self._raw_ns = self._path_ns = 0
        self._path_rate = 0.0

    def reset(self) -> None:
        """The clock was stepped: start again from wherever it is."""
        self._seeded = False

    def steer(self, now: Reading, estimate: Estimate, poll_s: float) -> Setting:
        """Run one period towards `estimate`, which is as of `now`. Call again after `period_s`."""
        elapsed_ns = now.raw_ns - self._raw_ns
        path_ns = self._path_ns + elapsed_ns + round(elapsed_ns * self._path_rate)
        if not self._seeded or abs(now.clock_ns - path_ns) > _LOST_QUANTA * self.quantum_s * SECOND_NS:
            path_ns, self._seeded = now.clock_ns, False
        gap_s = (path_ns - estimate.reference_ns) / SECOND_NS
        slewing = abs(gap_s) > _SIGNIFICANT_SIGMAS * estimate.sigma_s + _LOST_QUANTA * self.quantum_s
        unit = self._scale(
            self.tuning.period_seconds or self._actuator.period_s(poll_s, slewing=slewing), estimate.sigma_s
        )
        glide_s = max(_SLEW_PERIODS * self.period_s, 0.0 if slewing else _GLIDE_POLLS * poll_s)
        low, high = self._limits(estimate.rate, unit)
        # Keep a quantum in hand, for the limit cycle.
        needed = max(low + 1, min(high - 1, (estimate.rate - gap_s / glide_s) / unit))
        self._raw_ns, self._path_ns, self._path_rate = now.raw_ns, path_ns, needed * unit

        forward = rho(needed)
        delta = forward - needed
        error = (now.clock_ns - path_ns) / SECOND_NS / self.quantum_s + delta
        if self._seeded:
            self.law.control += forward - self._forward
        else:
            self._seed(forward)
        self._forward = forward
        return self._update(error, delta, unit, low, high)

    def steer_bare(self, offset_s: float, estimate: Estimate, period_s: float) -> Setting:
        """Run one period of the paper's loop as it stands, on an offset that was measured just now.

        The estimate gives only u(0), the quantum of `fine`, and the centre of the slew limit.
        """
        unit = self._scale(period_s, estimate.sigma_s)
        needed = estimate.rate / unit
        self._forward = rho(needed)
        if not self._seeded:
            self._seed(self._forward)
        return self._update(
            offset_s / self.quantum_s, self._forward - needed, unit, *self._limits(estimate.rate, unit)
        )

    def _scale(self, period_s: float, sigma_s: float) -> float:
        """Fix the period and the quantum, and return the rate that one unit of control stands for."""
        quantum_s = self._actuator.quantum_s(period_s, sigma_s)
        if (period_s, quantum_s) != (self.period_s, self.quantum_s):
            self.period_s, self.quantum_s, self._seeded = period_s, quantum_s, False
        return quantum_s / period_s

    def _limits(self, rate: float, unit: float) -> tuple[int, int]:
        """The whole units within both the slew limit and the kernel's range."""
        low, high = max(-MAX_RATE, rate - self._max_slew), min(MAX_RATE, rate + self._max_slew)
        return math.ceil(low / unit - 1e-9), math.floor(high / unit + 1e-9)

    def _seed(self, control: int) -> None:
        """Put the law at ū = 0, from where the invariant set is one step away."""
        self.law.control, self.law.quantized_error = control, 0
        self._seeded, self._periods_outside = True, 0

    def _update(self, error: float, delta: float, unit: float, low: int, high: int) -> Setting:
        law = self.law
        law.update(error)
        law.control = max(low, min(high, law.control))
        quantized = law.quantized_control
        self.in_invariant_set = quantized - self._forward == -law.quantized_error and (
            law.quantized_error == 0 or law.quantized_error == math.copysign(1, delta)
        )
        self._periods_outside = 0 if self.in_invariant_set else self._periods_outside + 1
        # Near |Δ| = 1/2 the swing over ±1 need never end by itself. The plain PI has no set to return to.
        if self._periods_outside >= _PERIODS_OUTSIDE_TO_RESEED and self.tuning.controller == "switched":
            self._seeded = self.tuning.raw
        return self._actuator.setting(quantized * unit)
