"""What switching buys, in an operator's units."""

from pathlib import Path

from matplotlib.ticker import MaxNLocator

from qsyncd.analysis.plots.canvas import BLUE, GREEN, GREY, INK, VERMILION, canvas, seconds_axis
from qsyncd.analysis.prediction import Prediction
from qsyncd.text import duration


def plot_switching(plain: Prediction, switched: Prediction, path: Path, title: str = "") -> None:
    """Both laws as the paper has them, and then the switched one as the daemon centres it."""
    panels = [
        ("Plain PI", plain, plain.raw, 0.0, VERMILION),
        ("Switched PI", switched, switched.raw, 0.0, BLUE),
        (
            "Switched and centred: qsyncd",
            switched,
            switched.centred,
            switched.delta * switched.quantum_s,
            GREEN,
        ),
    ]
    whole_ticks = not any(setting.frequency for each in (plain, switched) for setting in each.settings)
    with canvas(path, 9.5, 4.3, title) as figure:
        grid = figure.subplots(2, 3, sharex=True, sharey="row", height_ratios=(5, 2))
        for (name, prediction, band, shift_s, colour), (errors, rates) in zip(panels, grid.T, strict=True):
            sample = prediction.sample
            times = [k * prediction.period_s for k in range(len(sample))]
            errors.axhspan(band.low_s, band.high_s, color=colour, alpha=0.12, linewidth=0)
            errors.axhline(0, color=GREY, linewidth=0.8)
            errors.plot(times, [error_s - shift_s for error_s, _ in sample], color=colour)
            errors.set_title(name, color=colour, fontweight="bold", pad=20)
            figures = f"{duration(band.high_s - band.low_s)} wide, RMS {duration(band.rms_s)}"
            errors.text(0, 1.04, figures, transform=errors.transAxes, color=INK)
            given = [setting.tick_us if whole_ticks else setting.rate * 1e6 for _, setting in sample]
            rates.step(times, given, where="post", color=colour)
            rates.set_xlabel("time (s)")
        seconds_axis(grid[0, 0].yaxis)
        grid[0, 0].set_ylabel("clock error")
        grid[1, 0].set_ylabel("kernel tick" if whole_ticks else "correction (ppm)")
        grid[1, 0].yaxis.set_major_locator(MaxNLocator(4, integer=whole_ticks, min_n_ticks=1))
        figure.align_ylabels()
