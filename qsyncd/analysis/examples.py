"""The runs behind the paper's simulation figures, under the numbers that the figures have there."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from qsyncd.analysis.loop import Loop, Ramp
from qsyncd.servo.law import DEFAULT_ALPHA, Real


@dataclass(frozen=True)
class Example:
    title: str
    loop: Loop
    steps: int
    layout: Literal["residual", "phase", "comparison", "ramp"] = "phase"


def _loop(disturbance: Real, error: str, control: str, alpha: Real = Fraction("1.1")) -> Loop:
    return Loop(disturbance, alpha, Fraction(error), Fraction(control))


CROSSING_RAMP = Ramp(Fraction("2.6"), Fraction("2.4"))
STOPPING_RAMP = Ramp(Fraction("2.6"), Fraction("2.501"))

# Figures 1 and 3 are block diagrams. Figure 5 is a sweep and not a run.
MAP_NAME = "05-attraction"
EXAMPLES = {
    "02-quantized-pi": Example(
        "Quantizers make the plain PI swing over three values",
        Loop(Fraction("1.2"), Fraction("1.4"), error=2, controller="pi"),
        50,
        "residual",
    ),
    "04-entering": Example("Entering the invariant set", _loop(Fraction("0.4"), "0.2", "0.6"), 21),
    # The paper gives no parameters for this one.
    "06-amplitude-two": Example(
        "A set of amplitude 2 at |Δ| = 1/2", _loop(Fraction("-0.5"), "0.2", "0.6", DEFAULT_ALPHA), 21
    ),
    # The paper's e(0) = -0.2 puts e(1) on the tie 1/2, and leads to the ordinary set.
    "07-second-set": Example("The second set, for α < 5/4", _loop(Fraction("-0.3"), "-0.201", "0.6"), 31),
    "08-aperiodic": Example("An irrational Δ has no period", _loop(math.sqrt(2) / 3, "0.2", "0.6"), 41),
    "09-one-periodic": Example("A 1-periodic cycle of period 5", _loop(Fraction("0.2"), "-0.4", "0.2"), 21),
    "10-two-periodic": Example("A 2-periodic cycle of period 5", _loop(Fraction("-0.4"), "-0.4", "0.2"), 21),
    "11-three-loops": Example("Switching halves the swing", Loop(math.sqrt(2) - 1), 31, "comparison"),
    "12-ramp-switched": Example("Switched PI, with d crossing 2.5", Loop(CROSSING_RAMP), 71, "ramp"),
    "13-ramp-pi": Example("Plain PI, with d crossing 2.5", Loop(CROSSING_RAMP, controller="pi"), 71, "ramp"),
    "14-ramp-short": Example("Switched PI, with d stopping short of 2.5", Loop(STOPPING_RAMP), 71, "ramp"),
}
