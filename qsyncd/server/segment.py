"""The shared memory through which the daemon gives its workers the time."""

import errno
import fcntl
import mmap
import os
import struct
import zlib
from typing import NamedTuple

from qsyncd.server.served_time import ServedTime

_RECORD = struct.Struct("=qqdB4sQIddbq" + "qdqq")
_CHECK_BYTES = 4
_SIZE = _RECORD.size + _CHECK_BYTES
_F_SEAL_FUTURE_WRITE = 0x10


class Publication(NamedTuple):
    """Its instants are on the host's CLOCK_MONOTONIC_RAW."""

    time: ServedTime
    expires_ns: int = 0
    """After this the daemon is taken for dead."""
    system_rate: float = 0.0
    """The rate of the system clock, on which the kernel timestamps packets."""
    steady_since_ns: int = 0
    """When that rate last changed by much."""
    asleep_ns: int = 0


def shared_memory(name: str, size: int) -> int:
    """The descriptor of zeroed memory whose size no worker can change under the daemon."""
    fd = os.memfd_create(name, os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
    os.ftruncate(fd, size)
    fcntl.fcntl(fd, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW)
    return fd


class SegmentWriter:
    def __init__(self) -> None:
        self.fd = shared_memory("qsyncd-time", _SIZE)
        self._memory = mmap.mmap(self.fd, _SIZE)
        try:
            fcntl.fcntl(self.fd, fcntl.F_ADD_SEALS, _F_SEAL_FUTURE_WRITE)
        except OSError as error:
            if error.errno != errno.EINVAL:  # the seal came with Linux 5.1
                raise

    def write(self, publication: Publication) -> None:
        record = _RECORD.pack(*publication.time, *publication[1:])
        self._memory[:] = record + zlib.crc32(record).to_bytes(_CHECK_BYTES)

    def close(self) -> None:
        self._memory.close()
        os.close(self.fd)


class SegmentReader:
    """A checksum shows a record that is half written. Unlike a sequence lock, it needs no memory barrier."""

    def __init__(self, fd: int) -> None:
        self._memory = mmap.mmap(fd, _SIZE, prot=mmap.PROT_READ)
        self._seen = b""
        self._latest = Publication(ServedTime(0, 0, 0.0))

    def read(self) -> Publication:
        """The latest whole record."""
        data = self._memory[:]
        if data != self._seen and zlib.crc32(data[:-_CHECK_BYTES]) == int.from_bytes(data[-_CHECK_BYTES:]):
            fields, count = _RECORD.unpack_from(data), len(ServedTime._fields)
            self._seen, self._latest = data, Publication(ServedTime(*fields[:count]), *fields[count:])
        return self._latest
