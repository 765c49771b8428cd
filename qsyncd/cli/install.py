"""`qsyncd install`."""

from functools import partial
from pathlib import Path
from typing import get_args

import click

from qsyncd.cli.options import PATH, json_option
from qsyncd.cli.plans import dry_run_option, execute, quiet_option, root_option
from qsyncd.host.install import PackageStep, plan_install
from qsyncd.host.secrets import plan_refresh


@click.command()
@dry_run_option
@root_option
@click.option("--executable", type=PATH, metavar="FILE", help="What the units run.  [default: this copy]")
@click.option("--dpkg", type=click.Choice(get_args(PackageStep)), hidden=True)
@click.option("--secrets", is_flag=True, help="Only renew the service's copies of keys and certificates.")
@quiet_option
@json_option
@click.argument("servers", nargs=-1, metavar="[SERVER]...")
def command(
    dry_run: bool,
    root: Path,
    executable: Path | None,
    dpkg: PackageStep | None,
    secrets: bool,
    quiet: bool,
    as_json: bool,
    servers: tuple[str, ...],
) -> None:
    """Set up the service, in place of the present time daemon.

    A new configuration gets that daemon's servers, or those given here; an existing one is kept. If
    qsyncd does not start, everything is undone. Run it again after an upgrade, after adding a PTP source or a
    reference clock, or after changing [ntp_server], [nts_server], [keys], [chronyc] or [clockbound].

    \b
    Examples:
      qsyncd install --dry-run
      sudo qsyncd install
      sudo qsyncd install ntp1.example ntp2.example ntp3.example
    """
    if secrets:
        if servers or executable:
            raise click.UsageError("--secrets changes nothing else; leave out SERVER and --executable")
        execute(plan_refresh, root, dry_run=dry_run, as_json=as_json, quiet=quiet)
        return
    make_plan = partial(plan_install, servers=servers, executable=executable, dpkg=dpkg)
    plan = execute(make_plan, root, dry_run=dry_run, as_json=as_json, quiet=quiet)
    if plan.tree.is_host and not (dry_run or as_json or dpkg):
        click.echo("qsyncd is running; see how the clock does with: qsyncd status")
