"""Drawing the paper's examples."""

from pathlib import Path

from qsyncd.analysis.examples import Example
from qsyncd.analysis.plots.trajectory import plot_comparison, plot_phase, plot_ramp, plot_residual

_LAYOUTS = {"comparison": plot_comparison, "phase": plot_phase, "ramp": plot_ramp, "residual": plot_residual}


def plot_example(example: Example, path: Path) -> None:
    _LAYOUTS[example.layout](example.loop, example.steps, path, example.title)
