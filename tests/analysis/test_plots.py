"""What the pictures in operator's units hold, read from the figure and not from its pixels."""

import math
from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure

from qsyncd.analysis.plots.runs import plot_runs
from qsyncd.errors import QsyncdError
from tests.analysis.commands import qsyncd, report


@pytest.fixture
def figures(monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: drawn.append(figure))
    return drawn


def row(time_s, bound_s=None):
    return SimpleNamespace(
        time_s=time_s,
        error_s=0.0,
        bound_s=bound_s,
        quantum_s=1e-4,
        quantized_error=0,
        tick_us=9999,
        frequency_ppm=2,
    )


def test_compare_draws_both_laws_of_an_actuator_to_one_scale(figures, tmp_path):
    summaries = report("simulate tick --duration 200 --compare --plot", tmp_path / "compare.png")
    whole, settled, _, quantized, control = (figures[0].axes[first : first + 4] for first in range(0, 20, 4))
    assert [axes.get_title("left") for axes in whole] == [summary["run"] for summary in summaries]
    worst = [max(map(abs, axes.lines[0].get_ydata())) for axes in settled]
    assert worst == [summary["max_error_seconds"] for summary in summaries]
    assert settled[0].get_ylim() == settled[1].get_ylim() != settled[2].get_ylim()
    assert [set(axes.lines[0].get_ydata()) for axes in quantized[:2]] == [{0, 1}, {-1, 0, 1}]
    assert sorted(set(control[0].lines[0].get_ydata())) == pytest.approx([-200, -100])


def test_a_line_breaks_while_the_machine_sleeps(figures, tmp_path):
    plot_runs({"nap": [row(time_s, 1.0) for time_s in (1, 2, 3, 5000, 5001)]}, tmp_path / "nap.png")
    _, bound = figures[0].axes[0].lines
    assert [math.isnan(value) for value in bound.get_ydata()] == [False] * 3 + [True] + [False] * 2


def test_one_perfect_row_with_no_bound_and_an_odd_name_is_drawn(tmp_path):
    plot_runs({"$\\frac$ \x1b": [row(1.0)]}, tmp_path / "odd.svg")
    assert "$\\frac$ \\x1b" in (tmp_path / "odd.svg").read_text()


def test_a_trace_with_nothing_settled_is_refused(tmp_path):
    with pytest.raises(QsyncdError, match="lower sample_seconds"):
        plot_runs({"short": [row(1.0)]}, tmp_path / "short.png", settled_after_s=2)


def test_the_picture_of_switching_fills_the_bands_that_it_names(figures, tmp_path):
    assert qsyncd("analyze predict --drift-ppm 137 --plot", tmp_path / "switching.png").exit_code == 0
    errors, ticks = figures[0].axes[:3], figures[0].axes[3:]
    for axes, band_us in zip(errors, [(-113, 87), (-13, 87), (-50, 50)], strict=True):
        drawn_us = [error_s * 1e6 for error_s in axes.lines[-1].get_ydata()]
        assert (min(drawn_us), max(drawn_us)) == pytest.approx(band_us, abs=5)
        assert axes.texts[0].get_text().startswith(f"{band_us[1] - band_us[0]} µs wide")
    assert [set(axes.lines[0].get_ydata()) for axes in ticks[:2]] == [{9997, 9999, 10000}, {9998, 9999}]
