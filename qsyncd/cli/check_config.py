"""`qsyncd check-config`."""

import os
from collections.abc import Iterator
from pathlib import Path

import click

from qsyncd.cli.options import PATH, echo_json, json_option
from qsyncd.config.copies import with_copies
from qsyncd.config.files import DEFAULT_PATH, load_config
from qsyncd.config.model import Config
from qsyncd.errors import ConfigError
from qsyncd.storage.key_file import load_keys
from qsyncd.storage.trust import load_trust
from qsyncd.text import printable


@click.command()
@click.argument("file", type=PATH, default=DEFAULT_PATH)
@json_option
def command(file: Path, as_json: bool) -> None:
    """Validate a configuration file and its sources.d.

    With --json, print the effective configuration, defaults included.

    \b
    Example:
      qsyncd check-config /etc/qsyncd/qsyncd.toml
    """
    config = load_config(file)
    if os.access(with_copies(config).keys.file, os.R_OK):
        load_keys(with_copies(config))
    for warning in [*config.warnings(), *_unusable_files(with_copies(config))]:
        click.echo(f"qsyncd: warning: {printable(warning, 2000)}", err=True)
    if as_json:
        echo_json(config.model_dump(mode="json"))
        return
    click.echo(
        f"{printable(str(file))} is valid: {config.clock.backend} clock, {config.servo.actuator} actuator"
    )
    for source in config.source:
        click.echo(f"  {source.kind:5}{source.target}")
    if config.ntp_server:
        click.echo(
            f"  serving NTP{' and NTS' if config.nts_server else ''} on {', '.join(config.ntp_server.listen)}"
        )


def _unusable_files(config: Config) -> Iterator[str]:
    """Only warnings, as the configuration may be meant for another host."""
    if config.keys.file and not os.access(config.keys.file, os.R_OK):
        yield f"cannot read {config.keys.file}, so its keys are not checked; check keys.file, or use sudo"
    if settings := config.nts_server:
        from qsyncd.server.certificate import load_certificate
        from qsyncd.server.cookie_keys import read_cookie_key

        try:
            load_certificate(settings)
            if settings.cookie_key_file:
                read_cookie_key(Path(settings.cookie_key_file))
        except ConfigError as error:
            yield f"nts_server: {error}"
    for source in config.source:
        if source.kind == "nts":
            try:
                load_trust(source)
            except ConfigError as error:
                yield f"source {source.label}: {error}"
