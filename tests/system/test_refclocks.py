"""The sock and shm sources against gpsd, and the management client against ptp4l."""

import re
import sys
import time
from contextlib import closing
from pathlib import Path
from random import Random

import pytest

from qsyncd.clock.monitor import MonitorClock
from qsyncd.config.refclock import PhcSettings
from qsyncd.sources.ptp.management import Ptp4l as Management
from qsyncd.sources.ptp.messages import PTP_TIMESCALE, UTC_OFFSET_VALID, random_port
from qsyncd.transport.dispatcher import Dispatcher
from qsyncd.transport.handlers import HostResources
from qsyncd.transport.poller import Poller
from tests.system.daemon import QSYNCD, Daemon
from tests.system.gpsd import WITHOUT_OVERRIDE, Receiver, SharedMemory, start_gpsd
from tests.system.linuxptp import MASTER, Ptp4l, join
from tests.system.processes import wait_for

NOBODY, SERVICE = 65_534, 65_533
# The service's user need not be able to read the checkout, so it keeps the capability for that.
AS_SERVICE = [
    *("setpriv", f"--reuid={SERVICE}", f"--regid={SERVICE}", f"--groups={NOBODY}"),
    *("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"),
]
IN_TAI = (
    "SET GRANDMASTER_SETTINGS_NP clockClass 6 clockAccuracy 0x27 offsetScaledLogVariance 0xffff "
    "currentUtcOffset 37 leap61 0 leap59 0 currentUtcOffsetValid 1 ptpTimescale 1 timeTraceable 1 "
    "frequencyTraceable 1 timeSource 0x20"
)


def unprivileged_daemon(namespace, group=""):
    """A daemon that is not root, as in the service, and the path of its socket for samples."""
    folder = namespace.new_folder("gps")
    for each in (namespace.folder, folder):
        each.chmod(0o755)
    path = folder / "chrony.clk.gps0.sock"
    daemon = Daemon(namespace, f'[[source]]\nkind = "sock"\npath = "{path}"\ngroup = "{group}"\n')
    daemon.stop()
    namespace.run("chown", "-R", SERVICE, folder, daemon.folder)
    daemon.command = [*AS_SERVICE, *daemon.command]
    daemon.start()
    daemon.wait_for(path.exists, "the socket")
    assert path.stat().st_uid == SERVICE
    return daemon, path


def test_takes_the_time_from_gpsd(namespace):
    daemon, path = unprivileged_daemon(namespace)
    with Receiver(namespace, ahead_s=5.25):
        start_gpsd(namespace, path)
        status = daemon.wait_synchronized(120)
    assert status["system_offset_seconds"] == pytest.approx(-5.25, abs=0.1)
    assert status["error_bound_seconds"] >= 0.5
    daemon.wait_for(lambda: "no samples come" in daemon.ask("sources")[0]["reason"], "the reason")
    daemon.stop()
    assert not path.exists()


@pytest.mark.parametrize("group", ["", "nogroup"])
def test_only_root_and_the_named_group_can_send(namespace, group):
    _, path = unprivileged_daemon(namespace, group)

    def can_connect(uid, gid):
        script = (
            f"import os, socket; os.setgroups([]); os.setgid({gid}); os.setuid({uid}); "
            f"os.stat({str(path)!r}); "
            f"print(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).connect_ex({str(path)!r}))"
        )
        return namespace.run(*WITHOUT_OVERRIDE, sys.executable, "-c", script).stdout.strip() == "0"

    assert can_connect(0, 0)
    assert can_connect(NOBODY, NOBODY) == bool(group)
    assert not any(can_connect(NOBODY, gid) for gid in (0, 1, SERVICE))


def shm_daemon(namespace, memory, *tables):
    """A daemon that is not root, with a source for each table."""
    daemon = Daemon(namespace, "")
    daemon.stop()
    daemon.write_config("".join(f'[[source]]\nkind = "shm"\n{table}\n' for table in tables))
    namespace.folder.chmod(0o755)
    namespace.run("chown", "-R", SERVICE, daemon.folder)
    daemon.command = [*memory.prefix, *AS_SERVICE, *daemon.command]
    daemon.start()
    return daemon


def share(memory, daemon):
    return memory.run(QSYNCD, "share-shm", "--config", daemon.config_path, "--group", "nogroup", check=False)


def wait_reasons(daemon, *words):
    def met():
        return all(
            word in source["reason"] for word, source in zip(words, daemon.ask("sources"), strict=True)
        )

    daemon.wait_for(met, f"the reasons {words}")


def test_takes_the_time_from_the_shared_memory_of_gpsd(namespace):
    memory = SharedMemory(namespace)
    daemon = shm_daemon(namespace, memory, "unit = 0")
    wait_reasons(daemon, "there is none")
    with Receiver(namespace, ahead_s=5.25):
        gpsd = memory.start_gpsd()
        wait_reasons(daemon, "qsyncd share-shm")
        assert "0640" in share(memory, daemon).stdout
        status = daemon.wait_synchronized(120)
        gpsd.stop()
    assert status["system_offset_seconds"] == pytest.approx(-5.25, abs=0.1)
    assert status["error_bound_seconds"] >= 0.5

    # As at boot: the segment is made first, and gpsd finds it.
    memory.run("ipcrm", "--all=shm")
    wait_reasons(daemon, "there is none")
    share(memory, daemon)
    with Receiver(namespace, ahead_s=5.25):
        memory.start_gpsd()
        wait_reasons(daemon, "the only usable source")


def test_a_segment_that_other_users_can_write_is_used_only_on_request(namespace):
    memory = SharedMemory(namespace)
    for unit, uid, mode, size in [
        (0, 0, 0o666, 96),
        (1, NOBODY, 0o644, 96),
        (2, NOBODY, 0o666, 80),
        (3, 0, 0o644, 8),
    ]:
        make = f"ctypes.CDLL(None).shmget({0x4E545030 + unit}, {size}, {0o1000 | mode})"
        memory.run(sys.executable, "-c", f"import ctypes, os; os.setuid({uid}); assert {make} >= 0")
    tables = ["unit = 0", "unit = 1", "unit = 2\nany_writer = true", "unit = 3"]
    daemon = shm_daemon(namespace, memory, *tables)
    wait_reasons(daemon, "any user can write", f"made by the user {NOBODY}", "no samples", "too small")
    shared = share(memory, daemon)
    assert (shared.returncode, shared.stderr.count("qsyncd: ")) == (1, 2)
    assert re.findall(r"unit (\d), of mode (\d+)", shared.stdout) == [("0", "0640"), ("2", "0666")]


@pytest.fixture
def ask(namespace):
    """A function that runs a management client in `namespace` until its verdict fits."""
    clock, poller = MonitorClock(), Poller()

    def until(client, fits):
        def turn():
            for request in client.ask(clock.read().raw_ns):
                dispatcher.perform(0, request)
            time.sleep(0.2)
            for _ in range(8):
                poller.run_once(0)
            while dispatcher.events:
                client.handle(dispatcher.events.popleft()[1])
            return fits(client.problem(clock.read().raw_ns))

        with namespace.entered():
            wait_for(turn, lambda: f"another verdict than {client.problem(clock.read().raw_ns)!r}")

    with closing(Dispatcher(poller, HostResources(clock, Path()))) as dispatcher:
        yield until


def management(ptp4l, **keys):
    return Management(
        PhcSettings(device="eth0", ptp4l_socket=str(ptp4l.socket), **keys), random_port(Random(1))
    )


def test_reads_the_state_of_ptp4l(namespace, new_namespace, ask):
    join(namespace, server := new_namespace())
    local = Ptp4l(namespace, "slaveOnly 1", "freq_est_interval 0", number=9)
    client = management(local)
    ask(client, lambda problem: "port state LISTENING" in problem)

    master = Ptp4l(server, MASTER)
    master.pmc(IN_TAI)
    ask(client, lambda problem: "port state UNCALIBRATED" in problem)
    local.allow_lock()
    ask(client, lambda problem: not problem)
    assert client.properties.utc_offset_s == 37
    assert client.properties.flags & (PTP_TIMESCALE | UTC_OFFSET_VALID) == PTP_TIMESCALE | UTC_OFFSET_VALID
    assert (client.grandmaster, client.steps_removed) == (master.identity, 1)
    assert client.distance_s >= 100e-6

    master.stop()
    ask(client, lambda problem: "not locked to a master" in problem)
    local.stop()
    ask(client, lambda problem: "start ptp4l" in problem)
    local.start()
    ask(client, lambda problem: "port state LISTENING" in problem)
    ask(management(local, domain=3), lambda problem: "domainNumber is 3" in problem)


def test_reads_a_ptp4l_of_ieee_802_1as(namespace, new_namespace, ask):
    join(namespace, server := new_namespace())
    profile = "transportSpecific 1\nnetwork_transport L2\ndelay_mechanism P2P\nptp_dst_mac 01:80:C2:00:00:0E"
    local = Ptp4l(namespace, profile, "slaveOnly 1", number=9)
    master, client = Ptp4l(server, profile, MASTER), management(local)
    ask(client, lambda problem: "port state UNCALIBRATED" in problem and client.seen_steered)
    assert client.grandmaster == master.identity


def test_notices_that_ptp4l_gets_announce_but_no_sync(namespace, new_namespace, ask):
    join(namespace, server := new_namespace())
    local = Ptp4l(namespace, "slaveOnly 1", "freq_est_interval 0", "announceReceiptTimeout 60", number=9)
    master, client = Ptp4l(server, MASTER), management(local)
    ask(client, lambda problem: "port state UNCALIBRATED" in problem)
    local.allow_lock()
    ask(client, lambda problem: not problem and client.seen_steered)

    # A master with the same identity takes over at once, and sends a Sync only every 18 hours.
    master.stop()
    Ptp4l(server, MASTER, "logSyncInterval 16")
    ask(client, lambda problem: "no Sync reaches it" in problem)
    assert "SLAVE" in local.pmc("GET PORT_DATA_SET")
