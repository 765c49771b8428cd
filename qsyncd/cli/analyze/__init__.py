"""`qsyncd analyze`. Its commands import numpy and matplotlib only once they need them."""

import click

from qsyncd.cli.analyze import cycle, figures, predict, reach, table, trajectory


@click.group(commands=[module.command for module in (predict, cycle, trajectory, table, reach, figures)])
def command() -> None:
    """Ask what a tuning will do, and see it.

    These commands run the daemon's own control law on the model of the paper "Switched control for
    quantized feedback systems: invariance and limit cycle analysis". Pictures and `reach` need the
    analysis extra: pip install 'qsyncd[analysis]'.

    \b
    Examples:
      qsyncd analyze predict --drift-ppm 137 --period 1
      qsyncd analyze trajectory --disturbance 0.4 --plot run.png
    """
