"""The fate of many starts at once, for one α and a few values of Δ.

There is no horizon. On a lattice the stable loop has finitely many states to visit, so each start either
reaches the entry region or returns exactly to an earlier state, which proves another cycle. Returns are
found as in Brent's algorithm: each round compares with the state at its start, and is twice as long as
the round before.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qsyncd.analysis.lattice import Integers, Lattice, rho, scale_for, scaled

# Most starts arrive within this many steps, so looking for cycles any sooner would be wasted.
FIRST_ROUND_STEPS = 16
# Arrays of this length stay in the processor's cache.
BLOCK_STARTS = 8192


class Fates(NamedTuple):
    """One entry for each Δ."""

    captured: Integers
    """How many starts never reach the entry region."""
    amplitude: Integers
    """The largest excursion of ρ(e) in a cycle that captures some, or 0."""
    longest_transient: Integers
    """The most steps that any other start takes to the entry region."""


class _Swarm(NamedTuple):
    """Trajectories under way. Each stands for `weight` starts that have met in one state."""

    cell: Integers
    error: Integers
    control: Integers
    weight: Integers

    def select(self, which: Integers) -> "_Swarm":
        return _Swarm(*(column[which] for column in self))

    def merged(self) -> "_Swarm":
        ordered = self.select(np.lexsort(self[:3]))
        is_new = np.ones(len(self.cell), dtype=bool)
        is_new[1:] = np.any([np.diff(column) for column in ordered[:3]], axis=0)
        firsts = np.flatnonzero(is_new)
        return ordered.select(firsts)._replace(weight=np.add.reduceat(ordered.weight, firsts))


def fates(alpha: Fraction, deltas: Sequence[Fraction], starts: Sequence[Fraction]) -> Fates:
    """Follow every (e, ū) in `starts` × `starts` under each Δ, for 1 < α < 3/2."""
    error_scale, control_scale = scale_for([*deltas, *starts]), scale_for([alpha, *starts])
    lattice = Lattice(error_scale, control_scale, int(alpha * control_scale))
    sweep = _Sweep(lattice, scaled(deltas, error_scale))
    errors, controls = scaled(starts, error_scale), scaled(starts, control_scale)

    shape = (len(deltas), len(starts), len(starts))
    total = len(deltas) * len(starts) ** 2
    late = []
    for first in range(0, total, BLOCK_STARTS):
        cell, row, column = np.unravel_index(np.arange(first, min(first + BLOCK_STARTS, total)), shape)
        late.append(sweep.first_round(_Swarm(cell, errors[row], controls[column], np.ones_like(cell))))

    swarm, elapsed = _Swarm(*map(np.concatenate, zip(*late, strict=True))), FIRST_ROUND_STEPS
    while len(swarm.cell):
        swarm = sweep.later_round(swarm.merged(), elapsed)
        elapsed *= 2
    return sweep.fates


class _Sweep:
    def __init__(self, lattice: Lattice, deltas: Integers) -> None:
        self._lattice = lattice
        self._deltas = deltas
        self.fates = Fates(*(np.zeros_like(deltas) for _ in Fates._fields))

    def first_round(self, swarm: _Swarm) -> _Swarm:
        for step in range(FIRST_ROUND_STEPS):
            swarm, _ = self._advance(swarm, step)
        return swarm

    def later_round(self, swarm: _Swarm, elapsed: int) -> _Swarm:
        """Run steps `elapsed` to 2 × `elapsed`, and return the trajectories whose fate is still open."""
        origin = swarm
        lowest = highest = swarm.error
        for step in range(elapsed, 2 * elapsed):
            swarm, kept = self._advance(swarm, step)
            if len(kept) < len(lowest):
                origin, lowest, highest = origin.select(kept), lowest[kept], highest[kept]
            lowest, highest = np.minimum(lowest, swarm.error), np.maximum(highest, swarm.error)
            returned = (swarm.error == origin.error) & (swarm.control == origin.control)
            if returned.any():
                self._capture(swarm.select(np.flatnonzero(returned)), lowest[returned], highest[returned])
                kept = np.flatnonzero(~returned)
                swarm, origin = swarm.select(kept), origin.select(kept)
                lowest, highest = lowest[kept], highest[kept]
            if not len(swarm.cell):
                break
        return swarm

    def _advance(self, swarm: _Swarm, step: int) -> tuple[_Swarm, Integers]:
        """Retire those in the entry region. Return the rest, a step later, and their former indices."""
        delta = self._deltas[swarm.cell]
        entered = self._lattice.in_entry_region(swarm.error, swarm.control, delta)
        kept = np.flatnonzero(~entered)
        if len(kept) < len(entered):
            np.maximum.at(self.fates.longest_transient, swarm.cell[entered], step)
            swarm, delta = swarm.select(kept), delta[kept]
        error, control = self._lattice.step(swarm.error, swarm.control, delta)
        return _Swarm(swarm.cell, error, control, swarm.weight), kept

    def _capture(self, cycling: _Swarm, lowest: Integers, highest: Integers) -> None:
        scale = self._lattice.error_scale
        np.add.at(self.fates.captured, cycling.cell, cycling.weight)
        np.maximum.at(self.fates.amplitude, cycling.cell, rho(highest, scale) - rho(lowest, scale))
