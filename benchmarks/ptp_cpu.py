"""CPU time of the installed daemon while ptp4l sends it 16 or 128 Sync messages a second.

Run it as root, after `make test-system`; it exits 1 if a figure is over 2% of a core at 16, or 5% at 128:

    python -m benchmarks.ptp_cpu --seconds 120
"""

import json
import sys
import tempfile
import time
from contextlib import ExitStack
from typing import NamedTuple

import click

from benchmarks.footprint import cpu_s
from tests.system.daemon import Daemon
from tests.system.linuxptp import MASTER, Ptp4l, join, ptp_source, source_of
from tests.system.network import Namespace

BUDGETS = {-4: 0.02, -7: 0.05}
"""By the log2 interval of Sync."""
WARM_UP_S = 40
LEAST_SHARE = 0.7
"""Of the Syncs that ptp4l should send, and of the 16 a second to be used. Fewer show a starved machine."""


class Setup(NamedTuple):
    sync_interval: int
    master: str
    source: str = ""


SETUPS = {
    "16 Sync/s, allows 1 Delay_Req/s": Setup(-4, "logMinDelayReqInterval 0"),
    "16 Sync/s, allows 16 Delay_Req/s": Setup(-4, "logMinDelayReqInterval -4"),
    "128 Sync/s, UDP multicast": Setup(-7, "logMinDelayReqInterval -7"),
    "128 Sync/s, layer 2 with peer delay": Setup(
        -7, "network_transport L2\ndelay_mechanism P2P", 'transport = "l2"\ndelay_mechanism = "p2p"'
    ),
    "128 Sync/s, negotiated unicast": Setup(
        -7,
        "unicast_listen 1\ninhibit_multicast_service 1",
        'unicast_masters = ["192.0.2.2"]\nsync_interval = -7\ndelay_interval = -7',
    ),
}


def start(stack, folder, setup):
    client, server = (stack.enter_context(Namespace(folder)) for _ in range(2))
    join(client, server)
    master = Ptp4l(server, MASTER, f"logSyncInterval {setup.sync_interval}", profile=setup.master)
    return master, Daemon(client, ptp_source(setup.source))


def read(master, daemon):
    return master.counted("tx_Sync"), source_of(daemon).accepted, cpu_s(daemon.process.pid), time.monotonic()


def measure(seconds):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        pairs = {name: start(stack, folder, setup) for name, setup in SETUPS.items()}
        time.sleep(WARM_UP_S)
        before = {name: read(*pair) for name, pair in pairs.items()}
        time.sleep(seconds)
        rows = {}
        for name, (master, daemon) in pairs.items():
            syncs, legs, used_s, elapsed_s = (
                b - a for a, b in zip(before[name], read(master, daemon), strict=True)
            )
            if not daemon.status()["synchronized"]:
                raise click.ClickException(f"{name} is not synchronized:\n{daemon.log()}")
            # ptp4l times each Sync from the one before, and so falls short of its rate. Charge for all of it.
            full_rate_s = min(elapsed_s, syncs * 2.0 ** SETUPS[name].sync_interval)
            if min(full_rate_s, legs / 16) < LEAST_SHARE * elapsed_s:
                raise click.ClickException(
                    f"{name}: only {syncs} Syncs and {legs} samples came; run it on a quieter machine"
                )
            rows[name] = {
                "core_share": used_s / full_rate_s,
                "syncs_per_second": syncs / elapsed_s,
                "samples_per_second": legs / elapsed_s,
            }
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
                f"{name:36}{row['core_share']:7.2%} of a core, {row['syncs_per_second']:.1f} Sync/s sent, "
                f"{row['samples_per_second']:.1f} samples/s"
            )
    sys.exit(any(row["core_share"] > BUDGETS[SETUPS[name].sync_interval] for name, row in rows.items()))


if __name__ == "__main__":
    main()
