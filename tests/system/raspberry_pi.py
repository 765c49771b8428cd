"""A guest as a host with a GPS receiver: the installed service, on a PPS device of the real kernel."""

import json
from pathlib import Path

from tests.system.daemon import QSYNCD
from tests.system.image import image
from tests.system.processes import wait_for
from tests.system.steering import CONFIG

CHRONY_CONF = """\
refclock SHM 0 refid NMEA offset 0.1 delay 0.2 noselect
refclock PPS /dev/pps0 refid PPS lock NMEA delay 0.02
makestep 1 3
"""
LIMIT_S = 0.01
"""What that file says of the pulses. Under emulation, a script makes them."""
LEAD_S = 7.3
ORIGIN = "/run/receiver.out"


def error_s(guest):
    """How far the guest's clock is ahead of the receiver's."""
    script = "import time; print(time.time_ns() - time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW))"
    clock_ns, origin_ns = map(int, guest.run(f"python3 -ISc '{script}'; cat {ORIGIN}").stdout.split())
    return (clock_ns - origin_ns) / 1e9


def wait_pulse(guest, words):
    def pulse():
        page = guest.run("qsyncd sources --json", check=False).stdout
        return json.loads(page)[-1] if page.strip() else {"state": "", "reason": ""}

    wait_for(
        lambda: words in "{state}: {reason}".format(**pulse()),
        lambda: f"{words}: {pulse()}",
        120,
        interval_s=1,
    )


def check_service_follows_pulses(guest):
    """The guest needs a PARALLEL_PORT. This leaves its clock LEAD_S ahead."""
    for module in sorted((image() / "modules").iterdir()):
        guest.write(f"/opt/modules/{module.name}", module.read_bytes())
    guest.write("/opt/receiver.py", Path(__file__).with_name("gps_receiver.py").read_text())
    (old := guest.namespace.new_folder("pi") / "chrony.conf").write_text(CHRONY_CONF)
    guest.write(CONFIG, guest.namespace.run(QSYNCD, "import-config", old).stdout)
    guest.run(
        "systemctl stop qsyncd || true; rm -f /var/lib/qsyncd/state.json; "
        "for module in /opt/modules/*; do busybox insmod $module; done; "
        f"systemd-run -u receiver -p StandardOutput=file:{ORIGIN} -p CPUSchedulingPolicy=fifo "
        f"-p CPUSchedulingPriority=1 python3 -IS /opt/receiver.py {LEAD_S}"
    )
    guest.run("qsyncd install", timeout_s=600)
    wait_pulse(guest, "selected")
    wait_for(lambda: abs(error_s(guest)) < LIMIT_S, lambda: f"the clock, {error_s(guest)} s off", 60)

    findings = guest.run("qsyncd doctor", check=False).stdout
    assert "/dev/pps0 (pps_parport) can capture both edges" in findings
    assert "shared memory unit 0 is written in mode 1 with a 64-bit time_t" in findings

    # The kernel refuses to unload a driver whose device is open, which it is for some microseconds a second.
    guest.run("busybox rmmod pps_parport || busybox rmmod pps_parport")
    wait_pulse(guest, "cannot read /dev/pps0")
    # It is not loaded again, as the guest's kernel has panicked on that while the port was interrupting.
