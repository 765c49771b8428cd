import shutil
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import pytest

from qsyncd.clock.timex import STA_PLL, STA_UNSYNC, Timex
from qsyncd.config.model import Config
from qsyncd.host.competitors import steers
from qsyncd.host.doctor import kernel, servers
from qsyncd.host.doctor.devices import check_devices
from qsyncd.host.doctor.service import check_competitors, check_daemon, check_unit
from qsyncd.host.doctor.virtualization import check_virtualization
from qsyncd.host.tree import Tree
from qsyncd.sim.responder import Profile, Responder
from tests.compatibility.running import udp_server
from tests.host.commands import put, qsyncd, report
from tests.monitoring.parts import serving, snapshot_at
from tests.nts.authority import issue, new_authority
from tests.nts.key_server import KeyServer


def ntp_server(ahead_s=0.0, **profile):
    responder = Responder(Profile(**profile))

    def answer(request):
        now_ns = time.time_ns() + round(ahead_s * 1e9)
        return [responder.reply(request, now_ns, now_ns)]

    return udp_server(answer)


@pytest.fixture
def server():
    with ExitStack() as stack:
        yield lambda *arguments, **profile: stack.enter_context(ntp_server(*arguments, **profile))


def told(findings):
    """One line for each. Whatever is not well must come with a cure."""
    findings = list(findings)
    assert all(finding.cure for finding in findings if finding.status != "ok")
    return "\n".join(f"{f.status} {f.check}: {f.text}; {f.cure}" for f in findings)


def asked(*addresses, timeout_s=10):
    return told(servers.check_servers(Config(source=[{"address": a} for a in addresses]), timeout_s))


def test_a_wrong_clock_is_measured(server):
    assert "ok offset" in asked(server())
    assert "problem offset: this clock is 5 min behind" in asked(server(300))


def test_a_liar_is_a_problem_only_without_a_majority(server):
    good, other, liar = server(), server(), server(60)
    assert "problem offset: the servers disagree" in asked(good, liar)
    minority = asked(good, other, liar)
    assert "warning offset: the servers disagree" in minority
    assert "problem" not in minority


def test_a_bad_server_is_a_problem_only_if_no_good_one_is_left(server):
    distant = server(root_dispersion_seconds=10)
    assert "problem reachability" in asked(distant)
    assert "selection.max_distance_seconds" in asked(distant)
    assert "problem" not in asked(distant, server())


def test_a_silent_server():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        assert "firewall" in asked(f"127.0.0.1:{silent.getsockname()[1]}", timeout_s=0.05)


def test_names_that_fail_or_hang(monkeypatch):
    def resolve(name):
        if name.host == "slow.example":
            released.wait()
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    released = threading.Event()
    monkeypatch.setattr(servers, "resolve", resolve)
    assert "problem dns: cannot resolve gone.example: name or service" in asked("gone.example")
    assert "timed out" in asked("slow.example", timeout_s=0.05)
    released.set()


def test_an_nts_certificate_is_checked(tmp_path):
    authority = new_authority()
    (tmp_path / "ca.pem").write_bytes(authority.pem)
    with closing(KeyServer(issue(authority, "127.0.0.1"))) as keys:
        source = {"kind": "nts", "address": str(keys.address), "ca_file": str(tmp_path / "ca.pem")}
        assert told(servers.check_servers(Config(source=[source]), 10)).startswith("ok reachability")
        source["certificate_name"] = "other.example"
        assert told(servers.check_servers(Config(source=[source]), 10)).startswith("problem reachability")


@pytest.mark.parametrize(
    ("bounding", "users", "expected"),
    [
        ("1ffffffffff", "0 0 4294967295", "ok"),
        ("1fffdffffff", "0 0 4294967295", "problem capability: CAP_SYS_TIME"),
        ("1ffffffffff", "0 1000 1", "problem capability: this is a user namespace"),
    ],
)
def test_capability(tmp_path, bounding, users, expected):
    put(tmp_path, "status", f"Name:\tx\nCapBnd:\t{bounding}\n")
    put(tmp_path, "uid_map", users)
    assert told(kernel.check_capability(tmp_path)).startswith(expected)


@pytest.mark.parametrize(("name", "status"), [("tsc", "ok"), ("hpet", "warning"), ("jiffies", "problem")])
def test_clock_source(tmp_path, name, status):
    put(tmp_path, "current_clocksource", f"{name}\n")
    put(tmp_path, "available_clocksource", "hpet tsc jiffies\n")
    text = told(kernel.check_clock_source(tmp_path))
    assert text.startswith(status)
    assert ("clocksource=tsc" in text) == (status != "ok")


@pytest.mark.parametrize(
    ("path", "text", "advice"),
    [
        ("proc/cpuinfo", "flags : fpu hypervisor lahf_lm\n", "ptp_kvm"),
        ("sys/hypervisor/type", "xen\n", "ptp_kvm"),
        ("sys/class/dmi/id/product_name", "KVM Virtual Machine\n", "ptp_kvm"),
        ("sys/class/ptp/ptp1/clock_name", "KVM virtual PTP\n", "/dev/ptp1"),
    ],
)
def test_a_virtual_machine_that_polls_slowly_gets_advice(tmp_path, path, text, advice):
    def judged(*more):
        return told(check_virtualization(Config(source=[{"address": "192.0.2.1"}, *more]), tmp_path))

    put(tmp_path, "proc/cpuinfo", "flags : fpu lahf_lm\n")
    put(tmp_path, "sys/class/ptp/ptp0/clock_name", "e1000e\n")
    assert judged().startswith("ok virtualization: no sign")
    put(tmp_path, path, text)
    assert all(words in judged() for words in ("warning", "17.1 min", "qsyncd burst", "maxpoll", advice))
    assert judged({"address": "192.0.2.2", "maxpoll": 6}).startswith("ok")
    assert judged({"kind": "phc", "device": "/dev/ptp1"}).startswith("ok")
    assert judged({"kind": "phc", "device": "/dev/ptp1", "monitor_only": True}).startswith("warning")


def test_kernel_state():
    def judged(steered, tick=10_000, status=0):
        return told(kernel.check_kernel(Timex(tick=tick, status=status), steered=steered))

    assert "qsyncd release" in judged(False, tick=9500)
    assert "problem" not in judged(True, tick=9500) + judged(False, status=STA_PLL)
    assert "PLL" in judged(True, status=STA_PLL)
    assert "not synchronized" in judged(True, status=STA_UNSYNC)


def test_timestamps(monkeypatch):
    assert told(kernel.check_timestamps()).startswith("ok")
    monkeypatch.setattr(kernel, "request_timestamps", lambda sock: None)
    assert told(kernel.check_timestamps()).startswith("warning")


def test_devices(tmp_path):
    sources = [
        {"kind": "ptp", "interface": "lo"},
        {"kind": "ptp", "interface": "absent0"},
        {"kind": "phc", "device": str(tmp_path / "ptp0")},
        {"kind": "sock", "path": "/nonexistent/gps.sock"},
    ]
    lines = told(check_devices(Config(source=sources))).split("\n")
    assert [line.split()[0] for line in lines] == ["ok", "problem", "problem", "problem"]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("chronyd -F 1", True),
        ("chronyd -dx -f /etc/x.conf", False),
        ("systemd-timesyncd", True),
        ("ptp4l -i eth0", False),
        ("ptp4l -S -i eth0", True),
        ("phc2sys -a -r", True),
        ("phc2sys -w -s eth0", True),
        ("phc2sys -s CLOCK_REALTIME -c eth0", False),
        ("phc2sys -s eth0 -w -E ntpshm -M 2", False),
        ("ptp4l -S -i eth0 --free_running=1", False),
        ("ptp4l -S -i eth0 --free_running 0", True),
        ("vim ntpd", False),
    ],
)
def test_which_processes_steer(command, expected):
    name, *arguments = command.split()
    assert steers(name, arguments) == expected


def test_a_running_competitor_is_found(tmp_path):
    (tmp_path / "ntpd").symlink_to(shutil.which("sh"))
    with subprocess.Popen([tmp_path / "ntpd", "-c", "echo; read _"], stdin=-1, stdout=-1) as competitor:
        competitor.stdout.readline()
        assert f"problem rivals: ntpd (process {competitor.pid})" in told(
            check_competitors(None, wanted=True)
        )
        assert "problem" not in told(check_competitors(None, wanted=False))


def test_what_the_daemon_knows():
    assert told(check_daemon(snapshot_at(0))).startswith("problem daemon: starting")
    running = snapshot_at()
    assert told(check_daemon(running)).startswith("ok daemon: synchronized")
    assert "warning daemon: liar is marked falseticker" in told(check_daemon(running))
    fought = replace(running, counters=replace(running.counters, rival_writes=3))
    assert "rate 3 times" in told(check_competitors(fought, wanted=True))


def test_a_unit_that_has_fallen_behind_the_sources(tmp_path):
    qsyncd("install", "--root", tmp_path, "ntp.example")
    assert "problem" not in told(check_unit(Tree(tmp_path), Config()))
    ptp = Config(source=[{"kind": "ptp", "interface": "eth0"}])
    assert "ports.conf; sudo qsyncd install" in told(check_unit(Tree(tmp_path), ptp))


def test_the_command(server):
    with tempfile.TemporaryDirectory(prefix="qsyncd-") as name:
        path = Path(name, "sock")
        config = put(Path(name), "q.toml", f'[[source]]\naddress = "{server()}"\n')
        command = ("doctor", "--config", config, "--socket", path, "--timeout", 10)
        with serving(lambda: replace(snapshot_at(), backend="monitor"), path):
            result = report(*command)
        assert result["healthy"]
        assert {finding["check"] for finding in result["findings"]} == {
            *("configuration", "daemon", "rivals", "capability", "clock source", "kernel"),
            *("timestamping", "reachability", "offset", "virtualization"),
        }
        assert "cure: start it" in qsyncd(*command, status=1).stdout

        config.write_text("[servo]\nalfa = 1\n")
        broken = qsyncd(*command, status=1).stdout
        assert "did you mean 'alpha'" in broken
        assert "timestamping" in broken
