"""`qsyncd run`."""

from pathlib import Path

import click

from qsyncd.cli.options import config_option
from qsyncd.config.copies import with_copies
from qsyncd.config.files import DEFAULT_PATH, load_config
from qsyncd.config.model import Config
from qsyncd.daemon.log import start_logging
from qsyncd.daemon.service import start_daemon
from qsyncd.errors import ConfigError


@click.command()
@config_option
@click.option("--monitor", is_flag=True, help="Steer a virtual clock instead; needs no privilege.")
@click.option("--listen", metavar="HOST:PORT", help='Serve metrics here, or nowhere if "".')
@click.argument("servers", nargs=-1, metavar="[SERVER]...")
def command(config_path: Path | None, monitor: bool, listen: str | None, servers: tuple[str, ...]) -> None:
    """Run the daemon in the foreground.

    NTP servers given here replace the sources of the file. SIGHUP reloads the file; SIGTERM leaves
    the clock on its learned rate and exits.

    \b
    Examples:
      sudo qsyncd run
      qsyncd run --monitor ntp.example 192.0.2.1:123
    """
    overrides: dict[str, dict[str, str]] = {}
    if monitor:
        overrides["clock"] = {"backend": "monitor"}
    if listen is not None:
        overrides["metrics"] = {"listen": listen}

    def read() -> Config:
        return with_copies(load_config(config_path, servers, overrides))

    config = read()
    # With a file, sources may still come through sources.d.
    if not config.source and config_path is None and not DEFAULT_PATH.exists():
        raise ConfigError(f"no source to follow; name one (qsyncd run SERVER), or write {DEFAULT_PATH}")
    start_logging(config.daemon.log_level)
    with start_daemon(config, read) as daemon:
        daemon.run()
