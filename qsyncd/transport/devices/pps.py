"""Reading a PPS device with the ioctls of <linux/pps.h>."""

import errno
import fcntl
import os
import platform
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from qsyncd.errors import QsyncdError, describe
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.devices import ReadPps
from qsyncd.sources.pps import Capture

EDGES = {"assert": 0x01, "clear": 0x02}
"""PPS_CAPTUREASSERT and PPS_CAPTURECLEAR."""

PARAMETERS = struct.Struct("=ii32s")
"""struct pps_kparams: the version, the mode, and an offset for each edge."""
FETCHED = struct.Struct("=IIqi4xqi4x24x")
"""struct pps_fdata: each edge's sequence number, then its time. i386 has four bytes fewer, all near the end.
The last field is a time-out, and with zeros there the kernel does not wait."""

# These architectures give the direction of an ioctl three bits, and write and read other values.
_READ, _WRITE = (
    (2 << 29, 4 << 29)
    if platform.machine().startswith(("ppc", "mips", "sparc", "alpha"))
    else (2 << 30, 1 << 30)
)

_CURES = {
    errno.ENOENT: "check `ls /dev/pps*`, and load its driver (dtoverlay=pps-gpio on a Raspberry Pi)",
    errno.EACCES: "run `sudo qsyncd install` again, or give the daemon's user read access",
    errno.EPERM: "run `sudo qsyncd install` again, or allow the device (DeviceAllow= in the unit)",
    errno.ENOTTY: "it is not a PPS device, so name one of /dev/pps*",
}


class Requests(NamedTuple):
    get_parameters: int
    set_parameters: int
    get_capabilities: int
    fetch: int

    @classmethod
    def of(cls, pointer_bytes: int) -> "Requests":
        """The header gives each the size of a pointer to its structure, and not of the structure."""
        directions = (_READ, _WRITE, _READ, _READ | _WRITE)
        return cls(*(way | pointer_bytes << 16 | ord("p") << 8 | n for n, way in enumerate(directions, 0xA1)))


_REQUESTS = Requests.of(struct.calcsize("P"))


class PpsState(NamedTuple):
    possible: list[str]
    """The edges that it can capture."""
    captures: dict[str, Capture]
    """Of the edges that it does capture."""


def read_pps(query: ReadPps) -> Capture:
    """The device is opened for each reading, so one that is unplugged or renumbered needs no care."""
    with _opened(query.device) as descriptor:
        version, mode, offsets = PARAMETERS.unpack(
            _ioctl(descriptor, _REQUESTS.get_parameters, PARAMETERS.size)
        )
        if not mode & EDGES[query.edge]:
            # The mode is the device's, so the edge that another program may be using stays on.
            _capture_also(descriptor, query, PARAMETERS.pack(version, mode | EDGES[query.edge], offsets))
        return _fetch(descriptor)[query.edge]


def inspect_pps(device: str) -> PpsState:
    """It changes nothing."""
    with _opened(device) as descriptor:
        mode = PARAMETERS.unpack(_ioctl(descriptor, _REQUESTS.get_parameters, PARAMETERS.size))[1]
        captures = {edge: capture for edge, capture in _fetch(descriptor).items() if mode & EDGES[edge]}
        return PpsState(_possible_edges(descriptor), captures)


def lacks_edge(device: str, edge: str) -> str:
    return (
        f"{device} cannot capture the {edge} edge; use the other, or have its driver invert the signal "
        "(assert_falling_edge for pps-gpio)"
    )


@contextmanager
def _opened(device: str) -> Iterator[int]:
    try:
        descriptor = os.open(device, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY | os.O_CLOEXEC)
        try:
            yield descriptor
        finally:
            os.close(descriptor)
    except OSError as error:
        cure = _CURES.get(error.errno or 0, "check that it is one of /dev/pps*, and see the kernel's log")
        raise QsyncdError(f"cannot read {device}: {describe(error)}; {cure}") from None


def _capture_also(descriptor: int, query: ReadPps, parameters: bytes) -> None:
    if query.edge not in _possible_edges(descriptor):
        raise QsyncdError(lacks_edge(query.device, query.edge))
    try:
        fcntl.ioctl(descriptor, _REQUESTS.set_parameters, parameters)
    except PermissionError:
        raise QsyncdError(
            f"{query.device} is not capturing the {query.edge} edge, and turning that on needs CAP_SYS_TIME; "
            "run this as root once"
        ) from None


def _possible_edges(descriptor: int) -> list[str]:
    (capabilities,) = struct.unpack("=i", _ioctl(descriptor, _REQUESTS.get_capabilities, 4))
    return [edge for edge, bit in EDGES.items() if capabilities & bit]


def _fetch(descriptor: int) -> dict[str, Capture]:
    asserts, clears, assert_s, assert_ns, clear_s, clear_ns = FETCHED.unpack(
        _ioctl(descriptor, _REQUESTS.fetch, FETCHED.size)
    )
    return {
        "assert": Capture(asserts, assert_s * SECOND_NS + assert_ns),
        "clear": Capture(clears, clear_s * SECOND_NS + clear_ns),
    }


def _ioctl(descriptor: int, request: int, size: int) -> bytes:
    return fcntl.ioctl(descriptor, request, bytes(size))
