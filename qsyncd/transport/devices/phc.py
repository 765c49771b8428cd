"""Reading a PTP hardware clock with the ioctls of <linux/ptp_clock.h>. The device is never written."""

import ctypes
import errno
import fcntl
import os
import platform
import stat
import struct
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, cast

from qsyncd.clock.host import HostClock, raw_and_system, raw_ns
from qsyncd.clock.protocol import Setting
from qsyncd.clock.timex import adjtimex
from qsyncd.errors import QsyncdError, describe
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.devices import Method, PhcReading, ReadPhc
from qsyncd.transport.interface import interface_ioctl

MAX_SAMPLES = 25
"""PTP_MAX_SAMPLES, which sets the size of the ioctls' structures."""
TIME = struct.Struct("=qI4x")
PREFIX = struct.Struct("=Ii8x")
"""The number of samples and, from Linux 6.12, which system clock to read."""

SIOCETHTOOL, ETHTOOL_GET_TS_INFO = 0x8946, 0x41
TS_INFO = struct.Struct("=IIiI12xI12x")
"""`struct ethtool_ts_info`."""

# These architectures give the direction of an ioctl three bits, and write and read other values.
_WRITE = 4 << 29 if platform.machine().startswith(("ppc", "mips", "sparc", "alpha")) else 1 << 30
_BOTH_WAYS = 3 << 30
_SHAPES = {
    Method.PRECISE: (_BOTH_WAYS, 8, 3 * TIME.size + 16),
    Method.EXTENDED: (_BOTH_WAYS, 9, PREFIX.size + 3 * MAX_SAMPLES * TIME.size),
    Method.BASIC: (_WRITE, 5, PREFIX.size + (2 * MAX_SAMPLES + 1) * TIME.size),
}
IOCTLS = {
    method: (direction | size << 16 | ord("=") << 8 | number, size)
    for method, (direction, number, size) in _SHAPES.items()
}
"""The request, and the size of its structure."""
_LONGEST_IOCTL_NS = 16 * SECOND_NS
"""Longer than any stall, and far less than CLOCK_REALTIME is from the raw clock."""
_UNSEEN_STEP_NS = 100_000
"""A slow clock source can put a conversion off by nearly this much, so only more is taken for a step."""

_CURES = {
    errno.ENOENT: "check `ls /dev/ptp*`, and load the driver (ptp_kvm in a KVM guest)",
    errno.EACCES: "run `sudo qsyncd install` again, or give the daemon's user read access",
    errno.EPERM: "run `sudo qsyncd install` again, or allow the device (DeviceAllow= in the unit)",
    errno.ENOTTY: "it is not a PTP clock, so name one of /dev/ptp*",
    errno.EBUSY: "stop other programs that read it, or raise poll",
}
_PASSING_ERRORS = (errno.EBUSY, errno.EAGAIN, errno.EINTR)
"""These do not mean that the device lacks an ioctl, so they are no reason to settle for a worse one."""

Bracket = tuple[int, int, int]
"""A system time, the device's time, and a system time again."""


class Comparison(NamedTuple):
    brackets: list[Bracket]
    """On the raw clock, the oldest first."""
    slack_ns: int = 0
    """How far all of them may be off together, if the kernel gave them in CLOCK_REALTIME."""


class OpenClock:
    """A device that is kept open. After a failure it is opened again, as it may have been replaced."""

    def __init__(self, path: str, clock: HostClock, method: Method | None = None) -> None:
        self.method = method
        """The best that it has, once it has been read."""
        self._path, self._clock = path, clock
        self._descriptor: int | None = None

    def compare(self, samples: int) -> Comparison:
        try:
            if self._descriptor is None:
                self._descriptor = _open(self._path)
            self.method, (brackets, slack_ns) = _compare(self._descriptor, self.method, samples)
        except OSError as error:
            self.close()
            cure = _CURES.get(error.errno or 0, "see the kernel's log, and check that its interface is up")
            raise QsyncdError(f"cannot read {self._path}: {describe(error)}; {cure}") from None
        own = self._clock.from_host_raw
        return Comparison([(own(before), device, own(after)) for before, device, after in brackets], slack_ns)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = self.method = None


def read_phc(query: ReadPhc, clock: HostClock) -> PhcReading:
    """The sample that was held up least. The device is opened each time, as it may have been renumbered."""
    path = query.device if query.device.startswith("/") else _device_of(query.device)
    with closing(OpenClock(path, clock, query.method)) as device:
        bracket = min(device.compare(query.samples).brackets, key=lambda bracket: bracket[2] - bracket[0])
        return PhcReading(*bracket, cast(Method, device.method), path)


def pointer_ioctl(interface: str, request: int, structure: bytes) -> bytes:
    """Run an ioctl whose `struct ifreq` points to a structure, and return that as the kernel left it."""
    buffer = ctypes.create_string_buffer(structure, len(structure))
    interface_ioctl(interface, request, struct.pack("@P", ctypes.addressof(buffer)))
    return buffer.raw


def timestamping_info(interface: str) -> tuple[int, ...]:
    """As in `ethtool -T`: the flags, the clock's index or -1, and masks of transmit types and filters."""
    request = TS_INFO.pack(ETHTOOL_GET_TS_INFO, 0, -1, 0, 0)
    return TS_INFO.unpack(pointer_ioctl(interface, SIOCETHTOOL, request))[1:]


def _device_of(interface: str) -> str:
    try:
        index = timestamping_info(interface)[1]
    except OSError as error:
        raise QsyncdError(
            f"cannot ask {interface} for its clock: {describe(error)}; name /dev/ptpN"
        ) from None
    if index < 0:
        raise QsyncdError(
            f'{interface} has no PTP hardware clock; check `ethtool -T {interface}`, or use kind = "ptp"'
        )
    return f"/dev/ptp{index}"


def _open(path: str) -> int:
    if not stat.S_ISCHR(Path(path).stat().st_mode):
        raise OSError(errno.ENOTTY, "not a device")
    return os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY | os.O_CLOEXEC)


def _compare(descriptor: int, known: Method | None, samples: int) -> tuple[Method, Comparison]:
    *better, last = [known] if known else list(Method)
    for method in better:
        try:
            return method, _compare_by(descriptor, method, samples)
        except OSError as error:
            if error.errno in _PASSING_ERRORS:
                raise
    return last, _compare_by(descriptor, last, samples)


def _compare_by(descriptor: int, method: Method, samples: int) -> Comparison:
    if method is Method.PRECISE:
        device_ns, _, at_ns = _times(_ioctl(descriptor, method, b""), 0, 3)
        return Comparison([(at_ns, device_ns, at_ns)])
    asked_ns = raw_ns()
    if method is Method.EXTENDED:
        try:
            brackets = _brackets(descriptor, method, samples, time.CLOCK_MONOTONIC_RAW)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        else:
            # ptp_vmclock has answered in CLOCK_REALTIME whichever clock was asked for.
            in_raw = abs(brackets[-1][0] - asked_ns) < _LONGEST_IOCTL_NS
            return Comparison(brackets) if in_raw else _from_realtime(brackets, asked_ns)
    return _from_realtime(_brackets(descriptor, method, samples, time.CLOCK_REALTIME), asked_ns)


def _from_realtime(brackets: list[Bracket], asked_ns: int) -> Comparison:
    """One pair of readings converts all, since the error of a second could be more than their distance."""
    now_raw_ns, system_ns, slack_ns = raw_and_system()
    timex = adjtimex()
    speed = 1 + Setting(timex.tick, timex.freq).rate

    def converted(instant_ns: int) -> int:
        return now_raw_ns - round((system_ns - instant_ns) / speed)

    if not asked_ns - _UNSEEN_STEP_NS <= converted(brackets[-1][2]) <= now_raw_ns + _UNSEEN_STEP_NS:
        raise OSError(errno.EAGAIN, "the system clock was stepped meanwhile")
    return Comparison(
        [(converted(start), device, converted(end)) for start, device, end in brackets], slack_ns
    )


def _brackets(descriptor: int, method: Method, samples: int, clock_id: int) -> list[Bracket]:
    stride = 3 if method is Method.EXTENDED else 2
    answer = _ioctl(descriptor, method, PREFIX.pack(samples, clock_id))
    times = _times(answer, PREFIX.size, stride * samples + 1)
    brackets = [(times[n], times[n + 1], times[n + 2]) for n in range(0, stride * samples, stride)]
    if orderly := [bracket for bracket in brackets if 0 < bracket[0] <= bracket[2]]:
        return orderly
    raise OSError(errno.EIO, "the driver gave no system times")


def _ioctl(descriptor: int, method: Method, prefix: bytes) -> bytearray:
    request, size = IOCTLS[method]
    buffer = bytearray(prefix.ljust(size, b"\0"))
    fcntl.ioctl(descriptor, request, buffer)
    return buffer


def _times(buffer: bytearray, start: int, count: int) -> list[int]:
    timestamps = TIME.iter_unpack(buffer[start : start + count * TIME.size])
    return [seconds * SECOND_NS + nanoseconds for seconds, nanoseconds in timestamps]
