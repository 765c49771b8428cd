"""Checks of the interfaces, devices and sockets that sources need."""

import os
from collections.abc import Iterator
from pathlib import Path

from qsyncd.clock.monitor import MonitorClock
from qsyncd.config.model import Config
from qsyncd.config.ptp import PtpSettings
from qsyncd.config.refclock import PhcSettings, PpsSettings, ShmSettings, SockSettings
from qsyncd.errors import QsyncdError, describe
from qsyncd.host.doctor.finding import Finding, Status
from qsyncd.host.doctor.receivers import check_pps, check_shm
from qsyncd.sources.devices import ReadPhc
from qsyncd.transport.devices.phc import read_phc
from qsyncd.transport.interface import find_interface


def check_devices(config: Config) -> Iterator[Finding]:
    for source in config.source:
        try:
            if isinstance(source, PtpSettings):
                find_interface(source.interface)
                yield Finding("devices", Status.OK, f"{source.interface} is up")
            elif isinstance(source, PhcSettings):
                yield _hardware_clock(source)
                if source.ptp4l_socket:
                    yield _socket(source.ptp4l_socket, "start ptp4l, and check its uds_ro_address")
            elif isinstance(source, SockSettings):
                yield _socket(source.path, "start qsyncd, which creates it, and then restart gpsd")
            elif isinstance(source, PpsSettings):
                yield from check_pps(source)
            elif isinstance(source, ShmSettings):
                yield from check_shm(source)
        except QsyncdError as error:
            # The service's user may read what the one who asks may not.
            if isinstance(error.__context__, PermissionError) and os.geteuid() != 0:
                yield _unreadable(source.label, error.__context__)
            else:
                yield Finding.of("devices", error)
        except OSError as error:
            yield _unreadable(source.label, error)


def _unreadable(label: str, error: OSError) -> Finding:
    return Finding("devices", Status.WARNING, f"{label}: {describe(error)}", "run this as root")


def _hardware_clock(source: PhcSettings) -> Finding:
    reading = read_phc(ReadPhc(source.device), MonitorClock())
    return Finding("devices", Status.OK, f"{reading.path} can be read, by {reading.method}")


def _socket(path: str, cure: str) -> Finding:
    if Path(path).is_socket():
        return Finding("devices", Status.OK, f"the socket {path} is there")
    return Finding("devices", Status.PROBLEM, f"there is no socket {path}", cure)
