"""`qsyncd sources`."""

from pathlib import Path

import click

from qsyncd.cli.options import echo_json, json_option
from qsyncd.cli.view import show, socket_option, sources_view
from qsyncd.clients.control import fetch_snapshot, socket_paths, to_json


@click.command()
@socket_option
@json_option
def command(socket_path: Path | None, as_json: bool) -> None:
    """Show each source, and why it is or is not followed.

    \b
    offset  this clock minus the source; positive is ahead
    bound   how far the source may be from true time, if it reports its own error truly
    delay   the round trip
    wander  how far its own clock swings, as learned against the other sources
    weight  its share in steering the clock
    reach   how many of the last eight polls gave a sample
    age     the time since the latest sample

    \b
    Examples:
      qsyncd sources
      qsyncd sources --json | jq '.[] | select(.state != "selected")'
    """
    snapshot = fetch_snapshot(socket_paths(socket_path))
    if as_json:
        echo_json(to_json(snapshot)["sources"])
    else:
        show(sources_view(snapshot.sources))
