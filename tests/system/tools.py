"""The real programs that the tests talk to, unpacked into the cache on first use."""

import shlex

from tests.system import debian
from tests.system.cache import cached
from tests.system.processes import CONFINED

HOST_PACKAGES = [
    "cpio",
    "e2fsprogs",
    "gcc",
    "git",
    "iproute2",
    "kmod",
    "libc6-dev",
    "lintian",
    "linux-libc-dev",
    "make",
    "mmdebstrap",
    "python3-venv",
    "util-linux",
]

# Debian package: the programs taken from it.
PROGRAMS = {
    "chrony": ["chronyd", "chronyc"],
    "linuxptp": ["ptp4l", "pmc"],
    "monitoring-plugins-basic": ["check_ntp_time"],
    "ntpsec": ["ntpd"],
    "prometheus": ["prometheus", "promtool"],
    "qemu-system-x86": ["qemu-system-x86_64"],
}

LAUNCHER = """#!/bin/sh
root={root}
export LD_LIBRARY_PATH="$root/usr/lib/x86_64-linux-gnu:$root/lib/x86_64-linux-gnu"
export QEMU_MODULE_DIR="$root/usr/lib/x86_64-linux-gnu/qemu"
exec {program} "$@"
"""


def package_root(package):
    """The folder into which a package of PROGRAMS is unpacked."""

    def build(folder):
        # The igb card, the one with a working PTP clock, is newer than Debian 12's QEMU.
        backports = package == "qemu-system-x86" and debian.release() == "bookworm"
        debian.unpack([package], folder, backports=backports)
        for name in PROGRAMS[package]:
            (program,) = *folder.glob(f"usr/*bin/{name}"), *folder.glob(f"usr/lib/nagios/plugins/{name}")
            # ntpd writes to the clock whatever its configuration says.
            command = [*CONFINED, str(program)] if name == "ntpd" else [str(program)]
            text = LAUNCHER.format(root=shlex.quote(str(folder)), program=shlex.join(command))
            (folder / name).write_text(text)
            (folder / name).chmod(0o755)

    return cached(package, (PROGRAMS[package], LAUNCHER), build)


def tool(name):
    """The path of a program of PROGRAMS. One that cannot be had fails the test; nothing is skipped."""
    (package,) = (package for package, programs in PROGRAMS.items() if name in programs)
    return str(package_root(package) / name)
