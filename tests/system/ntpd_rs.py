"""A real ntpd-rs that never touches the system clock."""

from pathlib import Path

from tests.system import debian
from tests.system.cache import cached
from tests.system.daemon import parse_metrics
from tests.system.processes import run

SUITE = "trixie"
"""Debian 12 has no ntpd-rs."""
SHIM = Path(__file__).with_name("read_only_clock.c")


def root():
    def build(folder):
        debian.unpack(["ntpd-rs"], folder, suite=SUITE)
        run("gcc", "-shared", "-fPIC", "-o", folder / "shim.so", SHIM)

    return cached("ntpd-rs", (SUITE, SHIM.read_text()), build)


class NtpdRs:
    """`config` is its TOML, without [observability]."""

    def __init__(self, namespace, config):
        self.namespace = namespace
        self.folder = namespace.new_folder("ntpd-rs")
        self._config = self.folder / "ntp.toml"
        self._config.write_text(f'[observability]\nobservation-path = "{self.folder}/observe"\n{config}')
        command = debian.command(root(), "usr/bin/ntp-daemon", preload=root() / "shim.so")
        self.process = namespace.start(*command, "-c", self._config, name="ntpd-rs")
        self.process.wait_for((self.folder / "observe").exists, "ntpd-rs to start")

    def metrics(self):
        command = debian.command(root(), "usr/bin/ntp-ctl")
        return parse_metrics(
            self.namespace.run(*command, "status", "-c", self._config, "-f", "prometheus").stdout
        )
