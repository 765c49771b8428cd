"""Whether the error bound holds and the standard deviation is honest, in the project's simulator.

It prints a Markdown table, and exits 1 if a bound was broken or a share is outside 90 to 99%:

    python -m benchmarks.calibration
"""

import sys
from statistics import fmean

from qsyncd.sim import load_scenario, simulate

SEEDS = range(1, 11)
SYMMETRIC = ("lan", "datacenter", "wan", "pool", "thermal", "tick")
BOUND_ONLY = ("asymmetric", "congested", "holdover")


def main() -> int:
    failed = False
    print("| scenario | within 2σ | range over seeds | samples outside the bound |\n|---|---|---|---|")
    for name in (*SYMMETRIC, *BOUND_ONLY):
        runs = [simulate(load_scenario(name).replace(sample_seconds=1), seed=seed) for seed in SEEDS]
        shares = [run.within_two_sigma_share for run in runs]
        outside = sum(run.rows_outside_bound for run in runs)
        failed |= outside > 0 or (name in SYMMETRIC and not 0.90 <= fmean(shares) <= 0.99)
        print(
            f"| {name} | {fmean(shares):.1%} | {min(shares):.0%} to {max(shares):.0%} | {outside} |",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
