"""Choosing a grid and sweeping it with a progress bar, for `reach` and `figures`."""

from typing import TYPE_CHECKING

import click

from qsyncd.analysis.grid import GRIDS, Grid
from qsyncd.text import duration

if TYPE_CHECKING:
    from qsyncd.analysis.reach import ReachMap

grid_option = click.option(
    "--grid",
    "grid_name",
    type=click.Choice(list(GRIDS), case_sensitive=False),
    default="default",
    show_default=True,
    help="The points of the map of attraction. The paper's take hours.",
)
jobs_option = click.option(
    "--jobs", "-j", type=click.IntRange(1, 1024), help="Processes for the map.  [default: one for each core]"
)


def sweep(grid: Grid, jobs: int | None) -> "ReachMap":
    """Compute the map. A grid larger than the default gets an estimate of its time first."""
    from rich.console import Console
    from rich.progress import Progress

    from qsyncd.analysis.reach import available_cores, estimate_seconds, reach_map

    jobs = jobs or available_cores()
    if grid.trajectories > Grid().trajectories:
        expected = duration(estimate_seconds(grid, jobs))
        click.echo(
            f"{grid.trajectories:,} trajectories will take roughly {expected}; Ctrl-C stops.", err=True
        )
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(f"{grid.trajectories:,} trajectories", total=1)
        return reach_map(grid, jobs, lambda share: bar.update(task, completed=share))
