"""What each part of the estimator earns: the error without it, over the error with it.

It prints a Markdown table, and exits 1 if some part earns under 3% on every network:

    python -m benchmarks.ablation [PART...]
"""

import math
import sys
import tempfile
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

from benchmarks.networks import NETWORKS, scenario
from qsyncd.estimate import direction, fitting, path, round_trips, startup, wander
from qsyncd.estimate.tuning import TUNING
from qsyncd.sim import simulate

SEEDS = (1,)
WORTH_KEEPING = 1.03


def _nothing(*_) -> None:
    pass


def _steady(self: wander.Wander, _) -> None:
    self.sigma_s, self.rate_sigma = 1e-9, 1e-13


def _tuned(**values):
    return patch.multiple(TUNING, **values)


def _banks_without(field: str):
    banks = {name: getattr(TUNING, name) for name in ("own_bank", "shared_bank")}
    return _tuned(**{name: tuple(h for h in bank if not getattr(h, field)) for name, bank in banks.items()})


PARTS = {
    "the ensemble (the best source alone)": _tuned(most_members=1),
    "the sources' wander": patch.multiple(wander.Wander, expect=_steady, learn=_nothing, strayed=_nothing),
    "learning its size": patch.multiple(wander.Wander, learn=_nothing, strayed=_nothing),
    "the members' vote": _tuned(astray_sigmas=1e9),
    "the ceiling on a wander": _tuned(agreement_margin=math.inf),
    "weights by distance": _tuned(asymmetry=0),
    "filters with aging": _banks_without("aging"),
    "filters with an excursion": _banks_without("excursion"),
    "the price of process noise": _tuned(own_price_nats=0, shared_price_nats=0),
    "long-run weights": _tuned(long_run_samples=math.inf),
    "queues in the distribution": patch.object(
        path, "fit_distribution", partial(fitting.fit_distribution, queued=False)
    ),
    "a second and third queue": _tuned(most_queues=1),
    "the uniform queue": _tuned(legs_for_ceiling=math.inf),
    "a distribution for each direction": _tuned(distinct=math.inf),
    "one distribution for alike directions": _tuned(distinct=-1, still_distinct=-1),
    "the bias from the minima": _tuned(minimum_sigmas=0),
    "detecting a new route": _tuned(change_nats=math.inf),
    "the mean of two late legs": _tuned(detour_delays=math.inf),
    "resuming a route after a detour": patch.object(direction.Direction, "_is_back", lambda _: False),
    "the shortest route's bias": patch.object(path.Path, "_held", lambda _, new: new),
    "the correlation time": _tuned(longest_lag=1),
    "following a common floor": _tuned(moving_legs=math.inf),
    "ignoring unusual round trips": patch.object(
        round_trips.RoundTrips, "usual", property(lambda _: True, lambda *_: None), create=True
    ),
    "a thinned, longer window": _tuned(longest_stride=1),
    "replays in warm-up": _tuned(warm_up_legs=startup.STARTING_LEGS),
}


def error_s(name: str, folder: Path) -> float:
    """On a radio link the usual least delays differ by an arbitrary amount, so the mean error is left out."""
    runs = [simulate(scenario(name, seed, folder)) for seed in SEEDS]
    share = name in ("wireless", "cellular")
    return geometric_mean(math.sqrt(r.rms_error_seconds**2 - share * r.mean_error_seconds**2) for r in runs)


def main() -> int:
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no part is called {unknown.pop()!r}; name some of: {', '.join(PARTS)}")
    idle = []
    with tempfile.TemporaryDirectory() as scratch:

        def errors_s(change) -> dict[str, float]:
            with change:
                return {name: error_s(name, Path(scratch)) for name in NETWORKS}

        whole_s = errors_s(nullcontext())
        print("| without | mean | worst | where |\n|---|---|---|---|")
        for part in sys.argv[1:] or PARTS:
            ratios = {name: each_s / whole_s[name] for name, each_s in errors_s(PARTS[part]).items()}
            worst = max(ratios, key=ratios.get)
            print(
                f"| {part} | {geometric_mean(ratios.values()):.2f} | {ratios[worst]:.2f} | {worst} |",
                flush=True,
            )
            idle += [part] * (ratios[worst] < WORTH_KEEPING)
    return int(bool(idle))


if __name__ == "__main__":
    sys.exit(main())
