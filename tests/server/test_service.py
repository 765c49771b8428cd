"""The daemon's side of the server, with real workers."""

import signal
import socket
import subprocess
import sys
import time
from contextlib import closing

import pytest

from qsyncd.cli.advice import actions, verdict
from qsyncd.clock.host import raw_ns
from qsyncd.config.explain import validate
from qsyncd.config.model import Config
from qsyncd.daemon.reload import keep_fixed_keys
from qsyncd.daemon.service import start_daemon
from qsyncd.errors import ConfigError
from qsyncd.server.segment import SegmentWriter
from qsyncd.server.supervisor import Worker
from qsyncd.sources.ntp.packet import Header, unix_ns
from qsyncd.transport.poller import Poller
from tests.daemon.loop import run_until, serving
from tests.server.parts import REQUEST

SECOND = 10**9


def config_for(tmp_path, **tables):
    return Config(daemon={"state_dir": str(tmp_path), "control_socket": ""}, metrics={"listen": ""}, **tables)


@pytest.fixture
def client():
    """A socket that is connected to a free port."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe, socket.socket(type=socket.SOCK_DGRAM) as sock:
        probe.bind(("127.0.0.1", 0))
        sock.connect(probe.getsockname())
        probe.close()
        sock.settimeout(30)
        yield sock


def ask(client):
    client.send(REQUEST)
    return Header.decode(client.recv(100))


def test_a_monitor_serves_its_sources_time_and_not_the_system_clocks(tmp_path, client):
    server = {"listen": f"127.0.0.1:{client.getpeername()[1]}", "allow": "127.0.0.1"}
    with serving(ahead_ns=500 * SECOND) as (port, _):
        source = {"address": f"127.0.0.1:{port}", "minpoll": -4, "maxpoll": -4}
        config = config_for(tmp_path, clock={"backend": "monitor"}, ntp_server=server, source=[source])
        with start_daemon(config, lambda: config) as daemon:
            snapshot = run_until(daemon, lambda s: s.server.workers and s.synchronized)
            before_ns, reply, after_ns = time.time_ns(), ask(client), time.time_ns()
    slack_ns = (reply.root_delay_s / 2 + reply.root_dispersion_s) * SECOND
    assert before_ns - slack_ns < unix_ns(reply.receive) - 500 * SECOND < after_ns + slack_ns
    assert (reply.stratum, reply.reference_id) == (snapshot.sources[0].stratum + 1, b"\x7f\0\0\1")
    with pytest.raises(ConnectionRefusedError):
        ask(client)


def test_status_tells_a_local_reference_what_is_wrong_and_a_reload_mends_it(tmp_path, client):
    def config(allow):
        server = {"listen": f"127.0.0.1:{client.getpeername()[1]}", "allow": allow, "local_stratum": 7}
        return config_for(tmp_path, clock={"backend": "monitor"}, ntp_server=server)

    with start_daemon(config("192.0.2.0/24"), lambda: config("all")) as daemon:
        snapshot = run_until(daemon, lambda s: s.server.workers)
        assert "its site's reference" in verdict(snapshot)
        assert actions(snapshot) == []
        client.send(REQUEST)
        assert "ntp_server.allow" in actions(run_until(daemon, lambda s: s.server.requests["denied"]))[0]
        daemon.reloading = True
        run_until(daemon, lambda s: client.send(REQUEST) and s.server.requests["served"])
        assert ask(client).stratum == 7


def test_a_hung_worker_is_replaced_but_a_slow_start_or_a_pause_of_the_machine_is_no_hang():
    poller = Poller()

    def tend_until(condition, step_ns):
        nonlocal now_ns
        for _ in range(3000):
            worker.tend(now_ns := now_ns + step_ns)
            poller.run_once(0.01)
            if condition():
                return
        pytest.fail("the worker did not get there")

    with (
        closing(SegmentWriter()) as segment,
        closing(Worker("qsyncd.server.ntp_worker", [segment.fd], 64, poller, print)) as worker,
    ):
        now_ns = raw_ns()
        worker.tend(now_ns)
        first = worker._process
        first.send_signal(signal.SIGSTOP)  # it is slow to start
        for _ in range(100):
            worker.tend(now_ns := now_ns + SECOND)
        first.send_signal(signal.SIGCONT)
        tend_until(lambda: worker.running, 1)
        assert worker._process is first
        first.send_signal(signal.SIGSTOP)
        for _ in range(2):
            worker.tend(now_ns := now_ns + 3600 * SECOND)
        with pytest.raises(subprocess.TimeoutExpired):
            first.wait(0.1)
        tend_until(lambda: worker._process not in (first, None), SECOND)
        tend_until(lambda: worker.running, 1)
        assert worker.restarts == 1


def test_a_worker_that_cannot_start_is_tried_ever_more_slowly(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/nonexistent")
    with closing(Worker("none", [], 64, Poller(), print)) as worker:
        for tenth in range(1, 3000):
            worker.tend(tenth * SECOND // 10)
    assert 10 < worker.restarts < 20


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [("qsyncd.cli.run", "qsyncd.server numpy cryptography"), ("qsyncd.server.service", "numpy OpenSSL")],
)
def test_a_process_loads_only_what_it_needs(module, unwanted):
    code = f"import sys, {module}; sys.exit(str(set({unwanted.split()}) & sys.modules.keys() or '') or None)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("table", "cure"),
    [
        ({"ntp_server": {"listen": "123"}}, "give an address too"),
        ({"ntp_server": {"listen": "ntp.example"}}, "is a name"),
        ({"ntp_server": {"listen": ["0.0.0.0", "192.0.2.1"]}}, "includes 192.0.2.1:123"),
        ({"ntp_server": {"allow": ["192.0.2"]}}, "write 192.0.2.0/24"),
        ({"ntp_server": {"alow": []}}, "did you mean 'allow'"),
        ({"ntp_server": {"orphan": True}}, "needs local_stratum"),
        ({"nts_server": {"certificate_file": "/c", "private_key_file": "/k"}}, r"add \[ntp_server\]"),
        ({"ntp_server": {}, "nts_server": {"certificate_file": "c.pem"}}, "give the whole path"),
        ({"source": [{"address": "192.0.2.1", "key": 1}]}, "name the key file"),
    ],
)
def test_a_wrong_setting_names_its_cure(table, cure):
    with pytest.raises(ConfigError, match=cure):
        validate(Config, table, "q.toml")


def test_networks_are_read_as_people_write_them():
    allow = [" ALL ", "192.0.2.7/255.255.255.0", "2001:DB8::1", "::ffff:198.51.100.0/120"]
    expected = ("0.0.0.0/0", "::/0", "192.0.2.0/24", "2001:db8::1/128", "198.51.100.0/24")
    assert Config(ntp_server={"Allow": allow}).ntp_server.allow == expected


def test_a_reload_says_what_needs_a_restart():
    assert keep_fixed_keys(Config(), Config(ntp_server={})) == (Config(), ["adding [ntp_server]"])
    kept, unapplied = keep_fixed_keys(
        Config(ntp_server={}), Config(ntp_server={"workers": 2, "allow": "::1"})
    )
    assert (kept, unapplied) == (Config(ntp_server={"allow": "::1"}), ["ntp_server.workers"])
