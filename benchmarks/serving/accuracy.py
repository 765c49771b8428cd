"""The error of single measurements, as chronyd clients see it. All read one clock, so the truth is 0."""

import time

from benchmarks.timestamps import POLL, chronyd_errors_s, summary
from tests.system.chrony import Chronyd

MODES = {"basic": ("", "4B"), "interleaved": ("xleave", "4I"), "NTS": ("nts", "4B")}


def measure(namespace, servers, seconds):
    """By mode and server. Each pair has its own client, and all run at once."""
    clients = {}
    for mode, (option, _) in MODES.items():
        for name, server in servers.items():
            source = f"server 127.0.0.1 port {server.port} ntsport {server.key_exchange_port} {option}"
            config = (
                f"{source} minpoll {POLL} maxpoll {POLL} noselect\nlog measurements\n"
                f"ntstrustedcerts {server.ca_file}\nbindacqaddress 127.2.0.{len(clients) + 1}"
            )
            if (name, mode) != ("ntpd-rs", "interleaved"):  # it has no such mode
                clients[mode, name] = Chronyd(namespace, config, serve=False)
    time.sleep(seconds)
    results = {mode: {} for mode in MODES}
    for (mode, name), client in clients.items():
        client.stop()
        results[mode][name] = summary(chronyd_errors_s(client, MODES[mode][1]))
    return results
