"""The two ways to turn whole quanta of control into the kernel's units."""

import math
from typing import Protocol

from qsyncd.clock.protocol import FREQUENCY_RATE, NOMINAL_TICK_US, TICK_RATE, Setting

_SHORTEST_PERIOD_S = 0.25
_LONGEST_PERIOD_S = 16.0
_QUANTA_IN_SIGMA = 16
_FINEST_S = 2.0**-27
_COARSEST_S = 2.0**-18


class Actuator(Protocol):
    def period_s(self, poll_s: float, *, slewing: bool) -> float:
        """The control period that suits this polling interval."""

    def quantum_s(self, period_s: float, sigma_s: float) -> float:
        """The quantum for the coming period, given the estimate's uncertainty."""

    def setting(self, rate: float) -> Setting:
        """The kernel's values for a rate that is a whole number of quanta a period."""


class TickActuator:
    """Whole ticks alone: one unit of control is one tick, whatever the period."""

    def period_s(self, poll_s: float, *, slewing: bool) -> float:
        return 1.0

    def quantum_s(self, period_s: float, sigma_s: float) -> float:
        return TICK_RATE * period_s

    def setting(self, rate: float) -> Setting:
        return Setting(NOMINAL_TICK_US + round(rate / TICK_RATE))


class FineActuator:
    """Ticks and frequency together, with a quantum that is fixed or well under the uncertainty."""

    def __init__(self, quantum_s: float | None) -> None:
        self._fixed_s = quantum_s
        self._quantum_s = _COARSEST_S

    def period_s(self, poll_s: float, *, slewing: bool) -> float:
        if slewing:
            return _SHORTEST_PERIOD_S
        return max(_SHORTEST_PERIOD_S, min(_LONGEST_PERIOD_S, poll_s / 4))

    def quantum_s(self, period_s: float, sigma_s: float) -> float:
        if self._fixed_s is not None:
            return self._fixed_s
        wanted_s = max(_FINEST_S, 2 * FREQUENCY_RATE * period_s, min(_COARSEST_S, sigma_s / _QUANTA_IN_SIGMA))
        if not wanted_s / 4 <= self._quantum_s <= wanted_s * 2:
            self._quantum_s = 2.0 ** math.floor(math.log2(wanted_s))
        return self._quantum_s

    def setting(self, rate: float) -> Setting:
        return Setting.nearest(rate)
