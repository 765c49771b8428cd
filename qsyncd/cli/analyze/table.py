"""`qsyncd analyze table`."""

from dataclasses import asdict
from fractions import Fraction

import click

from qsyncd.analysis.table import PUBLISHED_STEPS, TableRow, rms_table
from qsyncd.cli.analyze.options import alpha_option, echo_table
from qsyncd.cli.options import echo_json, json_option


@click.command("table")
@alpha_option
@click.option(
    "--steps",
    type=click.IntRange(2, 100_000),
    default=PUBLISHED_STEPS,
    show_default=True,
    help="The horizon.",
)
@click.option("--negative", is_flag=True, help="Use the negative disturbances.")
@json_option
def command(alpha: Fraction, steps: int, negative: bool, as_json: bool) -> None:
    """Compute the paper's table of RMS quantized error.

    The published values stand beside the computed ones if α and the horizon are the paper's.

    \b
    Example:
      qsyncd analyze table --alpha 1.3
    """
    rows = rms_table(alpha, steps, sign=-1 if negative else 1)
    if as_json:
        echo_json([asdict(row) for row in rows])
        return
    click.echo(f"RMS of the quantized error over {steps:,} steps, in quanta, with α = {float(alpha):g}\n")
    echo_table(
        ("disturbance", "plain PI", "published", "switched", "published", "reduction"), map(_cells, rows)
    )


def _cells(row: TableRow) -> list[str]:
    def published(value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}"

    return [
        f"{row.disturbance:.4g}",
        f"{row.pi:.4f}",
        published(row.published_pi),
        f"{row.switched:.4f}",
        published(row.published_switched),
        f"{1 - row.switched / row.pi:.1%}" if row.pi else "-",
    ]
