"""The picture of docs/accuracy.md."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.compare.hosts import EVERY
from benchmarks.compare.simulator import trace

_COLOURS = {"chrony": "#d55e00", "qsyncd": "#0072b2"}
_TRACED = ("host-1", "satellite", "busy-lan")


def _draw_trace(axes: Axes, label: str) -> None:
    scenario = EVERY[label]
    hours = [second / 3600 for second in range(scenario.skip, scenario.seconds)]
    for name, colour in _COLOURS.items():
        errors_us = [error_s * 1e6 for error_s in trace(name, scenario, 1).errors_s[scenario.skip :]]
        axes.plot(hours[: len(errors_us)], errors_us[: len(hours)], color=colour, linewidth=0.8, label=name)
    axes.set_title(f"{label}, seed 1", loc="left", fontsize=10)
    axes.set_ylabel("true error, µs")


def _draw_ratios(axes: Axes, ratios: dict[str, float]) -> None:
    axes.barh(list(ratios), list(ratios.values()), color=_COLOURS["qsyncd"])
    axes.axvline(1, color=_COLOURS["chrony"])
    axes.invert_yaxis()
    axes.margins(y=0.01)
    axes.set_xlabel("RMS error, as a share of chrony's")


def draw(image: Path, ratios: dict[str, float]) -> None:
    """`ratios` has qsyncd's error over chrony's, by scenario."""
    figure = Figure((11, 6), layout="constrained")
    panels = figure.subplot_mosaic([[label, "ratios"] for label in _TRACED], width_ratios=(2, 1))
    for label in _TRACED:
        _draw_trace(panels[label], label)
    panels[_TRACED[0]].legend(ncols=2, loc="upper right")
    panels[_TRACED[-1]].set_xlabel("simulated hours")
    _draw_ratios(panels["ratios"], ratios)
    figure.savefig(image, dpi=100)
