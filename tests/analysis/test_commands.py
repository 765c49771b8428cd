import math
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest

from qsyncd.analysis.examples import EXAMPLES, MAP_NAME
from qsyncd.analysis.grid import GRIDS, Grid
from qsyncd.cli.analyze import command
from tests.analysis.commands import qsyncd, report

WITHOUT_THE_EXTRA = """
import sys
sys.modules.update(numpy=None, matplotlib=None)
from tests.analysis.commands import qsyncd
for line in sys.argv[1:]:
    result = qsyncd("analyze " + line)
    print(result.exit_code, "qsyncd[analysis]" in result.stderr)
"""


def test_table():
    assert ["0.05", "0.3146", "0.314", "0.2236", "0.223", "28.9%"] in (
        line.split() for line in qsyncd("analyze table").stdout.splitlines()
    )
    row = report("analyze table --negative --steps 6")[6]
    assert (row["disturbance"], row["pi"] ** 2, row["switched"] ** 2) == pytest.approx((-0.4, 3 / 6, 2 / 6))


def test_cycle():
    found = report("analyze cycle --disturbance 13/5")
    assert (found["delta"], found["period_steps"], found["switches"]) == (-0.4, 5, 2)
    assert found["error_band"] == {"low": -0.9, "high": 0.1, "text": "(-0.9, 0.1]"}
    assert found["invariant_set"] == [
        {"quantized_error": 0, "quantized_control": -3, "share": 0.6},
        {"quantized_error": -1, "quantized_control": -2, "share": 0.4},
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("-d 1/3", "3, with 1 switch\n"),
        ("-d sqrt(2)/3", "none, as Δ is irrational"),
        ("-d 0.4 --controller PI", "a cycle that the theorem does not cover"),
        ("-d -0.4999 --error 0.2 --control 0.6 --max-steps 50", "raise --max-steps"),
    ],
)
def test_cycle_says_how_it_knows(arguments, words):
    assert words in qsyncd(f"analyze cycle {arguments}").stdout


def test_a_poor_alpha_is_warned_of_outside_the_json():
    result = qsyncd("analyze cycle --alpha 1.1 --json")
    assert "second cycle" in result.stderr
    assert result.stdout.startswith("{")


def test_trajectory():
    runs = report("analyze trajectory -d 2.6 --ramp-to 2.4 --ramp-steps 10 30 --error 1 --control -2")
    assert runs["disturbance"][::10] == [2.6, 2.6, 2.5, 2.4, 2.4, 2.4, 2.4]
    assert {tuple(runs[name]["error"][:2]) for name in ("unquantized", "pi", "switched")} == {(1, 1.6)}
    assert runs["unquantized"]["error"][-1] == pytest.approx(0, abs=1e-6)
    assert set(runs["pi"]["quantized_error"][-15:]) == {-1, 0, 1}
    assert set(runs["switched"]["quantized_error"][-15:]) == {0, 1}
    listed = qsyncd("analyze trajectory --steps 5").stdout.splitlines()[-3]
    assert listed.split() == ["5", "0.400", "0.061", "-1.000", "-1", "1", "0.000", "0", "0"]


def test_trajectory_draws_a_ramp(tmp_path):
    path = tmp_path / "ramp.SVG"
    assert qsyncd("analyze trajectory -d 2.6 --ramp-to 2.4 --plot", path).exit_code == 0
    for label in ("Without quantizers", "Plain PI", "Switched PI", "entry region", "invariant band"):
        assert label in path.read_text()


def test_reach():
    line = "analyze reach --alphas 2 --alpha-range 1.2 1.3 --deltas 11 --starts 14 --jobs 1"
    found = report(line)
    assert found["attractive_alphas"] == [1.3]
    assert found["other_cycle_amplitude"] == [[2, 1, *[0] * 7, 1, 2], [2, *[0] * 9, 2]]
    assert "from 1.3000 to 1.3000" in qsyncd(line).stdout


def test_the_estimate_scales_a_sample_up_to_the_whole_grid(monkeypatch):
    """With a pretended cost of one nanosecond a trajectory, of which symmetry saves half."""
    spent = []
    monkeypatch.setattr("time.process_time", lambda: math.fsum(spent))
    monkeypatch.setattr(
        "qsyncd.analysis.reach.fates",
        lambda _, deltas, starts: spent.append(len(deltas) * len(starts) ** 2 / 1e9),
    )
    found = report("analyze reach --grid paper --alpha-range 1.01 1.1 --alphas 40 --estimate --jobs 1")
    assert found["trajectories"] == 40e9
    assert found["estimated_seconds"] == pytest.approx(20, rel=0.05)
    assert sum(spent) < 0.01


def test_every_simulation_figure_of_the_paper_is_listed():
    assert sorted(int(name[:2]) for name in [*EXAMPLES, MAP_NAME]) == [2, *range(4, 15)]


def test_figures_draws_each_layout(tmp_path, monkeypatch):
    """One figure of each kind, but for the comparison that `trajectory` has drawn above."""
    sample = {name: EXAMPLES[name] for name in ("02-quantized-pi", "07-second-set", "13-ramp-pi")}
    monkeypatch.setattr("qsyncd.cli.analyze.figures.EXAMPLES", sample)
    monkeypatch.setitem(GRIDS, "quick", Grid(2, 5, 4, first_alpha=Fraction("1.2")))
    files = report("analyze figures --grid quick --format svg -j 1 -o", tmp_path / "new")["files"]
    labels = ["residual ρ(u) + d", "second set, amplitude 1", "entry region", "ρ(d)"]
    for file, label in zip(files, labels, strict=True):
        assert label in Path(file).read_text()


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ("table --alpha 3", "1 < alpha < 3"),
        ("predict --drift-ppm nan", "not a finite number"),
        ("predict --drift-ppm 1 --period 0", "from 1/64 to 1024"),
        ("predict --drift-ppm 1 --quantum 1e-6", "add --actuator fine"),
        ("predict --drift-ppm 1 --actuator fine --quantum 1e-9 --period 1000", "raise --quantum"),
        ("cycle -d nan", "write it like"),
        ("cycle --error sqrt(2)", "give a decimal or a fraction"),
        ("trajectory --steps 1000000", "100000"),
        ("trajectory --ramp-steps 1 2", "needs --ramp-to"),
        ("trajectory --ramp-to 1 --ramp-steps 9 2", "before it ends"),
        ("trajectory --plot run.txt", ".png"),
        ("reach --plot /dev/null/map.png", "choose a folder"),
        ("reach --alpha-range 1.3 1.6", "under 1.5"),
        ("figures --output /dev/null/figures", "choose another --output"),
    ],
)
def test_bad_usage_is_told_the_cure(arguments, cure):
    result = qsyncd(f"analyze {arguments}")
    assert result.exit_code == 2
    assert cure in result.stderr


def test_without_the_extra_a_command_works_or_says_how_to_get_it(tmp_path):
    working = ["table --steps 9", "cycle", "trajectory", "predict --drift-ppm 137"]
    needy = ["reach", f"figures -o {tmp_path}/new", f"trajectory --plot {tmp_path}/run.png"]
    arguments = [sys.executable, "-c", WITHOUT_THE_EXTRA, *working, *needy]
    output = subprocess.check_output(arguments, text=True, cwd=Path(__file__).parents[2])
    assert output.splitlines() == ["0 False"] * len(working) + ["1 True"] * len(needy)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", list(command.commands))
def test_every_help_has_an_example(name):
    assert f"  qsyncd analyze {name} " in qsyncd(f"analyze {name} --help").stdout
