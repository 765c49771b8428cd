"""qsyncd on the guest's real clock, and the probe that judges it."""

import json
from pathlib import Path

from tests.system.daemon import parse_metrics
from tests.system.guest import HOST
from tests.system.processes import wait_for

STA_PLL, STA_INS, STA_DEL, STA_UNSYNC = 0x01, 0x10, 0x20, 0x40
ADJ_OFFSET, ADJ_FREQUENCY, ADJ_STATUS, ADJ_TIMECONST, ADJ_TICK = 0x01, 0x02, 0x10, 0x20, 0x4000
ADJ_OFFSET_SINGLESHOT = 0x8001

LIMIT_S = 0.001
CONFIG = "/etc/qsyncd/qsyncd.toml"
UNIT = "steering.service"
LOG = "/run/steering.log"


class Probe:
    """Runs probe.py in a guest, against the NTP server on `port` of the guest's namespace."""

    def __init__(self, guest, port=123):
        self._guest = guest
        self.port = port
        guest.write("/opt/probe.py", Path(__file__).with_name("probe.py").read_text())

    def _call(self, arguments):
        return json.loads(self._guest.run(f"python3 -IS /opt/probe.py {arguments}", timeout_s=600).stdout)

    def kernel(self):
        """The fields of struct timex, with `rate_ppm` and `one_shot_us`."""
        return self._call("kernel")

    def write(self, **fields):
        self._call("write " + " ".join(f"{name}={value}" for name, value in fields.items()))

    def shift(self, seconds):
        self._call(f"shift {seconds}")

    def watch(self, seconds):
        """A sample a second: `kernel()`, the clock's `error`, and that measurement's `delay`."""
        return self._call(f"watch {HOST}:{self.port} {seconds}")

    def error_s(self):
        return min(self.watch(1), key=lambda sample: sample["delay"])["error"]

    def wait_locked(self, timeout_s=180):
        """Wait until the kernel says that it is synchronized, and the clock is right for 5 s on end."""
        samples = []

        def locked():
            samples[:] = self.watch(5)
            errors = sure_errors_s(samples)
            synchronized = not any(sample["status"] & STA_UNSYNC for sample in samples)
            return synchronized and len(errors) >= 3 and max(map(abs, errors)) < LIMIT_S / 2

        wait_for(locked, lambda: f"the clock to lock; last seen {samples[-1]}", timeout_s)


def sure_errors_s(samples):
    """The errors of those samples whose round trip was quick enough to judge LIMIT_S by."""
    return [sample["error"] for sample in samples if sample["delay"] < LIMIT_S]


class GuestDaemon:
    """A plain `qsyncd run` as root in the guest. Nothing restarts it or tidies up after it."""

    def __init__(self, guest):
        self._guest = guest

    def start(self, config):
        self._guest.write(CONFIG, config)
        self._guest.run(f"systemd-run --collect -u {UNIT} -p StandardOutput=truncate:{LOG} qsyncd run")
        wait_for(self.metrics, lambda: f"the daemon to start\n{self.log()}", 180, interval_s=1)

    def signal(self, name):
        """Send a signal that ends the daemon, and wait until it has gone."""
        self._guest.run(
            f"systemctl kill -s {name} {UNIT}; while systemctl -q is-active {UNIT}; do sleep 1; done"
        )

    def forget(self):
        """Stop the daemon if it runs, and delete what it has learned."""
        self._guest.run(f"systemctl stop {UNIT} || true; rm -rf /var/lib/qsyncd")

    def log(self):
        return self._guest.run(f"cat {LOG}", check=False).stdout

    def metrics(self):
        return parse_metrics(self._guest.run("curl -s http://127.0.0.1:10123/metrics", check=False).stdout)
