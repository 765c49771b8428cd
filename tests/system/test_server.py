"""The server's processes, restarts and reloads, its key exchange under stress, and orphan mode."""

import os
import signal
import socket
import ssl
import sys
import time
from contextlib import ExitStack

import pytest

from qsyncd.config.nts import NtsSettings
from qsyncd.server.key_worker import DEADLINE_S, MAX_FROM_ONE_ADDRESS
from qsyncd.sources.ntp.packet import Header
from qsyncd.sources.nts.fields import open_reply, seal_request
from qsyncd.sources.nts.queries import Handshake, Session
from qsyncd.transport.nts.handshake import exchange_keys
from tests.system.cache import CHECKOUT, cached
from tests.system.chrony import Chronyd
from tests.system.daemon import QSYNCD, Daemon, ntp_source
from tests.system.processes import run, wait_for
from tests.system.serving import CHRONY_KEYS, NTPD_KEYS, ask, serving, tables, workers


def test_qsyncd_follows_chronyd_with_each_kind_of_key_from_ntpds_file(namespace):
    (namespace.folder / "chrony.keys").write_text(CHRONY_KEYS)
    (namespace.folder / "ntp.keys").write_text(NTPD_KEYS + "4 SHA256 wrong\n")
    Chronyd(namespace, f"keyfile {namespace.folder}/chrony.keys")
    keyed = "".join(ntp_source(f"127.0.0.{n}", poll=-2, extra=f"key = {n}") for n in (1, 2, 3, 4))
    daemon = Daemon(namespace, f'[keys]\nfile = "{namespace.folder}/ntp.keys"\n{keyed}')
    wanted = ["selected"] * 3 + ["unreachable"]
    daemon.wait_for(lambda: [source["state"] for source in daemon.ask("sources")] == wanted, "three sources")
    assert "trusts key 4" in daemon.ask("sources")[3]["reason"]


def test_a_flood_is_limited_and_delays_no_poll_though_both_use_port_123(namespace):
    Chronyd(namespace, port=1230)
    source = ntp_source("127.0.0.1:1230", poll=-3, extra="source_port = 123")
    daemon = serving(Daemon(namespace, f'[ntp_server]\nallow = "127.0.0.0/8"\n{source}'))
    with namespace.entered():
        sock = socket.socket(type=socket.SOCK_DGRAM)
    before, request, end_s = daemon.metrics(), Header(transmit=1).encode(), time.monotonic() + 3
    with sock:
        sock.bind(("127.0.0.2", 0))
        while time.monotonic() < end_s:
            sock.sendto(request, ("127.0.0.1", 123))
    # The kernel drops a request that comes while the flood still fills the socket's queue.
    assert Header.decode(wait_for(lambda: ask(namespace), "an answer after the flood", 5)).stratum == 2
    gained = {name: value - before.get(name, 0) for name, value in daemon.metrics().items()}
    assert gained['qsyncd_source_accepted_total{source="127.0.0.1:1230"}'] >= 20
    assert gained['qsyncd_server_requests_total{result="rate_limited"}'] > 5000
    assert (
        gained['qsyncd_server_requests_total{result="served"}'] <= 101 + 100 * gained["qsyncd_uptime_seconds"]
    )
    assert gained['qsyncd_server_kisses_total{code="RATE"}'] == 1


@pytest.fixture
def alone(namespace):
    return serving(Daemon(namespace, tables(namespace.folder, 'allow = "127.0.0.0/8"\nlocal_stratum = 5')))


def test_a_dead_worker_is_replaced_and_a_dead_daemon_is_not_vouched_for(namespace, alone):
    workers(alone)[0].kill()
    assert Header.decode(ask(namespace, timeout_s=20)).stratum == 5  # it waited in the daemon's socket
    assert alone.metrics()["qsyncd_server_worker_restarts_total"] == 1
    alone.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: Header.decode(ask(namespace)).leap == 3, "the worker to give up on the daemon", 12)
    alone.process.send_signal(signal.SIGCONT)
    wait_for(lambda: Header.decode(ask(namespace)).stratum == 5, "the worker to trust it again", 5)
    orphans = [*workers(alone), *workers(alone, "key_worker")]
    os.kill(orphans[0].pid, signal.SIGSTOP)
    alone.process.send_signal(signal.SIGKILL)
    wait_for(
        lambda: all(w.as_dict(["status"])["status"] == "zombie" for w in orphans if w.is_running()),
        "their end",
        5,
    )
    alone.process.wait()
    alone.start()
    assert Header.decode(ask(namespace, timeout_s=20)).stratum == 5


def new_session(namespace, name="127.0.0.1"):
    settings = NtsSettings(address="127.0.0.1", ca_file=f"{namespace.folder}/ca.pem", certificate_name=name)
    with namespace.entered():
        return exchange_keys(Handshake(settings, time.time_ns()))


def test_cookies_survive_a_restart_and_the_certificate_and_access_change_without_one(namespace, alone):
    session = new_session(namespace)
    alone.stop()
    alone.start()
    keys = {"identifier": bytes(32), "nonce": bytes(16), "cookie": session.cookies[0], "spares": 0}
    request = seal_request(Header(transmit=1).encode(), session.send_key, **keys)
    assert open_reply(ask(namespace, request, timeout_s=20), session.receive_key, bytes(32))

    config = tables(namespace.folder, 'allow = "127.0.0.0/8"\nlocal_stratum = 5', ("127.0.0.1", "new.test"))

    def renewed():
        assert isinstance(new_session(namespace), Session)
        return isinstance(new_session(namespace, "new.test"), Session)

    wait_for(renewed, "the new certificate", 10, 0.05)
    alone.write_config(config.replace("127.0.0.0/8", "192.0.2.0/24"))
    alone.process.send_signal(signal.SIGHUP)
    wait_for(lambda: ask(namespace, timeout_s=0.5) is None, "the new access list", 10)
    assert not isinstance(new_session(namespace), Session)
    assert alone.metrics()["qsyncd_server_worker_restarts_total"] == 0


def test_stalled_and_oversized_key_exchanges_are_refused_and_hold_nobody_up(namespace, alone):
    def connect(source):
        with namespace.entered():
            return stack.enter_context(socket.create_connection(("127.0.0.1", 4460), 30, (source, 0)))

    with ExitStack() as stack:
        started_s = time.monotonic()
        *stalled, extra = (connect("127.0.0.2") for _ in range(MAX_FROM_ONE_ADDRESS + 1))
        assert extra.recv(1) == b""
        assert isinstance(new_session(namespace), Session)
        context = ssl.create_default_context(cafile=namespace.folder / "ca.pem")
        context.set_alpn_protocols(["ntske/1"])
        tls = stack.enter_context(context.wrap_socket(connect("127.0.0.3"), server_hostname="127.0.0.1"))
        tls.sendall(b"\x40\0\xff\xff")
        assert tls.recv(100) == b"\x80\2\0\2\0\1\x80\0\0\0"
        for protocols, newest in ((["h2"], ssl.TLSVersion.TLSv1_3), (["ntske/1"], ssl.TLSVersion.TLSv1_2)):
            context.set_alpn_protocols(protocols)
            context.maximum_version = newest
            with pytest.raises(ssl.SSLError):
                context.wrap_socket(connect("127.0.0.3"), server_hostname="127.0.0.1")
        assert {sock.recv(1) for sock in stalled} == {b""}
        assert time.monotonic() - started_s < 3 * DEADLINE_S
    assert alone.status()["server"]["key_exchanges"] == {
        "completed": 1,
        "refused": 1,
        "failed": MAX_FROM_ONE_ADDRESS + 3,
    }


def test_a_port_that_is_taken_is_named(namespace, chronyd):
    (path := namespace.folder / "q.toml").write_text(
        f'[daemon]\nstate_dir = "{namespace.folder}"\ncontrol_socket = ""\n[ntp_server]\n'
    )
    result = namespace.run(QSYNCD, "run", "--monitor", "--config", path, check=False)
    assert result.returncode == 1
    assert result.stderr.startswith("qsyncd: cannot serve on 0.0.0.0:123: address already in use; stop the")


def test_real_orphans_choose_a_leader_and_replace_it(namespace):
    def start(number):
        peers = "".join(ntp_source(f"127.0.0.{n}", poll=-2) for n in (1, 2, 3))  # itself among them
        table = (
            f'[ntp_server]\nlisten = "127.0.0.{number}"\nallow = "all"\nlocal_stratum = 9\norphan = true\n'
        )
        return Daemon(namespace, table + peers, metrics_port=10_120 + number)

    def strata():
        return [daemon.metrics()["qsyncd_server_stratum"] for daemon in daemons]

    daemons = [start(number) for number in (1, 2, 3)]
    wait_for(lambda: sorted(strata()) == [9, 10, 10], strata)
    daemons.pop(strata().index(9)).stop()
    time.sleep(3)  # for the eight polls by which a source counts as lost
    wait_for(
        lambda: (
            sorted(strata()) == [9, 10] and daemons[strata().index(10)].status()["state"] == "synchronized"
        ),
        strata,
    )


def test_batches_work_on_the_oldest_numpy_which_debian_12_has():
    def build(folder):
        run(sys.executable, "-m", "pip", "install", "--target", folder, "numpy==1.24.2")

    environment = os.environ | {"PYTHONPATH": f"{cached('numpy', '1.24.2', build)}:{CHECKOUT}"}
    assert (
        run(sys.executable, "-c", "import numpy; print(numpy.__version__)", env=environment).stdout
        == "1.24.2\n"
    )
    files = [f"tests/server/test_{name}.py" for name in ("admission", "port")]
    assert " passed" in run(sys.executable, "-m", "pytest", *files, cwd=CHECKOUT, env=environment).stdout
