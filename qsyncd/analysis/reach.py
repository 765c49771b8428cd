"""The map of the (α, Δ) for which the invariant set attracts every start."""

import math
import multiprocessing
import os
import signal
import time
from bisect import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsyncd.analysis.attraction import Fates, fates
from qsyncd.analysis.grid import Grid
from qsyncd.analysis.lattice import Integers

TASK_TRAJECTORIES = 500_000
SAMPLES = 10
SAMPLE_WEIGHT = 8_000_000


@dataclass(frozen=True)
class ReachMap:
    """The `Fates` of a grid, with a row for each α and a column for each Δ."""

    grid: Grid
    captured: Integers
    amplitude: Integers
    longest_transient: Integers

    @property
    def attractive(self) -> NDArray[np.bool_]:
        return np.equal(self.captured, 0)

    @property
    def captured_share(self) -> NDArray[np.float64]:
        return self.captured / self.grid.start_count**2

    def attractive_alphas(self) -> list[Fraction]:
        """The values of α at which every start is attracted, whatever |Δ| < 1/2 is."""
        everywhere = self.attractive[:, 1:-1].all(axis=1)
        return [self.grid.alphas[row] for row in np.flatnonzero(everywhere)]


class _Task(NamedTuple):
    row: int
    columns: slice
    alpha: Fraction
    deltas: list[Fraction]
    starts: list[Fraction]


def available_cores() -> int:
    return len(os.sched_getaffinity(0))


def reach_map(grid: Grid, jobs: int = 1, progress: Callable[[float], object] | None = None) -> ReachMap:
    """Sweep the grid in `jobs` processes, calling `progress` with the share that is done."""
    tasks = _tasks(grid)
    layers = np.zeros((len(Fates._fields), len(grid.alphas), grid.delta_count), dtype=np.int64)
    mirrored = layers[:, :, ::-1]
    for done, (row, columns, found) in enumerate(_results(tasks, jobs), start=1):
        layers[:, row, columns] = mirrored[:, row, columns] = found
        if progress:
            progress(done / len(tasks))
    return ReachMap(grid, *layers)


def estimate_seconds(grid: Grid, jobs: int = 1) -> float:
    """Time a sample of the work.

    A trajectory takes steps in proportion to 1/(α - 1), so the few lowest values of α cost as much as all
    the rest. Tasks are sampled in that proportion, and a costly one is timed on fewer starts.
    """
    tasks = _tasks(grid)
    weights = [len(task.deltas) / float(task.alpha - 1) for task in tasks]
    ends = list(accumulate(weights))
    seconds_per_weight = 0.0
    for sample in range(SAMPLES):
        index = bisect(ends, ends[-1] * (sample + 0.5) / SAMPLES)
        count = min(max(math.isqrt(int(SAMPLE_WEIGHT / weights[index])), 2), grid.start_count)
        task = tasks[index]._replace(starts=replace(grid, start_count=count).starts)
        began = time.process_time()
        _run(task)
        seconds = (time.process_time() - began) * (grid.start_count / count) ** 2
        seconds_per_weight += seconds / weights[index] / SAMPLES
    return seconds_per_weight * ends[-1] / min(jobs, len(tasks), available_cores())


def _tasks(grid: Grid) -> list[_Task]:
    # ρ is odd and the starts are symmetric, so -Δ has the fates of Δ: half of the columns will do.
    needed = (grid.delta_count + 1) // 2
    width = max(TASK_TRAJECTORIES // grid.start_count**2, 1)
    deltas, starts = grid.deltas, grid.starts
    spans = [slice(first, min(first + width, needed)) for first in range(0, needed, width)]
    return [
        _Task(row, span, alpha, deltas[span], starts)
        for row, alpha in enumerate(grid.alphas)
        for span in spans
    ]


def _run(task: _Task) -> tuple[int, slice, Fates]:
    return task.row, task.columns, fates(task.alpha, task.deltas, task.starts)


def _results(tasks: list[_Task], jobs: int) -> Iterator[tuple[int, slice, Fates]]:
    if min(jobs, len(tasks)) == 1:
        yield from map(_run, tasks)
        return
    # Spawned, because a progress bar has a thread. Ctrl-C is left to the parent, which ends the pool.
    context = multiprocessing.get_context("spawn")
    with context.Pool(min(jobs, len(tasks)), signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap_unordered(_run, tasks)
