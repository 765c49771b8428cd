"""`qsyncd install`."""

from functools import partial
from pathlib import Path

import click

from qsyncd.cli.options import PATH, json_option
from qsyncd.cli.plans import dry_run_option, execute, root_option
from qsyncd.host.install import plan_install


@click.command()
@dry_run_option
@root_option
@click.option("--executable", type=PATH, metavar="FILE", help="What the units run.  [default: this copy]")
@json_option
@click.argument("servers", nargs=-1, metavar="[SERVER]...")
def command(
    dry_run: bool, root: Path, executable: Path | None, as_json: bool, servers: tuple[str, ...]
) -> None:
    """Set up the service, in place of the present time daemon.

    A new configuration gets that daemon's servers, or those given here; an existing one is kept. If
    qsyncd does not start, everything is undone. Run it again after an upgrade, or after adding a PTP
    source.

    \b
    Examples:
      qsyncd install --dry-run
      sudo qsyncd install
      sudo qsyncd install ntp1.example ntp2.example ntp3.example
    """
    make_plan = partial(plan_install, servers=servers, executable=executable)
    plan = execute(make_plan, root, dry_run=dry_run, as_json=as_json)
    if plan.tree.is_host and not dry_run and not as_json:
        click.echo("qsyncd is running; see how the clock does with: qsyncd status")
