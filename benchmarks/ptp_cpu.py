"""CPU time of the installed daemon while ptp4l sends it 16 Sync messages a second.

Run it as root, after `make test-system`; it exits 1 if a figure is over 2% of a core:

    python -m benchmarks.ptp_cpu --seconds 120
"""

import json
import sys
import tempfile
import time
from contextlib import ExitStack

import click

from benchmarks.footprint import cpu_s
from tests.system.daemon import Daemon
from tests.system.linuxptp import MASTER, Ptp4l, join, ptp_source
from tests.system.network import Namespace

BUDGET = 0.02
WARM_UP_S = 40
LEAST_SAMPLES_PER_S = 16
"""ptp4l sends fewer when it is starved, and the figure would then flatter the daemon."""

# What the master does: the log2 interval that it asks between delay requests.
SETUPS = {"allows 1 Delay_Req/s": 0, "allows 16 Delay_Req/s": -4}


def start(stack, folder, delay_interval):
    client, server = (stack.enter_context(Namespace(folder)) for _ in range(2))
    join(client, server)
    Ptp4l(
        server,
        MASTER,
        "logAnnounceInterval 1",
        "logSyncInterval -4",
        f"logMinDelayReqInterval {delay_interval}",
    )
    return Daemon(client, ptp_source())


def measure(seconds):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        daemons = {name: start(stack, folder, interval) for name, interval in SETUPS.items()}
        time.sleep(WARM_UP_S)

        def read(daemon):
            return daemon.ask("sources")[0]["accepted"], cpu_s(daemon.process.pid), time.monotonic()

        before = {name: read(daemon) for name, daemon in daemons.items()}
        time.sleep(seconds)
        rows = {}
        for name, daemon in daemons.items():
            legs, used_s, elapsed_s = (b - a for a, b in zip(before[name], read(daemon), strict=True))
            if not daemon.status()["synchronized"]:
                raise click.ClickException(f"{name} is not synchronized:\n{daemon.log()}")
            if legs / elapsed_s < LEAST_SAMPLES_PER_S:
                raise click.ClickException(
                    f"only {legs / elapsed_s:.1f} samples came each second; run it on a quieter machine"
                )
            rows[name] = {"core_share": used_s / elapsed_s, "samples_per_second": legs / elapsed_s}
        return rows


@click.command(help=__doc__)
@click.option(
    "--seconds", type=click.IntRange(1), default=120, show_default=True, help="How long to measure."
)
@click.option("--json", "as_json", is_flag=True)
def main(seconds, as_json):
    rows = measure(seconds)
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    else:
        for name, row in rows.items():
            click.echo(
                f"{name:22}{row['core_share']:7.2%} of a core, {row['samples_per_second']:.1f} samples/s"
            )
    sys.exit(any(row["core_share"] > BUDGET for row in rows.values()))


if __name__ == "__main__":
    main()
