"""`qsyncd import-config`."""

import sys
from dataclasses import asdict
from pathlib import Path

import click

from qsyncd.cli.options import PATH, echo_json, json_option
from qsyncd.host.migrate.convert import DIALECTS, convert
from qsyncd.host.tree import Tree


@click.command()
@click.argument("file", type=PATH)
@click.option(
    "--format",
    "dialect",
    type=click.Choice(list(DIALECTS), case_sensitive=False),
    help="Whose file it is.  [default: told from its content]",
)
@click.option(
    "--root",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default="/",
    metavar="DIR",
    help="Read FILE, and what it includes, from the system that lies in this folder.",
)
@click.option(
    "--interface",
    "interfaces",
    multiple=True,
    metavar="NAME",
    help="The interface that ptp4l was given with -i, if its file names none.",
)
@json_option
def command(file: Path, dialect: str | None, root: Path, interfaces: tuple[str, ...], as_json: bool) -> None:
    """Print the TOML for a chrony, ntpd or timesyncd file.

    The old daemon's defaults are carried over too. A warning at the top names each change of behaviour,
    and whatever is left out is listed at the end. The files of OpenNTPD, ntpd-rs and ptp4l are read too.

    \b
    Examples:
      qsyncd import-config /etc/chrony/chrony.conf
      qsyncd import-config /etc/ntpsec/ntp.conf > qsyncd.toml
      qsyncd import-config /etc/linuxptp/ptp4l.conf --interface eth0
    """
    draft = convert(file, Tree(root), dialect, interfaces=interfaces)
    if as_json:
        echo_json(
            {
                "format": draft.dialect,
                "toml": draft.toml(),
                "config": draft.tables | {"source": list(draft.sources.values())},
                "warnings": draft.warnings,
                "notes": [note for notes in draft.notes.values() for note in notes],
                "not_carried_over": [asdict(entry) for entry in draft.skipped],
            }
        )
        return
    click.echo(draft.toml().encode(), nl=False)  # TOML is UTF-8 in any locale
    if not sys.stdout.isatty():  # or the same lines are on the screen already, as comments
        for entry in draft.skipped:
            click.echo(f"qsyncd: not carried over: {entry}", err=True)
        for warning in draft.warnings:
            click.echo(f"qsyncd: warning: {warning}", err=True)
