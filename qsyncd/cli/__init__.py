"""The command line. Each command is a module, imported only when it is needed."""

import sys
from importlib import import_module

import click

from qsyncd import __version__
from qsyncd.errors import QsyncdError
from qsyncd.text import printable

COMMANDS = (
    "run",
    "demo",
    "status",
    "sources",
    "clients",
    "history",
    "wait",
    "step",
    "burst",
    "query",
    "doctor",
    "check-config",
    "import-config",
    "install",
    "uninstall",
    "release",
    "share-shm",
    "simulate",
    "analyze",
)


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"qsyncd.cli.{cmd_name.replace('-', '_')}").command
        command.name = cmd_name
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except QsyncdError as error:
            for line in str(error).split("\n"):
                click.echo(f"qsyncd: {printable(line, 2000)}", err=True)
            sys.exit(error.exit_status)


@click.group("qsyncd", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="qsyncd %(version)s")
def main() -> None:
    """Keep this host's clock on NTP, PTP or GPS, with a bound on its error.

    \b
    Examples:
      qsyncd demo                       watch a simulated clock lock
      qsyncd run --monitor ntp.example  measure this host, changing nothing
      sudo qsyncd install               take over from the present time daemon
      qsyncd status                     see how good the clock is

    \b
    Exit status: 0 done, 1 failed or not synchronized, 2 bad usage or configuration.
    Shell completion (or zsh_source, fish_source):
      eval "$(_QSYNCD_COMPLETE=bash_source qsyncd)"
    """
