"""`qsyncd analyze figures`."""

from pathlib import Path

import click

from qsyncd.analysis.examples import EXAMPLES, MAP_NAME
from qsyncd.analysis.extra import PICTURE_SUFFIXES, require
from qsyncd.analysis.grid import GRIDS
from qsyncd.cli.analyze.sweep import grid_option, jobs_option, sweep
from qsyncd.cli.options import PATH, echo_json, json_option
from qsyncd.errors import ConfigError


@click.command("figures")
@click.option(
    "--output",
    "-o",
    type=PATH,
    default="figures",
    show_default=True,
    metavar="FOLDER",
    help="Where to write.",
)
@click.option(
    "--format",
    "suffix",
    type=click.Choice([suffix.lstrip(".") for suffix in PICTURE_SUFFIXES], case_sensitive=False),
    default="png",
    show_default=True,
    help="The type of file.",
)
@grid_option
@jobs_option
@json_option
def command(output: Path, suffix: str, grid_name: str, jobs: int | None, as_json: bool) -> None:
    """Draw every simulation figure of the paper.

    Each file's name starts with the number of its figure there.

    \b
    Example:
      qsyncd analyze figures --output figures --format svg
    """
    require("numpy", "matplotlib")
    from qsyncd.analysis.plots.figures import plot_example
    from qsyncd.analysis.plots.reach import plot_reach

    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(
            f"cannot make the folder {output}: {error.strerror}; choose another --output"
        ) from None
    paths = {name: output / f"{name}.{suffix}" for name in [*EXAMPLES, MAP_NAME]}
    for name, path in paths.items():
        if name == MAP_NAME:
            plot_reach(sweep(GRIDS[grid_name], jobs), path)
        else:
            plot_example(EXAMPLES[name], path)
        if not as_json:
            click.echo(f"Wrote {click.format_filename(path)}")
    if as_json:
        echo_json({"files": sorted(map(str, paths.values()))})
