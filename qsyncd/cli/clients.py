"""`qsyncd clients`."""

from pathlib import Path

import click
from rich.table import Table

from qsyncd.cli.options import echo_json, json_option
from qsyncd.cli.view import show, socket_option
from qsyncd.clients.control import socket_paths
from qsyncd.text import duration

_USUAL_LIMIT = 100
"""A few screens."""


@click.command()
@socket_option
@json_option
@click.option(
    "--limit",
    type=click.IntRange(min=0),
    metavar="N",
    help=f"Show only the N busiest, or all if 0.  [default: {_USUAL_LIMIT}, or all with --json]",
)
def command(socket_path: Path | None, as_json: bool, limit: int | None) -> None:
    """Show who is served, the busiest first. This needs root, or the daemon's own user.

    \b
    requests  how many it has sent since it was last new to the server
    limited   how many of those were over the rate limit
    last      the time since its latest

    \b
    Examples:
      sudo qsyncd clients
      sudo qsyncd clients --json | jq '.[] | select(.rate_limited > 0)'
    """
    from qsyncd.clients.served import fetch_clients  # numpy, which `qsyncd --help` does without

    if limit is None and not as_json:
        limit = _USUAL_LIMIT
    clients, count = fetch_clients(socket_paths(socket_path), limit or None)
    if as_json:
        echo_json([vars(client) for client in clients])
        return
    if not clients:
        click.echo("No allowed client has asked yet. `qsyncd status` counts the requests that were denied.")
        return
    table = Table("client", box=None, pad_edge=False, header_style="dim")
    for heading in ("requests", "limited", "last"):
        table.add_column(heading, justify="right")
    for client in clients:
        counts = f"{client.requests:,}", f"{client.rate_limited:,}"
        table.add_row(client.address, *counts, duration(client.last_request_age_seconds))
    show(table)
    if count > len(clients):
        click.echo(f"and {count - len(clients):,} more, which --limit 0 shows")
