"""The two ways to turn whole quanta of control into the kernel's units."""

import math
from typing import Protocol

from qsyncd.clock.protocol import FREQUENCY_RATE, NOMINAL_TICK_US, TICK_RATE, Setting

_SHORTEST_PERIOD_S = 0.25
_LONGEST_PERIOD_S = 16.0
_FINEST_S = 2.0**-28
_COARSEST_S = 2.0**-18


def _power_of_two(at_most: float) -> float:
    return 2.0 ** math.floor(math.log2(at_most))


class Actuator(Protocol):
    def period_s(self, wanted_s: float) -> float:
        """The control period, given the longest that would do."""

    def quantum_s(self, period_s: float, wanted_s: float) -> float:
        """The quantum for the coming period, given the coarsest that would cost no accuracy."""

    def setting(self, rate: float) -> Setting:
        """The kernel's values for a rate that is a whole number of quanta a period."""


class TickActuator:
    """Whole ticks alone: one unit of control is one tick, whatever the period."""

    def period_s(self, wanted_s: float) -> float:
        return 1.0

    def quantum_s(self, period_s: float, wanted_s: float) -> float:
        return TICK_RATE * period_s

    def setting(self, rate: float) -> Setting:
        return Setting(NOMINAL_TICK_US + round(rate / TICK_RATE))


class FineActuator:
    """Ticks and frequency together, with a quantum that is fixed or well under the uncertainty."""

    def __init__(self, quantum_s: float | None) -> None:
        self._fixed_s = quantum_s
        self._quantum_s = _COARSEST_S

    def period_s(self, wanted_s: float) -> float:
        return _power_of_two(max(_SHORTEST_PERIOD_S, min(_LONGEST_PERIOD_S, wanted_s)))

    def quantum_s(self, period_s: float, wanted_s: float) -> float:
        if self._fixed_s is not None:
            return self._fixed_s
        wanted_s = max(_FINEST_S, 2 * FREQUENCY_RATE * period_s, min(_COARSEST_S, wanted_s))
        if not wanted_s / 3 <= self._quantum_s <= wanted_s * 1.5:
            self._quantum_s = _power_of_two(wanted_s)
        return self._quantum_s

    def setting(self, rate: float) -> Setting:
        return Setting.nearest(rate)
