"""A snapshot for people to read. Its text goes in as `Text`, so that none of it is taken for markup."""

import sys
from collections.abc import Sequence
from pathlib import Path

import click
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from qsyncd.snapshot import SourceSnapshot, SourceState, State
from qsyncd.text import duration, printable

_SOURCE_COLOURS = {
    SourceState.SELECTED: "green",
    SourceState.STANDBY: "cyan",
    SourceState.MONITORED: "cyan",
    SourceState.WAITING: "yellow",
}
_PIPE_COLUMNS = 4096

socket_option = click.option(
    "--socket",
    "socket_path",
    type=click.Path(path_type=Path, readable=False),
    metavar="PATH",
    help="The daemon's control socket.  [default: the system daemon's, then your own monitor's]",
)


def open_console() -> Console:
    """A pipe gets whole lines, however long."""
    return Console(highlight=False, width=None if sys.stdout.isatty() else _PIPE_COLUMNS)


def show(view: RenderableType) -> None:
    """Print a view without the spaces that pad its lines."""
    console = open_console()
    with console.capture() as capture:
        console.print(view)
    click.echo("\n".join(line.rstrip() for line in capture.get().splitlines()), color=console.is_terminal)


def seconds(value: float | None, *, signed: bool = False) -> str:
    return "-" if value is None else duration(value, signed=signed)


def labelled(rows: Sequence[tuple[str, str | Text]]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", overflow="fold")
    table.add_column(overflow="fold")
    for label, text in rows:
        if text:
            table.add_row(
                Text(printable(label)), Text(printable(text, 2000)) if isinstance(text, str) else text
            )
    return table


def state_colour(state: State) -> str:
    return {State.SYNCHRONIZED: "green", State.UNSYNCHRONIZED: "red"}.get(state, "yellow")


def sources_view(sources: Sequence[SourceSnapshot]) -> RenderableType:
    """A line for each source, and below the table the reason for its state."""
    if not sources:
        return Text("no source is configured; add a [[source]] table or a file in sources.d")
    table = Table(box=None, pad_edge=False, header_style="dim", padding=(0, 1), collapse_padding=True)
    table.add_column("source", overflow="fold")
    table.add_column("state", no_wrap=True)
    for title in ("offset", "bound", "delay", "wander", "weight", "reach", "poll", "age"):
        table.add_column(title, justify="right", no_wrap=True)
    for source in sources:
        table.add_row(
            Text(printable(source.name)),
            Text(source.state, _SOURCE_COLOURS.get(source.state, "red")),
            *_figures(source),
        )
    return Group(table, "", labelled([(source.name, _note(source)) for source in sources]))


def _figures(source: SourceSnapshot) -> list[str]:
    age_s = source.last_sample_age_seconds
    return [
        seconds(source.offset_seconds, signed=True),
        seconds(source.error_bound_seconds),
        seconds(source.delay_seconds),
        seconds(source.wander_seconds),
        f"{source.weight:.0%}" if source.weight else "-",
        f"{source.reach.bit_count()}/8",
        seconds(source.poll_seconds),
        seconds(age_s if age_s is None else round(age_s, 0)),
    ]


def _note(source: SourceSnapshot) -> Text:
    facts = [
        source.kind,
        source.address if source.address.removesuffix(":123") != source.name.removesuffix(":123") else "",
        f"stratum {source.stratum}" if source.stratum else "",
        "authenticated" if source.authenticated else "",
        "interleaved" if source.interleaved else "",
        f"{source.timestamping.in_use} timestamps" if source.timestamping else "",
        "smears leaps" if source.smears else "",
        f"{sum(source.dropped.values())} dropped" if source.dropped else "",
    ]
    about = printable(", ".join(filter(None, facts)))
    return Text.assemble(printable(source.reason, 2000), (f" ({about})", "dim"))
