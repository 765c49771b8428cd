"""The error of single NTP measurements on real sockets: qsyncd beside a chronyd client.

All read one clock and none steers it, so the true offset is zero and each measured offset is its own error.
Run it as root, after `make test-system`:

    python -m benchmarks.timestamps --seconds 120
"""

import json
import os
import re
import statistics
import sys
import tempfile
import time

import click

from tests.system.chrony import Chronyd
from tests.system.daemon import Daemon, ntp_source
from tests.system.network import Namespace

POLL = -4
WARM_UP_SAMPLES = 32
UNITS_S = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0}


def start_qsyncd(namespace, interleaved, metrics_port):
    source = ntp_source(poll=POLL, extra=f'monitor_only = true\ninterleaved = "{interleaved}"')
    return Daemon(namespace, source, metrics_port=metrics_port, log_level="debug")


def qsyncd_errors_s(daemon):
    offsets = re.findall(r"debug: source \S+ offset (\S+) (\w+),", daemon.log())
    return [float(number) * UNITS_S[unit] for number, unit in offsets]


def chronyd_errors_s(client, mode="4I"):
    rows = [line.split() for line in (client.folder / "measurements.log").read_text().splitlines()]
    return [float(row[11]) for row in rows if row[0][0].isdigit() and row[17] == mode]


def summary(errors_s):
    sizes = [abs(error) for error in errors_s[WARM_UP_SAMPLES:]]
    percentiles = statistics.quantiles(sizes, n=100)
    return {"samples": len(sizes), "median_seconds": percentiles[49], "p99_seconds": percentiles[98]}


def measure(seconds, busy):
    with tempfile.TemporaryDirectory() as folder, Namespace(folder) as namespace:
        Chronyd(namespace)
        client = f"server 127.0.0.1 minpoll {POLL} maxpoll {POLL} xleave noselect"
        chronyd = Chronyd(namespace, f"{client}\nlog measurements", serve=False)
        interleaved, basic = start_qsyncd(namespace, "auto", 10123), start_qsyncd(namespace, "never", 10124)
        for _ in range(os.cpu_count() if busy else 0):
            namespace.start(sys.executable, "-c", "while True: pass")
        time.sleep(seconds)
        return {
            "chronyd, interleaved": summary(chronyd_errors_s(chronyd)),
            "qsyncd, interleaved": summary(qsyncd_errors_s(interleaved)),
            "qsyncd, basic": summary(qsyncd_errors_s(basic)),
        }


def steered_ns():
    return time.clock_gettime_ns(time.CLOCK_REALTIME) - time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW)


@click.command(help=__doc__)
@click.option("--seconds", default=120, show_default=True, help="The length of each of the two runs.")
@click.option("--json", "as_json", is_flag=True)
def main(seconds, as_json):
    start_ns = min(steered_ns() for _ in range(100))
    results = {"idle": measure(seconds, busy=False), "busy": measure(seconds, busy=True)}
    # qsyncd's monitor clock follows the oscillator, and the server follows the system clock.
    if abs(min(steered_ns() for _ in range(100)) - start_ns) > 100_000:
        raise click.ClickException("this machine's clock is being steered; use one with no time daemon")
    if as_json:
        click.echo(json.dumps(results, indent=2))
        return
    click.echo(f"{'load':6}{'client':22}{'samples':>8}{'median µs':>11}{'99% µs':>9}")
    for load, clients in results.items():
        for name, row in clients.items():
            median_us, p99_us = row["median_seconds"] * 1e6, row["p99_seconds"] * 1e6
            click.echo(f"{load:6}{name:22}{row['samples']:8}{median_us:11.2f}{p99_us:9.2f}")


if __name__ == "__main__":
    main()
