"""qsyncd's server beside chronyd and ntpd-rs, on loopback. Run it as root, after `make test-system`.

It exits 1 if a figure misses its target.
"""

import json
import statistics
import sys
import tempfile

import click

from benchmarks.serving import accuracy
from benchmarks.serving.servers import start_servers
from benchmarks.serving.speed import Generator, Load
from tests.system.network import Namespace

LOADS = {
    "NTP, saturated": Load(window=256),
    "NTP, 64 at a time": Load(window=64),
    "NTP, 50,000 a second": Load(window=256, per_second=50_000),
    "NTP, 5,000 a second": Load(window=256, per_second=5000),
    "NTP, one at a time": Load(window=1),
    "NTS, saturated": Load(window=128, nts=True),
}
LEAST_OF_CHRONYD = {"NTP, saturated": 0.8, "NTS, saturated": 0.3}
MOST_ERROR_OF_CHRONYD = {"basic": 2.0, "interleaved": 2.0}
MOST_GROWTH_BYTES = 1 << 20
PARTS = ("speed", "accuracy", "memory")


def speed(generators, seconds, rounds):
    """The median of the rounds, in which the servers take turns."""
    results = {}
    for title, load in LOADS.items():
        runs = [{name: g.run(load, seconds) for name, g in generators.items()} for _ in range(rounds)]
        results[title] = {
            name: {
                key: statistics.median(getattr(run[name], key) for run in runs)
                for key in runs[0][name]._fields
            }
            for name in generators
        }
    return results


def memory(server, generator):
    """Resident bytes of qsyncd's processes, once its table is full and after a million more addresses."""
    generator.run(Load(window=256, clients=500_000), 3)
    before, addresses, seconds = server.resident_bytes(), 0, 5
    while addresses < 1_000_000 and seconds < 100:
        addresses = round(
            generator.run(Load(window=256, clients=14_000_000), seconds := 2 * seconds).per_second * seconds
        )
    return {"addresses": addresses, "before_bytes": before, "after_bytes": server.resident_bytes()}


def misses(results):
    for title, share in LEAST_OF_CHRONYD.items() if "speed" in results else ():
        row = results["speed"][title]
        if row["qsyncd"]["per_cpu_second"] < share * row["chronyd"]["per_cpu_second"]:
            yield f"{title}: under {share} of chronyd"
    for mode, factor in MOST_ERROR_OF_CHRONYD.items() if "accuracy" in results else ():
        row = results["accuracy"][mode]
        if row["qsyncd"]["p99_seconds"] > factor * row["chronyd"]["p99_seconds"]:
            yield f"{mode}: over {factor:g} times chronyd's error"
    if (row := results.get("memory")) and row["after_bytes"] - row["before_bytes"] > MOST_GROWTH_BYTES:
        yield "memory grew with the number of clients"


def show(results):
    for title, row in results.get("speed", {}).items():
        for name, cell in row.items():
            share = cell["per_cpu_second"] / row["chronyd"]["per_cpu_second"]
            click.echo(
                f"{title:22}{name:9}{cell['per_cpu_second']:9,.0f} a CPU-second ({share:.2f})"
                f"{cell['per_second']:9,.0f} a second, {cell['answered']:.2%} good, {cell['bad']:.2%} bad"
            )
    for mode, row in results.get("accuracy", {}).items():
        for name, cell in row.items():
            median_us, p99_us = cell["median_seconds"] * 1e6, cell["p99_seconds"] * 1e6
            click.echo(
                f"{mode:22}{name:9}median {median_us:5.2f} µs, 99% {p99_us:5.2f} µs ({cell['samples']})"
            )
    if row := results.get("memory"):
        before, after = row["before_bytes"] / 2**20, row["after_bytes"] / 2**20
        click.echo(f"{row['addresses']:,} addresses: from {before:.1f} MiB to {after:.1f} MiB")


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--seconds", default=2.0, show_default=True, help="The length of each run of a load.")
@click.option("--rounds", default=5, show_default=True)
@click.option("--accuracy-seconds", default=120, show_default=True)
@click.option("--workers", default=1, show_default=True)
@click.option("--json", "as_json", is_flag=True)
def main(parts, seconds, rounds, accuracy_seconds, workers, as_json):
    with tempfile.TemporaryDirectory() as folder, Namespace(folder) as namespace:
        servers = start_servers(namespace, workers)
        generators = {name: Generator(namespace, server) for name, server in servers.items()}
        measures = {
            "speed": lambda: speed(generators, seconds, rounds),
            "accuracy": lambda: accuracy.measure(namespace, servers, accuracy_seconds),
            "memory": lambda: memory(servers["qsyncd"], generators["qsyncd"]),
        }
        results = {part: measures[part]() for part in parts or PARTS}
    if as_json:
        click.echo(json.dumps(results, indent=2))
    else:
        show(results)
    sys.exit("\n".join(misses(results)) or None)


if __name__ == "__main__":
    main()
