"""What the history and the log of measurements hold, after hours of virtual time."""

import math
from collections import Counter
from itertools import pairwise

import pytest

from qsyncd.history.events import EventLimiter
from qsyncd.sim.replay import Replay
from tests.daemon.kept import KeptRun
from tests.sim.runs import event, servers, sources


def kinds(stretch, run, after=0):
    return [e.kind for e in stretch.events if e.time_seconds - run.start_s >= after]


def test_a_start_in_1970_is_dated_by_the_time_that_is_learned_later(tmp_path):
    run = KeptRun(tmp_path, oscillator={"offset_seconds": -1.898e9}, event=[event("outage", 0, 100)]).run(400)
    stretch = run.stopped().stretch()
    assert stretch.events[0].kind == "start"
    assert stretch.events[0].time_seconds == pytest.approx(run.start_s, abs=0.1)
    assert stretch.events[-1].kind == "stop"
    assert stretch.events[-1].time_seconds == pytest.approx(run.start_s + 400, abs=0.1)
    assert stretch.clock[0].offset_seconds is None
    assert sum(row.span_seconds for row in stretch.clock) == pytest.approx(400, abs=0.1)
    assert [e.step_seconds for e in stretch.events if e.kind == "step"] == pytest.approx([1.898e9])


@pytest.mark.parametrize("step_s", [-86_400, 86_400, 0.004])
def test_a_step_that_is_gone_at_once_shows_and_leaves_the_times_in_order(tmp_path, step_s):
    run = KeptRun(tmp_path, step={"backward_seconds": 1}, event=[event("step", 500, seconds=step_s)]).run(900)
    stretch = run.stopped().stretch()
    late = [row for row in stretch.clock if row.time_seconds > run.start_s + 400]
    ends = [end for row in late for end in (row.min_offset_seconds, row.max_offset_seconds)]
    assert max(ends, key=abs) == pytest.approx(step_s, abs=2e-4)
    assert max(row.error_bound_seconds for row in late) >= abs(step_s)
    assert "step" in kinds(stretch, run, 500)
    for before, row in pairwise(stretch.clock):
        assert row.time_seconds - before.time_seconds == pytest.approx(row.span_seconds, abs=0.02)


def test_rows_agree_with_the_truth_and_events_have_their_kinds(tmp_path):
    events = [event("server", 600, server=3, change={"offset_seconds": 7}), event("outage", 1200, 900)]
    run = KeptRun(tmp_path, server=servers(0, 0, 0), event=events).run(2000)
    stretch = run.stopped().stretch()
    steady = [row for row in stretch.clock if 300 < row.time_seconds - run.start_s < 1200]
    assert sum(row.rate_ppm for row in steady) / len(steady) == pytest.approx(-100, abs=0.5)
    assert steady[-1].drift_ppm == pytest.approx(100, abs=0.5)
    for row in steady:
        end_s = row.time_seconds - run.start_s
        assert row.error_bound_seconds >= run.worst_s(end_s - row.span_seconds, end_s)
    liar = [row for row in stretch.sources if row.name == "192.0.2.3" and row.samples]
    assert min(row.min_offset_seconds for row in liar) == pytest.approx(-7, abs=0.01)
    assert liar[-1].state == "falseticker"
    assert {"jump", "source", "selection", "state", "stop"} <= set(kinds(stretch, run, 600))
    assert stretch.clock[-1].state == "holdover"


def test_a_kill_loses_one_flush_at_most_and_shows(tmp_path):
    run = KeptRun(tmp_path, event=[event("restart", 4000, 100, killed=True)]).run(4200)
    (cut, stop) = [e for e in run.stopped().stretch().events if e.kind == "stop"]
    assert "killed" in cut.text
    assert 4000 - 600 - 60 < cut.time_seconds - run.start_s <= 4000
    assert stop.level == "info"


def test_a_storm_of_one_kind_is_counted_and_hides_no_other():
    limiter = EventLimiter()
    admitted = Counter(kind for s in range(86_400) for kind in ["source"] if limiter.admits(kind, s))
    assert 144 < admitted["source"] < 220
    assert limiter.withheld["source"] == 86_400 - admitted["source"]
    assert limiter.admits("step", 86_400)


def test_thirty_days_of_a_dozen_noisy_sources_fit(tmp_path):
    network = {"delay_seconds": 0.02, "jitter_seconds": 0.005}
    run = KeptRun(tmp_path, server=servers(*[0] * 12), network=network, sample_seconds=600)
    sizes = [sum(path.stat().st_size for path in run.run(s).journal.files()) for s in (2600, 2600 + 1250)]
    assert 0 < (sizes[1] - sizes[0]) / 1200 * 31 * 86_400 < 14 << 20


def test_a_reload_turns_it_off_and_on(tmp_path):
    events = [event("reload", s, config={"history": {"enabled": on}}) for s, on in [(20, False), (60, True)]]
    run = KeptRun(tmp_path, event=events).run(80)
    stretch = run.stopped().stretch()
    assert [kind for kind in kinds(stretch, run) if kind in ("start", "stop")] == ["start", "stop"] * 2
    assert not [row for row in stretch.clock if 21 < row.time_seconds - run.start_s < 60]


EVENTFUL = {
    "a server with keyed sources": {
        "duration_seconds": 600,
        "server": servers(0, {"stratum": 3, "root_dispersion_seconds": 0.01}),
        "source": sources({"key": 1}, {"key": 2}, poll=4),
        "keys": {"file": "/keys"},
        "ntp_server": {"allow": "all", "local_stratum": 9},
    },
    "trouble": {
        "server": servers(0, 0, 0.3),
        "event": [
            event("step", 300, seconds=5),
            event("suspend", 500, 3000, rtc_error_seconds=-3),
            event("outage", 3700, 600, server=1),
            event("reload", 3800, config={"selection": {"min_sources": 2}}),
            event("restart", 4400, 5),
        ],
        "duration_seconds": 4600,
    },
    "leap": {"start": "2030-06-30T23:55:00Z", "leap": "insert", "duration_seconds": 600},
    "ptp": {"server": [{"kind": "ptp"}], "duration_seconds": 60},
}


@pytest.mark.parametrize("name", EVENTFUL)
def test_a_log_replays_to_the_same_estimates_and_the_same_log_lines(tmp_path, name):
    run = KeptRun(tmp_path, history={"measurements": True}, **EVENTFUL[name]).run()
    run.step_now().stopped()
    lines = []
    summary = Replay(tmp_path, on_line=lines.append).run()
    assert summary.compared_periods > 20
    assert summary.max_difference_seconds == 0
    assert [line.text for line in lines] == run.lines()


def test_other_settings_change_a_replay(tmp_path):
    keys = {
        "server": servers(0, 0.01),
        "source": sources({"prefer": True}, {}),
        "network": {"delay_seconds": 0.02},
    }
    KeptRun(tmp_path, history={"measurements": True}, **keys).run(600).stopped()
    rows = []
    summary = Replay(tmp_path, {"source": sources({"monitor_only": True}, {})}, rows.append).run()
    assert rows[-1].difference_s == pytest.approx(0.01, abs=0.001)
    assert summary.rms_offset_seconds < 0.001
    assert Replay(tmp_path, {"step": {"startup_seconds": 0.01}}).run().backward_steps == 1
    assert Replay(tmp_path).run().backward_steps == 0


def test_a_log_whose_start_is_gone_replays_from_where_it_begins(tmp_path):
    KeptRun(tmp_path, history={"measurements": True}, start="2030-03-01T23:50:00Z").run(2400).stopped()
    min((tmp_path / "measurements").iterdir()).unlink()
    rows = []
    summary = Replay(tmp_path, on_row=rows.append).run()
    assert summary.missing_batches > 0
    assert 0 < math.fabs(rows[-1].difference_s) < 1e-4
