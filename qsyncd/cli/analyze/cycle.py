"""`qsyncd analyze cycle`."""

from fractions import Fraction

import click

from qsyncd.analysis.cycle import DEFAULT_MAX_STEPS, Cycle, find_cycle
from qsyncd.analysis.invariant import Interval, split
from qsyncd.analysis.loop import Loop
from qsyncd.analysis.notation import format_interval, format_loop, format_number
from qsyncd.cli.analyze import options
from qsyncd.cli.options import echo_json, json_option
from qsyncd.servo.law import Real


@click.command("cycle")
@options.disturbance_option
@options.alpha_option
@options.error_option
@options.control_option
@options.controller_option
@click.option(
    "--max-steps",
    type=click.IntRange(2, 2_000_000),
    default=DEFAULT_MAX_STEPS,
    show_default=True,
    help="How long to look for the entry region or a repeated state.",
)
@json_option
def command(
    disturbance: Real,
    alpha: Fraction,
    error: Fraction,
    control: Fraction,
    controller: str,
    max_steps: int,
    as_json: bool,
) -> None:
    """Find the limit cycle, in exact arithmetic.

    Gives the invariant set, the error band, the period and the switch count. Everything is in quanta.

    \b
    Examples:
      qsyncd analyze cycle --disturbance -2/5
      qsyncd analyze cycle --disturbance -1/2 --error 0.2 --control 0.6
    """
    loop = Loop(disturbance, alpha, error, control, controller)
    cycle = find_cycle(loop, max_steps)
    delta = split(disturbance)[1]
    if as_json:
        echo_json(_report(cycle, delta))
        return
    shares = (f"{pair} for {options.percent(share)}" for pair, share in cycle.shares.items())
    options.echo_fields(
        {
            "loop": f"{controller}, {format_loop(loop)}",
            "Δ": format_number(delta),
            "outcome": _outcome(cycle, max_steps, irrational=isinstance(delta, float)),
            "(ρ(e), ρ(u))": ", ".join(shares),
            "amplitude": str(cycle.amplitude),
            "error band": format_interval(cycle.band),
            "errors taken": format_interval(cycle.visited),
            "period": _period(cycle, irrational=isinstance(delta, float)),
            "RMS": f"{cycle.rms_error:.4f} of e, {cycle.rms_quantized_error:.4f} of ρ(e)",
        }
    )


def _outcome(cycle: Cycle, max_steps: int, *, irrational: bool) -> str:
    if cycle.evidence == "theorem":
        return f"the theorem's invariant set, entered at step {cycle.transient_steps}"
    if cycle.evidence == "repetition":
        return f"a cycle that the theorem does not cover, repeating from step {cycle.transient_steps}"
    advice = "" if irrational else " (raise --max-steps)"
    return f"unproved after {max_steps:,} steps{advice}; what follows was seen in their second half"


def _period(cycle: Cycle, *, irrational: bool) -> str:
    if cycle.period is None:
        return "none, as Δ is irrational" if irrational else "unknown"
    return f"{cycle.period}, with {cycle.switches} switch{'' if cycle.switches == 1 else 'es'}"


def _report(cycle: Cycle, delta: Real) -> dict[str, object]:
    return {
        "delta": float(delta),
        "evidence": cycle.evidence,
        "transient_steps": cycle.transient_steps,
        "invariant_set": [
            {"quantized_error": error, "quantized_control": control, "share": float(share)}
            for (error, control), share in cycle.shares.items()
        ],
        "amplitude": cycle.amplitude,
        "period_steps": cycle.period,
        "switches": cycle.switches,
        "error_band": _interval(cycle.band),
        "errors_taken": _interval(cycle.visited),
        "rms_error": cycle.rms_error,
        "rms_quantized_error": cycle.rms_quantized_error,
    }


def _interval(interval: Interval) -> dict[str, object]:
    return {"low": float(interval.low), "high": float(interval.high), "text": format_interval(interval)}
