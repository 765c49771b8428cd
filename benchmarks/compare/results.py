"""Results over several seeds, kept on disk until the scenario or the daemon changes."""

import functools
import hashlib
import json
from concurrent.futures import Executor
from pathlib import Path
from statistics import fmean, geometric_mean, median

import qsyncd
from benchmarks.compare import daemons
from benchmarks.compare.scenarios import Scenario
from benchmarks.compare.simulator import CACHE, Result, score, trace


@functools.cache
def _fingerprint(name: str) -> str:
    if name in daemons.VARIANTS:
        files = sorted(Path(qsyncd.__file__).parent.rglob("*.py"))
    else:
        files = [Path(daemons.program("chronyd" if name.startswith("chrony") else "ptp4l"))]
    files.append(Path(daemons.__file__))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _result(name: str, scenario: Scenario, seed: int) -> Result:
    key = repr((name, scenario._replace(about=""), seed, _fingerprint(name)))
    path = CACHE / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
    if not path.exists():
        result = score(trace(name, scenario, seed), scenario)
        CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result))
    return Result(*json.loads(path.read_text()))


def average(name: str, scenario: Scenario, seeds: range, pool: Executor) -> Result:
    """Geometric means of the errors, the worst single error, mean packets and the median settling time."""
    runs = list(pool.map(functools.partial(_result, name, scenario), seeds))
    return Result(
        geometric_mean(run.rms_error_seconds for run in runs),
        max(run.max_error_seconds for run in runs),
        geometric_mean(run.rms_rate_error_ppm for run in runs),
        fmean(run.packets for run in runs),
        median(run.settled_seconds for run in runs),
    )
