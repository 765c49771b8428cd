"""A real kernel's clock, steered from PTP and from a hardware clock. The tests share one guest."""

import json
from statistics import median

import pytest

from tests.system.chrony import Chronyd
from tests.system.gpsd import WITHOUT_OVERRIDE
from tests.system.guest import PARALLEL_PORT, PTP_CLOCK, tap_card
from tests.system.linuxptp import FAST, MASTER, Ptp4l
from tests.system.processes import wait_for
from tests.system.raspberry_pi import check_service_follows_pulses
from tests.system.steering import ADJ_FREQUENCY, CONFIG, LIMIT_S, GuestDaemon, Probe, sure_errors_s
from tests.system.tools import package_root

SOURCES = "qsyncd sources --json"


@pytest.fixture(scope="module")
def guest(module_namespace, module_boot):
    Chronyd(module_namespace)
    module_namespace.add_tap("tap0", "192.0.2.2/24")
    guest = module_boot(*tap_card("tap0"), *PTP_CLOCK, *PARALLEL_PORT)
    card = guest.run("basename $(ls -d /sys/bus/virtio/devices/*/net/* | tail -1)").stdout.strip()
    guest.card, guest.ptp_card = card, guest.run("ls /sys/class/ptp/ptp0/device/net").stdout.strip()
    guest.run(f"ip address add 192.0.2.1/24 dev {card}; ip link set {card} up")
    return guest


@pytest.fixture
def master(guest, module_namespace):
    master = Ptp4l(module_namespace, MASTER, "logSyncInterval -1", "logAnnounceInterval 0", interface="tap0")
    yield master
    master.stop()


@pytest.fixture
def daemon(guest):
    yield (daemon := GuestDaemon(guest))
    print(daemon.log())
    daemon.forget()


def wait_sources(guest, condition, what):
    seen = []

    def met():
        seen[:] = json.loads(guest.run(SOURCES, check=False).stdout or "[]")
        return seen and condition(*seen)

    wait_for(met, lambda: f"{what}; last seen {seen}", 240, interval_s=2)
    return seen


def can_connect(guest, prefix, path):
    script = f"import socket; print(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).connect_ex({path!r}))"
    return guest.run(f"{' '.join(prefix)} python3 -IS -", stdin=script.encode()).stdout.strip() == "0"


def upset(probe):
    probe.shift(-3)
    probe.write(modes=ADJ_FREQUENCY, freq=200 << 16)


def test_steers_the_real_clock_from_ptp(guest, master, daemon):
    upset(probe := Probe(guest))
    daemon.start(f'[[source]]\nkind = "ptp"\ninterface = "{guest.card}"\n')
    probe.wait_locked()
    errors = sure_errors_s(probe.watch(20))
    print(f"median error {median(map(abs, errors)) * 1e6:.0f} µs")
    assert median(map(abs, errors)) < LIMIT_S / 2
    assert abs(probe.kernel()["rate_ppm"]) < 100


def test_steers_the_real_clock_from_a_hardware_clock(guest, daemon):
    """The card's clock starts from the guest's, so the judge is that clock, read another way."""
    upset(Probe(guest))
    guest.run("ln -sf ptp0 /dev/ptp_card")
    names = ["/dev/ptp0", "/dev/ptp_card", guest.ptp_card, "/dev/ptp7", "/dev/null", "lo"]
    daemon.start("".join(f'[[source]]\nkind = "phc"\ndevice = "{name}"\n' for name in names))
    sources = wait_sources(guest, lambda *all_: [s["state"] for s in all_[:3]] == ["selected"] * 3, "a lock")
    assert [source["address"] for source in sources[:3]] == [
        f"/dev/{name} (PTP_SYS_OFFSET_EXTENDED)" for name in ("ptp0", "ptp_card", "ptp0")
    ]
    for source, cure in zip(
        sources[3:], ["ls /dev/ptp*", "not a PTP clock", "no PTP hardware clock"], strict=True
    ):
        assert cure in source["reason"]
    compare = (
        "import os, time; device = ~os.open('/dev/ptp0', os.O_RDONLY) << 3 | 3\n"
        "tries = [(time.time_ns(), time.clock_gettime_ns(device), time.time_ns()) for _ in range(200)]\n"
        "a, b, c = min(tries, key=lambda t: t[2] - t[0]); print((a + c - 2 * b) / 2e9)"
    )
    errors = []

    def close():
        errors.append(float(guest.run("python3 -IS -", stdin=compare.encode()).stdout))
        return len(errors) >= 3 and max(map(abs, errors[-3:])) < 100e-6

    wait_for(close, lambda: f"the clock to meet the card's: {errors}", 180, interval_s=2)
    print(errors)


def test_every_ioctl_that_the_card_has_gives_the_same_time(guest):
    script = (
        "from qsyncd.clock.monitor import MonitorClock\nfrom qsyncd.transport.devices.phc import read_phc\n"
        "from qsyncd.sources.devices import Method, ReadPhc\n"
        "for method in [Method.EXTENDED, Method.BASIC] * 2:\n"
        "    reading = read_phc(ReadPhc('/dev/ptp0', method), MonitorClock())\n"
        "    print(reading.device_ns - reading.after_ns)"
    )
    leads_ns = list(map(int, guest.run("/opt/qsyncd/bin/python -", stdin=script.encode()).stdout.split()))
    assert len(leads_ns) == 4
    assert abs(leads_ns[2] - leads_ns[3]) < 1e6


def test_the_unprivileged_service_uses_all_three_kinds(guest, master):
    """ptp4l runs free beside the daemon, and lends the card's clock its port state."""
    guest.write("/opt/ptp4l", (package_root("linuxptp") / "usr/sbin/ptp4l").read_bytes())
    guest.write("/opt/pmc", (package_root("linuxptp") / "usr/sbin/pmc").read_bytes())
    guest.write(
        "/opt/ptp4l.conf",
        f"[global]\nfree_running 1\nslaveOnly 1\ntx_timestamp_timeout 1000\n{FAST}\nlogAnnounceInterval 0\n",
    )
    guest.run(
        f"chmod +x /opt/ptp4l /opt/pmc; systemd-run -u ptp4l /opt/ptp4l -S -i {guest.card} -f /opt/ptp4l.conf"
    )
    guest.write(
        CONFIG,
        f'[[source]]\nkind = "ptp"\ninterface = "{guest.card}"\n'
        f'[[source]]\nkind = "phc"\ndevice = "{guest.ptp_card}"\n'
        'ptp4l_socket = "/run/ptp4l"\nmonitor_only = true\n'
        '[[source]]\nkind = "sock"\npath = "/run/qsyncd/chrony.ttyS1.sock"\ngroup = "dialout"\n',
    )
    guest.run("qsyncd install", timeout_s=600)
    wait_sources(guest, lambda ptp, phc, _: ptp["state"] == "selected" and "denied" in phc["reason"], "PTP")
    assert guest.run("stat -c %U /run/qsyncd/chrony.ttyS1.sock").stdout.strip() == "qsyncd"
    # As gpsd does it: as a confined root at its start, and later as a user for a hot-plugged receiver.
    assert can_connect(guest, WITHOUT_OVERRIDE, "/run/chrony.ttyS1.sock")
    user = ["setpriv", "--reuid=nobody", "--clear-groups"]
    assert can_connect(guest, [*user, "--regid=dialout"], "/tmp/chrony.ttyS1.sock")
    assert not can_connect(guest, [*user, "--regid=nogroup"], "/tmp/chrony.ttyS1.sock")
    guest.run("chgrp qsyncd /run/ptp4l")
    wait_sources(guest, lambda _, phc, __: "UNCALIBRATED" in phc["reason"], "the port state")
    guest.run("/opt/pmc -u -b0 'SET SYNCHRONIZATION_UNCERTAIN_NP 0'")
    wait_sources(
        guest, lambda _, phc, __: phc["reference_id"] == master.identity and phc["accepted"] > 5, "trust"
    )
    master.stop()
    wait_sources(guest, lambda _, phc, __: "not locked to a master" in phc["reason"], "distrust")


def test_the_service_follows_the_pulses_of_a_gps_receiver(guest):
    """It comes last, as it leaves the guest's clock wrong."""
    check_service_follows_pulses(guest)
