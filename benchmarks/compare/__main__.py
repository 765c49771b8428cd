"""Compare qsyncd with chronyd or ptp4l, and print a Markdown table.

Example: CLKNETSIM_PATH=~/clknetsim python -m benchmarks.compare ntp --seeds 10
"""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import geometric_mean

from benchmarks.compare import daemons
from benchmarks.compare.hosts import EVERY
from benchmarks.compare.results import average
from benchmarks.compare.simulator import Result, shim

_HEADINGS = (
    "scenario", "daemon", "RMS error, µs", "of the peer's", "worst, µs",
    "rate error, ppm", "packets", "under 1 ms, s",
)  # fmt: skip


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.compare", description=__doc__)
    known = [*dict.fromkeys(scenario.group for scenario in EVERY.values()), *EVERY]
    parser.add_argument("names", nargs="+", choices=known, metavar="NAME", help=", ".join(known))
    parser.add_argument("--seeds", type=int, default=3, help="how many runs of each (default 3)")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2, help="how many runs at once (default 2)")
    parser.add_argument("--variant", action="append", choices=daemons.VARIANTS, help="may be repeated")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.jobs, arguments.first_seed) < 1:
        parser.error("--seeds, --first-seed and --jobs must be at least 1")
    return arguments


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _show(label: str, name: str, result: Result, peer: Result | None) -> None:
    error_s, worst_s, rate_ppm, packets, settled_s = result
    ratio = f"{error_s / peer.rms_error_seconds:.2f}" if peer else ""
    figures = (f"{error_s * 1e6:.4f}", ratio, f"{worst_s * 1e6:.1f}", f"{rate_ppm:.4f}", f"{packets:.0f}")
    _row(label, name, *figures, f"{settled_s:g}")


def main() -> None:
    arguments = _arguments()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    figures: dict[str, dict[str, Result]] = {}
    pairs: dict[tuple[str, str], list[tuple[Result, Result]]] = {}
    shim()
    shim("card")
    _row(*_HEADINGS)
    _row(*["---"] * len(_HEADINGS))
    with ThreadPoolExecutor(arguments.jobs) as pool:
        for label, scenario in EVERY.items():
            if not {label, scenario.group} & set(arguments.names):
                continue
            tick = scenario.group == "tick"
            peers = () if tick else daemons.peers(scenario)
            results = figures[label] = {name: average(name, scenario, seeds, pool) for name in peers}
            best = min(results.values(), default=None)
            for name in arguments.variant or ["qsyncd-tick" if tick else "qsyncd"]:
                results[name] = average(name, scenario, seeds, pool)
                if best:
                    pairs.setdefault((scenario.group, name), []).append((results[name], best))
            for name, result in results.items():
                _show(label, name, result, None if name in peers else best)
    for (group, name), both in pairs.items():
        error = geometric_mean(ours.rms_error_seconds / peer.rms_error_seconds for ours, peer in both)
        rate = geometric_mean(ours.rms_rate_error_ppm / peer.rms_rate_error_ppm for ours, peer in both)
        print(f"\n{group}: {name} has {error:.2f} of the best peer's error, and {rate:.2f} of its rate error")
    if arguments.json:
        document = {label: {n: r._asdict() for n, r in results.items()} for label, results in figures.items()}
        arguments.json.write_text(json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    main()
