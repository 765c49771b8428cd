"""The paper's table: the RMS of the quantized error under each law, from e(0) = u(0) = 0."""

import math
from dataclasses import dataclass

from qsyncd.analysis.loop import Loop
from qsyncd.analysis.notation import parse_number
from qsyncd.servo.law import DEFAULT_ALPHA, Real, rho

PUBLISHED_STEPS = 1000
# |d|: (plain PI, switched), for α = 11/8 and either sign of d.
PUBLISHED = {
    "0.01": (0.138, 0.100),
    "0.02": (0.197, 0.141),
    "0.04": (0.281, 0.200),
    "0.05": (0.314, 0.223),
    "0.1": (0.446, 0.316),
    "0.2": (0.631, 0.447),
    "0.4": (0.893, 0.632),
    "sqrt(2)-1": (0.909, 0.643),
}


@dataclass(frozen=True)
class TableRow:
    """One disturbance. The published values are None for another α or horizon than the paper's."""

    label: str
    disturbance: float
    pi: float
    switched: float
    published_pi: float | None
    published_switched: float | None


def rms_quantized_error(loop: Loop, steps: int = PUBLISHED_STEPS) -> float:
    return math.sqrt(sum(rho(state.error) ** 2 for state in loop.run(steps)) / steps)


def rms_table(alpha: Real = DEFAULT_ALPHA, steps: int = PUBLISHED_STEPS, *, sign: int = 1) -> list[TableRow]:
    """The table for the positive disturbances, or with `sign` = -1 for the negative ones."""
    as_published = alpha == DEFAULT_ALPHA and steps == PUBLISHED_STEPS
    rows = []
    for label, published in PUBLISHED.items():
        disturbance = sign * parse_number(label)
        pi = rms_quantized_error(Loop(disturbance, alpha, controller="pi"), steps)
        switched = rms_quantized_error(Loop(disturbance, alpha), steps)
        reference = published if as_published else (None, None)
        rows.append(TableRow(label, float(disturbance), pi, switched, *reference))
    return rows
