"""Snapshots from the real engine, and the real servers on a thread."""

import socket
import struct
import threading
from contextlib import contextmanager
from functools import cache

from click.testing import CliRunner

from qsyncd.cli import main
from qsyncd.config.model import Config
from qsyncd.listeners.control import NO_COMMANDS
from qsyncd.listeners.group import open_listeners
from qsyncd.sim import Scenario, Simulation
from qsyncd.snapshot import ServerSnapshot
from qsyncd.transport.poller import Poller

SERVERS = [
    {"address": "192.0.2.1"},
    {"address": "192.0.2.2"},
    {"address": "192.0.2.3", "name": "liar", "offset_seconds": 2},
    {"address": "192.0.2.4", "name": "refuser", "kiss": "deny"},
]
SERVER = ServerSnapshot(
    listen=["0.0.0.0:123"],
    stratum=2,
    reference_id="192.0.2.1",
    local=False,
    root_distance_seconds=0.001,
    requests={"served": 1200, "denied": 3, "rate_limited": 0, "malformed": 0, "unauthenticated": 0},
    authenticated={"nts": 100, "key": 0},
    interleaved=10,
    kisses={"RATE": 0, "NTSN": 0},
    overflows=0,
    clients=12,
    workers=2,
    workers_configured=2,
    worker_restarts=0,
    key_exchanges={"completed": 2, "refused": 0, "failed": 0},
    certificate_expiry_seconds=1.9e9,
    problem="",
)


@cache
def snapshot_at(seconds=100):
    """Starting at 0 s; later synchronized, with a falseticker and a source that gives no time."""
    return (
        Simulation(Scenario(duration_seconds=200, settle_seconds=0, poll=3, server=SERVERS))
        .run(seconds)
        .snapshot()
    )


def qsyncd(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def chronyc_request(command, argument=b"", *, version=6):
    """Padded to 416 bytes, as by the library behind Telegraf, chrony_exporter and OpenTelemetry."""
    return (struct.pack("!BB2xH2xI8x", version, 1, command, 0x01020304) + argument).ljust(416, b"\0")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


@contextmanager
def serving(snapshot, path="", listen="", commands=NO_COMMANDS):
    """Serve what `snapshot()` returns."""
    config = Config(daemon={"control_socket": str(path)}, metrics={"listen": listen})
    poller, stopping = Poller(), threading.Event()

    def loop():
        while not stopping.is_set():
            poller.run_once(min(0.02, tend()))

    with open_listeners(config, poller, snapshot, commands) as tend:
        thread = threading.Thread(target=loop)
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            thread.join()
