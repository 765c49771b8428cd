"""The switched loop on arrays of integers, which makes a sweep both fast and exact.

The error and the control meet only through their roundings, so each keeps a denominator of its own.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from qsyncd.errors import ConfigError

Integers = NDArray[np.int64]

# Leaves room in 64 bits for states of a million quanta.
MAX_SCALE = 2**42


def scale_for(values: Iterable[Fraction]) -> int:
    """The smallest even number that turns all the values into integers."""
    scale = math.lcm(2, *(value.denominator for value in values))
    if scale > MAX_SCALE:
        raise ConfigError("the grid is too fine for exact 64-bit arithmetic; give its limits fewer digits")
    return scale


def scaled(values: Iterable[Fraction], scale: int) -> Integers:
    return np.array([value.numerator * (scale // value.denominator) for value in values], dtype=np.int64)


def rho(values: Integers, scale: int) -> Integers:
    """ρ(values / scale), for an even scale."""
    return (values + scale // 2 - (values < 0)) // scale


@dataclass(frozen=True)
class Lattice:
    """e and Δ are in units of 1/`error_scale`; ū and α are in units of 1/`control_scale`."""

    error_scale: int
    control_scale: int
    alpha: int

    def step(self, error: Integers, control: Integers, delta: Integers) -> tuple[Integers, Integers]:
        applied = rho(control, self.control_scale)
        following = error + applied * self.error_scale + delta
        measured = rho(following, self.error_scale)
        carried = np.where(measured == 0, applied * self.control_scale, control - self.alpha * measured)
        return following, carried + rho(error, self.error_scale) * self.control_scale

    def in_entry_region(self, error: Integers, control: Integers, delta: Integers) -> NDArray[np.bool_]:
        half = self.control_scale // 2
        margin = self.alpha - control * np.sign(delta)
        near_zero = (np.abs(error) < self.error_scale // 2) & (np.abs(control) < half)
        return near_zero & (margin >= 2 * half) & (margin < 3 * half)
