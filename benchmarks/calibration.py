"""Whether the error bound holds and the standard deviation is honest, in the project's simulator.

It prints a table, and exits 1 if a bound was broken or a share is under 90% or, on a
plain symmetric path, over 99%:

    python -m benchmarks.calibration
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

from benchmarks import networks
from qsyncd.sim import Summary, load_scenario, simulate

SEEDS = range(1, 11)
SYMMETRIC = ("lan", "datacenter", "wan", "pool", "thermal", "tick")
LOOK_ALIKES = ("soft-floors", "cable", "satellite", "parallel-routes", "swaying-servers")
WANDERING = ("wandering-pool",)
BOUND_ONLY = ("asymmetric", "congested", "holdover")


def run(name: str, seed: int) -> Summary:
    if name not in LOOK_ALIKES:
        return simulate(load_scenario(name).replace(sample_seconds=7), seed=seed)
    with tempfile.TemporaryDirectory() as scratch:
        return simulate(networks.scenario(name, seed, Path(scratch)))


def table() -> Iterator[tuple[object, ...]]:
    """Its rows. It exits after the last one if a bound was broken, or a share is out of its range."""
    failed = []
    yield "scenario", "within 2σ", "range over seeds", "samples outside the bound"
    for name in (*SYMMETRIC, *LOOK_ALIKES, *WANDERING, *BOUND_ONLY):
        runs = [run(name, seed) for seed in SEEDS]
        shares = [summary.within_two_sigma_share for summary in runs]
        outside = sum(summary.rows_outside_bound for summary in runs)
        low, high = (0.90, 0.99) if name in SYMMETRIC else (0, 1) if name in BOUND_ONLY else (0.90, 1)
        failed += [name] * (outside > 0 or not low <= fmean(shares) <= high)
        yield name, f"{fmean(shares):.1%}", f"{min(shares):.0%} to {max(shares):.0%}", outside
    if failed:
        sys.exit(f"the bound or the standard deviation is wrong in: {', '.join(failed)}")


if __name__ == "__main__":
    for row in table():
        print(*row, sep="\t", flush=True)
