"""Get all that the system tests need: `python -m tests.system.setup`, as root."""

import os
import sys

from tests.system import debian, gpsd, linuxptp, ntpd_rs, tools
from tests.system.cache import CACHE
from tests.system.image import SUITES, chrony_package, image, released_wheel


def main():
    if os.geteuid() != 0:
        sys.exit("The system tests make network namespaces and a disk image: run them as root.")
    print(f"Installing what is missing of {', '.join(tools.HOST_PACKAGES)}", flush=True)
    debian.install(tools.HOST_PACKAGES)
    for package in tools.PROGRAMS:
        print(f"Preparing {package} in {CACHE}", flush=True)
        tools.package_root(package)
    print(f"Preparing gpsd, linuxptp 4 and ntpd-rs in {CACHE}", flush=True)
    gpsd.program()
    linuxptp.version_4()
    ntpd_rs.root()
    print("Preparing the guests' images (a few minutes, the first time)", flush=True)
    image()
    for suite in SUITES:
        image(suite)
        chrony_package(suite)
    released_wheel()


if __name__ == "__main__":
    main()
