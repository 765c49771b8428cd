import gc
import math
import re
import subprocess
import sys
from pathlib import Path

import pytest

from qsyncd.errors import QsyncdError
from qsyncd.sim import Scenario, Simulation, load_scenario, simulate
from qsyncd.sim.catalog import scenario_names
from tests.sim.runs import Run, event

PAGE = Path(__file__).parents[2] / "docs" / "simulator.md"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(), re.DOTALL)


def test_the_summary_is_that_of_the_trace():
    rows = []
    summary = simulate(Scenario(duration_seconds=500, settle_seconds=100), on_row=rows.append)
    errors_s = [row.error_s for row in rows if row.time_s >= 100]
    assert [row.time_s for row in rows] == list(range(1, 501))
    assert summary.rms_error_seconds == pytest.approx(math.hypot(*errors_s) / math.sqrt(len(errors_s)))
    assert summary.max_error_seconds == max(map(abs, errors_s))
    assert summary.packets_sent == len(Run().run(500).requests())


def test_a_broken_bound_is_counted():
    summary = simulate(Scenario(duration_seconds=100, server=[{"address": "::1", "offset_seconds": 0.2}]))
    assert summary.rows_outside_bound > 90


def test_running_in_pieces_and_looking_changes_nothing():
    scenario = Scenario(duration_seconds=600)
    pieces = Simulation(scenario)
    for step in range(1, 78):
        pieces.run(step * 7.77).snapshot()
    assert pieces.run().summary() == simulate(scenario)


def test_the_daemon_cannot_be_asked_while_it_is_down():
    with pytest.raises(QsyncdError, match="down"):
        Run(event=[event("restart", 10, 10)]).run(15).snapshot()


def test_a_long_run_keeps_no_more_objects_than_a_short_one():
    simulation = Simulation(Scenario(poll=0, event=[event("outage", 50, 20, every_seconds=400)]))
    counts = []
    for until_s in (1000, 2000):
        simulation.run(until_s)
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 500


@pytest.mark.parametrize("name", scenario_names())
def test_each_named_scenario_synchronizes(name):
    scenario = load_scenario(name)
    assert scenario.description
    assert Simulation(scenario).run(60).snapshot().synchronized


def test_the_example_for_other_projects_passes(tmp_path):
    [example] = blocks("python")
    (tmp_path / "test_example.py").write_text(example)
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout


def test_the_example_file_runs(tmp_path):
    example, _ = blocks("toml")  # the other names recordings
    (tmp_path / "example.toml").write_text(example)
    assert simulate(load_scenario(tmp_path / "example.toml")).rows_outside_bound == 0


def test_the_page_names_every_key():
    schema, page = Scenario.model_json_schema(), PAGE.read_text()
    daemon = Scenario.__base__.model_json_schema()
    tables = [table for name, table in schema["$defs"].items() if name not in daemon["$defs"]]
    # The keys of masters and reference clocks are on their own page.
    elsewhere = ("ptp", "phc", "sock", "shm", "pps")
    tables = [t for t in tables if t["properties"].get("kind", {}).get("const") not in elsewhere]
    keys = {key for table in [schema, *tables] for key in table["properties"]} - set(daemon["properties"])
    assert {key for key in keys if not re.search(rf"`\[*{key}\]*`", page)} == set()
