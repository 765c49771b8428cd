"""What the paper proves about the switched law under a constant disturbance, in closed form.

The disturbance is split as d = whole + Δ, and the control as u = -whole + ū.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

from qsyncd.analysis.loop import State
from qsyncd.servo.law import Real, rho

HALF = Fraction(1, 2)


def sign(z: Real) -> int:
    return (z > 0) - (z < 0)


def split(disturbance: Real) -> tuple[int, Real]:
    """Return (whole, Δ). A disturbance of ±1/2 is its own Δ, so that every Δ can be given directly."""
    whole = 0 if -HALF <= disturbance <= HALF else rho(disturbance)
    return whole, disturbance - whole


@dataclass(frozen=True)
class Interval:
    low: Real
    high: Real
    includes_low: bool = False
    includes_high: bool = False

    def __contains__(self, z: Real) -> bool:
        above = z >= self.low if self.includes_low else z > self.low
        below = z <= self.high if self.includes_high else z < self.high
        return above and below


def theorem_applies(alpha: Real) -> bool:
    return 1 < alpha < 3 * HALF


def entry_controls(alpha: Real, disturbance: Real) -> Interval:
    """The values of u in the entry region: |ū| < 1/2 and 1 ≤ α - ū sign(Δ) < 3/2, for 1 < α < 3/2."""
    whole, delta = split(disturbance)
    if delta > 0:
        return Interval(alpha - 3 * HALF - whole, alpha - 1 - whole, includes_high=True)
    if delta < 0:
        return Interval(1 - alpha - whole, 3 * HALF - alpha - whole, includes_low=True)
    return Interval(-HALF - whole, HALF - whole)


def in_entry_region(state: State, alpha: Real, disturbance: Real) -> bool:
    """Whether the hypotheses of the invariance theorem hold."""
    return (
        theorem_applies(alpha)
        and rho(state.error) == 0
        and state.control in entry_controls(alpha, disturbance)
    )


def invariant_set(disturbance: Real) -> dict[tuple[int, int], Real]:
    """The values of (ρ(e), ρ(u)) after the entry region, each with its long-run share of the steps."""
    whole, delta = split(disturbance)
    side = sign(delta)
    shares: dict[tuple[int, int], Real] = {(0, -whole): 1 - side * delta}
    if side:
        shares[side, -whole - side] = side * delta
    return shares


def error_band(disturbance: Real) -> Interval:
    """Where e stays after the entry region: the paper's corollary."""
    _, delta = split(disturbance)
    return Interval(delta - HALF, delta + HALF, includes_low=delta > 0, includes_high=delta < 0)


def steps_to_switch(error: Real, delta: Real) -> int:
    """The paper's λ: the steps until ρ(e) leaves 0, from e in the entry region and for Δ ≠ 0."""
    return math.ceil((HALF * sign(delta) - error) / delta)


def second_set_alpha(delta: Real) -> Real:
    """The α below which a second set of amplitude 1 exists, for 0 < |Δ| ≤ 1/2. The paper has no formula.

    In that set ρ(e) rests on -sign(Δ), up to ⌈1/|Δ|⌉ - 1 steps in a row. Each of them moves u by α - 1,
    and the set lasts if that never adds up to the 1/2 that would change ρ(u).
    """
    return 1 + HALF / (math.ceil(sign(delta) / delta) - 1)
