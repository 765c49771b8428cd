"""The first runs of the fault campaign. `python -m benchmarks.campaign` runs all of it."""

import pytest

from benchmarks.campaign.faults import FAULTS, scenario_for
from benchmarks.campaign.invariants import Referee

SEEDS = range(1, 13)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_invariant_is_broken(seed):
    verdict = Referee(scenario_for(seed)).run()
    assert verdict.failures == {}
    assert min(verdict.counts[name] for name in ("rows", "rates", "requests")) > 50


def test_these_runs_meet_every_fault():
    assert {fault for seed in SEEDS for fault in scenario_for(seed).description.split(", ")} == set(FAULTS)
