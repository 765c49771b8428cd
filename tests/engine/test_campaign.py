"""The first runs of the fault campaign, and proof that each of its invariants can fail."""

from collections import Counter

import pytest
from click.testing import CliRunner

from benchmarks.campaign import __main__ as command
from benchmarks.campaign.correctness import ErrorBound, Evidence
from benchmarks.campaign.faults import FAULTS, Plan, plan_for
from benchmarks.campaign.invariants import INVARIANTS, CheckedRun
from benchmarks.campaign.layouts import LAYOUTS
from benchmarks.campaign.watch import Verdict
from qsyncd.engine import acceptance, core, discipline, sync_state
from qsyncd.servo.steering import Tuning
from qsyncd.servo.trajectory import Trajectory
from qsyncd.sim import Scenario, host
from qsyncd.sources.ntp import schedule
from tests.engine.test_acceptance import HOUR, glitch, move
from tests.sim.runs import address, event, sources


def plans_that_meet_everything():
    """Few and short runs that have every layout and every fault between them."""
    plans = [plan for plan in map(plan_for, range(1, 241)) if 4 <= plan.poll_s <= 16]
    missing = {*FAULTS, *(layout.__name__ for layout in LAYOUTS)}
    while missing:
        plan = max(
            plans, key=lambda plan: len(missing & {plan.layout, *plan.faults}) / len(plan.scenario.server)
        )
        assert missing & {plan.layout, *plan.faults}
        missing -= {plan.layout, *plan.faults}
        yield plan


def test_no_invariant_is_broken_by_any_layout_or_fault():
    verdicts = [CheckedRun(plan).run() for plan in plans_that_meet_everything()]
    assert {verdict.seed: verdict.failures for verdict in verdicts if verdict.failures} == {}
    counts = sum((verdict.counts for verdict in verdicts), Counter())
    assert min(counts[name] for name in ("rows", "rates", "requests")) > 100


@pytest.mark.parametrize("seed", [79, 103, 231])
def test_wandering_servers_do_not_throw_the_clock_further_than_they_are_off(seed):
    verdict = CheckedRun(plan_for(seed)).run()
    assert verdict.counts["rows among wandering servers"] > 100
    assert verdict.failures == {}


def plan_of(*faults, count=1, liars=(), patient=False, **keys):
    """Servers are polled every 8 s, and those named in `liars` lie from 50 s on."""
    servers = [{"address": address(n), "name": f"s{n}"} for n in range(1, count + 1)]
    end_s = max((fault["at_seconds"] + fault.get("duration_seconds", 0) for fault in faults), default=50)
    keys |= {"server": servers, "source": sources(*[{}] * count, poll=3), "sample_seconds": 3}
    scenario = Scenario(event=faults, duration_seconds=end_s + 1, **keys)
    return Plan(scenario, "ntp", [], 8, dict.fromkeys(liars, (50, end_s)), patient)


def constant(value):
    return lambda *arguments, **keys: value


def trusting_the_saved_time(*arguments):
    engine = core.Engine(*arguments)
    engine._saved_time_ns = engine.context.saved_time_ns
    return engine


def giving_up(self):
    self.slow_down(13)


SET_AHEAD = plan_of(event("step", 50, seconds=HOUR))
GLITCH = plan_of(*glitch(50, 20, HOUR), liars=["s1"])
SILENT_TRUECHIMER = plan_of(
    move(50, HOUR, server=1), event("outage", 90, 200, server=2), move(290, 0), count=2, liars=["s1"]
)
WANDERING = next(plan for plan in map(plan_for, range(1, 99)) if plan.accuracy_s and plan.poll_s == 256)
PLANTED = [
    ("crash", plan_of(), core.Engine, "_select", None),
    ("backward step", SET_AHEAD, discipline.StepPolicy, "backward_s", 1),
    ("slew limit", SET_AHEAD, discipline, "Tuning", lambda **keys: Tuning(**keys | {"max_slew_ppm": 90_000})),
    ("polling", plan_of(), schedule, "BURST_SPACING_S", 1.0),
    ("polling", plan_of(), schedule.Schedule, "bursting", True),
    ("kernel", SET_AHEAD, core, "MAX_KERNEL_ERROR_S", 15),
    ("kernel", SET_AHEAD, core.Engine, "_status", constant(core.Status(True, 0.1, 0.1))),
    ("error bound", plan_of(), core, "bound_s", constant(1e-9)),
    ("accuracy", WANDERING, Trajectory, "closing_rate", constant(1e-6)),
    ("false time", GLITCH, acceptance, "SHORT", acceptance.BURST),
    ("false time", SILENT_TRUECHIMER, acceptance, "_wins_by_silence", constant(False)),
    ("false time", plan_of(saved={"age_seconds": -HOUR}), host, "Engine", trusting_the_saved_time),
    ("true jump", plan_of(event("pause", 50, 60), patient=True), acceptance, "_has_lasted", constant(False)),
    ("recovery", SET_AHEAD, sync_state.SyncState, "reason", constant("the clock is ahead")),
    ("recovery", SET_AHEAD, core.Engine, "step_now", constant([])),
    ("recovery", plan_of(event("outage", 50, 100)), schedule.Schedule, "silent", giving_up),
]


@pytest.mark.parametrize(
    ("invariant", "plan", "owner", "name", "fault"), PLANTED, ids=[p[3] for p in PLANTED]
)
def test_a_planted_fault_breaks_its_invariant(monkeypatch, invariant, plan, owner, name, fault):
    monkeypatch.setattr(owner, name, fault)
    assert invariant in CheckedRun(plan).run().failures


def test_those_runs_break_nothing_without_the_planted_faults():
    for plan in {repr(planted[1]): planted[1] for planted in PLANTED}.values():
        assert CheckedRun(plan).run().failures == {}


def test_every_invariant_has_a_planted_fault():
    assert {planted[0] for planted in PLANTED} == set(INVARIANTS)


def test_an_interrupted_campaign_sums_up_the_runs_so_far(monkeypatch):
    def judge(seed):
        if seed == 9:
            raise KeyboardInterrupt
        return Verdict(seed, {"polling": "too soon"} if seed == 8 else {}), 1.0

    monkeypatch.setattr(command, "judge", judge)
    monkeypatch.setattr(command.signal, "signal", constant(None))
    result = CliRunner().invoke(command.main, ["--first", "7", "--jobs", "1"])
    assert "seed 8: polling: too soon\ninterrupted\n2 runs from seed 7" in result.output
    assert "broken in 1 of 2 runs" in result.output
    assert result.exit_code == 1


def test_a_wrong_server_still_explains_the_error_once_it_has_been_replaced():
    run = CheckedRun(plan_of(move(50, 5), event("outage", 400, 1), liars=["s1"]))
    run.simulation.run(300)
    engine = run.simulation.host.engine
    (association,) = engine.sources.associations.values()
    # As when one selection both follows a server and replaces it.
    engine.sources.selection = engine.sources.selection._replace()
    association.reset(None)
    run.simulation.run(306)
    assert run.simulation.row().error_s > 4
    assert run.verdict.failures == {}


@pytest.mark.parametrize(("before_midnight_s", "needed"), [(0.7, False), (1.3, True)])
def test_a_jump_forward_may_be_a_deleted_second_from_a_second_before_midnight(before_midnight_s, needed):
    run = CheckedRun(plan_of(start="2030-06-30T23:59:30Z", leap_table="expired"))
    run.simulation.run(30 - before_midnight_s)
    evidence = Evidence(run._recovery.plan, run.simulation, run.verdict)
    assert bool(evidence._needed_s(1)) == needed
    assert evidence._needed_s(-1)


def test_a_command_that_was_run_before_the_stated_time_is_not_blamed_for_a_recovering_source():
    """Both masters are years ahead at first, and the better one is just back when the faults end."""
    slow = {"kind": "ptp", "sync_interval": 3, "announce_interval": 3, "delay_interval": 3}
    masters = [
        slow
        | {"name": f"master{n}", "address": f"192.0.2.20{n}", "priority1": n, "two_step": bool(n)}
        | {"network": {"delay_seconds": delay_s, "jitter_seconds": jitter_s, "loss": 0.02}}
        for n, (delay_s, jitter_s) in enumerate([(870e-6, 30e-6), (134e-6, 3e-6)])
    ]
    events = [
        {"kind": "server", "at_seconds": at_s, "change": {"offset_seconds": offset_s}}
        for at_s, offset_s in ((0, 3.6e8), (62.66, 0))
    ]
    events += [
        {"kind": "outage", "server": "master0", "at_seconds": 28.7, "duration_seconds": 100.03},
        {"kind": "suspend", "at_seconds": 108.68, "duration_seconds": 11.49},
    ]
    scenario = Scenario(seed=2530, server=masters, event=events, duration_seconds=129.73, sample_seconds=3)
    verdict = CheckedRun(Plan(scenario, "ptp", [], 8, {m["name"]: (0, 62.66) for m in masters}, False)).run()
    assert verdict.counts["runs repeated with the whole stated time before the command"] == 1
    assert verdict.failures == {}
    assert verdict.counts["commands"] == 1


def test_a_replaced_liars_replies_do_not_count_towards_the_detection_of_a_jump():
    run = CheckedRun(plan_of(move(50, 5), event("pause", 200, 1), liars=["s1"]))
    run.simulation.run(204)
    bound = next(watch for watch in run._watches if isinstance(watch, ErrorBound))
    run._recovery.plan.lies.clear()  # as when its source turns to an honest server
    run.simulation.run(230)
    assert not bound._has_had_replies_to_detect()
    run.simulation.run(300)
    assert bound._replies_at_jump is None
