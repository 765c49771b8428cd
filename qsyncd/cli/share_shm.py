"""`qsyncd share-shm`."""

import grp
from pathlib import Path

import click

from qsyncd.cli.options import config_option, echo_json, json_option
from qsyncd.config.files import load_config
from qsyncd.errors import QsyncdError
from qsyncd.transport.devices.shm import share_shm


@click.command()
@config_option
@click.option("--group", default="qsyncd", show_default=True, help="The group of the daemon's user.")
@json_option
def command(config_path: Path | None, group: str, as_json: bool) -> None:
    """Let the daemon read the segments of its shm sources.

    gpsd makes its shared memory for root alone. This makes any segment that is missing, and lets one
    group read each. The systemd unit runs it before every start.

    \b
    Example:
      sudo qsyncd share-shm
    """
    try:
        gid = grp.getgrnam(group).gr_gid
    except KeyError:
        raise QsyncdError(f"there is no group {group}; run `sudo qsyncd install`, or give --group") from None
    modes, problems = {}, []
    for source in load_config(config_path).source:
        try:
            if source.kind == "shm":
                modes[source.unit] = f"{share_shm(source.unit, gid, any_writer=source.any_writer).mode:04o}"
        except QsyncdError as error:
            problems.append(str(error))
    if as_json:
        echo_json({"segments": [{"unit": unit, "mode": mode} for unit, mode in modes.items()]})
    elif modes:
        click.echo("\n".join(f"{group} can read unit {unit}, of mode {mode}" for unit, mode in modes.items()))
    elif not problems:
        click.echo('nothing to share: no source has kind = "shm"')
    if problems:
        raise QsyncdError("\n".join(problems))
