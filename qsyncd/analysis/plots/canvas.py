"""One look for every picture, and saving it. No display is needed, and pyplot's global state is untouched."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from qsyncd.errors import QsyncdError

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE = "#0072b2"
VERMILION = "#d55e00"
GREEN = "#009e73"
ORANGE = "#e69f00"
INK = "#222222"
GREY = "#777777"
SHADE = "#e6e6e6"

_STYLE = {
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.titlesize": 12,
    "font.size": 9.5,
    "grid.color": "#eeeeee",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "savefig.dpi": 110,
    "text.parse_math": False,  # a scenario's name may hold dollar signs
}


@contextmanager
def canvas(path: Path, width_in: float, height_in: float, title: str = "") -> Iterator[Figure]:
    """A figure that is saved to `path` when the block ends, in the format that its suffix names."""
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=(width_in, height_in), layout="constrained")
        if title:
            figure.suptitle(title, x=0.01, horizontalalignment="left")
        yield figure
        try:
            figure.savefig(path)
        except OSError as error:
            raise QsyncdError(f"cannot write {str(path)!r}: {error.strerror}; choose another path") from error


def shared_legend(figure: Figure, *axes: Axes) -> None:
    """One legend under the figure, with each label of these axes once."""
    handles = {}
    for each in axes:
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=len(handles))


def seconds_axis(axis: Axis) -> None:
    """Label the ticks as 50 µs or 2 ms."""
    axis.set_major_locator(MaxNLocator("auto", steps=(1, 2, 5, 10)))
    axis.set_major_formatter(EngFormatter("s"))
