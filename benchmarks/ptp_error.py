"""The true error of a clock that follows ptp4l over veth, in each profile and on each transport.

Each figure is a median over 10 s. The exit status is 1 if any reaches 5 µs. Run it as root on an idle
machine, after `make test-system`:

    python -m benchmarks.ptp_error
"""

import io
import json
import tempfile
import time
from contextlib import ExitStack, redirect_stdout

import click

from tests.system.linuxptp import FAST
from tests.system.network import Namespace
from tests.system.ptp_sites import CASES, Case, Site, fail_over, measure, wait_synchronized

BUDGET_S = 5e-6
SETTLE_S = 20


def over_udp(version, requests):
    keys = f'transport = "udpv{version}"\ndelay_requests = "{requests}"\ndelay_interval = -2'
    return Case(keys, f"{FAST}\nnetwork_transport UDPv{version}\nhybrid_e2e 1")


VARIANTS = {
    "monitor mode": Case("", FAST, monitor=True),
    "IPv4, unicast requests": over_udp(4, "unicast"),
    "IPv6, multicast requests": over_udp(6, "multicast"),
    "IPv6, unicast requests": over_udp(6, "unicast"),
}


def run(cases):
    """The networks of `cases` run side by side."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        sites = {
            name: Site(case, lambda: stack.enter_context(Namespace(folder))) for name, case in cases.items()
        }
        wait_synchronized(sites)
        time.sleep(SETTLE_S)
        settled_s = measure(sites)
        fail_over(sites)
        after_s = measure(sites)
    return {
        name: {"settled_seconds": settled_s[name], "failed_over_seconds": after_s[name]} for name in cases
    }


@click.command(help=__doc__)
@click.option("--json", "as_json", is_flag=True)
def main(as_json):
    with redirect_stdout(io.StringIO()):  # the helpers print each source, for a failed test to show
        results = run(CASES) | run(VARIANTS)
    if as_json:
        click.echo(json.dumps(results, indent=2))
    else:
        click.echo(f"{'network':28}{'settled µs':>12}{'failed over µs':>16}")
        for name, row in results.items():
            click.echo(
                f"{name:28}{row['settled_seconds'] * 1e6:12.2f}{row['failed_over_seconds'] * 1e6:16.2f}"
            )
    if over := [name for name, row in results.items() if max(row.values()) >= BUDGET_S]:
        raise click.ClickException(f"over the budget of {BUDGET_S * 1e6:g} µs: {'; '.join(over)}")


if __name__ == "__main__":
    main()
