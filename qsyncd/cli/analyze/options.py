"""Options and output that the `analyze` commands share."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import click

from qsyncd.analysis.notation import parse_number
from qsyncd.cli.options import PATH
from qsyncd.servo.law import DEFAULT_ALPHA, LAWS, Real, check_alpha


class Number(click.ParamType[Fraction | float]):
    """An exact number, or with `irrational` also one with a square root."""

    name = "number"

    def __init__(self, *, irrational: bool = False) -> None:
        self._irrational = irrational

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> Fraction | float:
        try:
            number = parse_number(str(value))
        except ValueError as error:
            self.fail(str(error), param, ctx)
        if isinstance(number, float) and not self._irrational:
            self.fail(f"{value!r} is irrational; give a decimal or a fraction", param, ctx)
        return number


def _checked_alpha(_context: click.Context, _parameter: click.Parameter, alpha: Fraction) -> Fraction:
    try:
        warning = check_alpha(float(alpha))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if warning:
        click.echo(f"qsyncd: warning: {warning}", err=True)
    return alpha


alpha_option = click.option(
    "--alpha",
    type=Number(),
    default=str(DEFAULT_ALPHA),
    show_default=True,
    callback=_checked_alpha,
    help="The gain α, between 1 and 3.",
)
controller_option = click.option(
    "--controller",
    type=click.Choice(list(LAWS), case_sensitive=False),
    default="switched",
    show_default=True,
    help="The control law.",
)
disturbance_option = click.option(
    "--disturbance",
    "--delta",
    "-d",
    type=Number(irrational=True),
    default="0.4",
    show_default=True,
    help="d, in quanta a step: 2.6, -2/5 or sqrt(2)-1. From -1/2 to 1/2 it is also the paper's Δ.",
)
error_option = click.option("--error", type=Number(), default="0", show_default=True, help="e(0), in quanta.")
control_option = click.option(
    "--control", type=Number(), default="0", show_default=True, help="u(0), in quanta."
)
plot_option = click.option("--plot", type=PATH, metavar="FILE", help="Draw to this .png, .svg or .pdf file.")


def percent(share: Real) -> str:
    return f"{100 * float(share):.4g}%"


def echo_fields(fields: dict[str, str]) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        click.echo(f"{name:{width}}  {value}")


def echo_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Right-aligned columns, which a narrow terminal or a pipe never cuts short."""
    lines = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
