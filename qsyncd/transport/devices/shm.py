"""The System V shared memory of ntpd's driver 28: reading a segment, and letting the service read it."""

import ctypes
import errno
import os
import stat
import struct
from typing import NamedTuple

from qsyncd.errors import QsyncdError, describe
from qsyncd.sources.devices import ReadShm
from qsyncd.sources.shm import SEGMENT_BYTES, SMALLEST_SEGMENT_BYTES

FIRST_KEY = int.from_bytes(b"NTP0")
IPC_CREAT, IPC_SET, IPC_STAT, SHM_RDONLY = 0o1000, 1, 2, 0o10000
PERMISSIONS = struct.Struct("=iIIIII")
"""The start of struct shmid_ds, which is all that architectures agree on."""
STATUS_BYTES = 256
"""Room for the whole of it."""

_FAILED = ctypes.c_void_p(-1).value
_CURES = {
    errno.ENOENT: "start gpsd as root, or whichever program writes it",
    errno.EACCES: "restart the service, or run `sudo qsyncd share-shm`",
    errno.EINVAL: "it is too small to be ntpd's, so remove it with `ipcrm` and restart its writer",
}

_libc = ctypes.CDLL(None, use_errno=True)
_libc.shmget.argtypes = (ctypes.c_int, ctypes.c_size_t, ctypes.c_int)
_libc.shmat.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
_libc.shmat.restype = ctypes.c_void_p
_libc.shmdt.argtypes = (ctypes.c_void_p,)


class Permissions(NamedTuple):
    key: int
    uid: int
    gid: int
    creator_uid: int
    creator_gid: int
    mode: int


def read_shm(query: ReadShm) -> tuple[bytes, bytes]:
    """It is attached for each reading, so a segment that is made later, or made anew, needs no care."""
    try:
        segment = _checked(_libc.shmget(FIRST_KEY + query.unit, SMALLEST_SEGMENT_BYTES, 0))
        if not query.any_writer:
            _check_writers(query.unit, _permissions(segment))
        if (address := _libc.shmat(segment, None, SHM_RDONLY)) == _FAILED:
            _checked(-1)
    except OSError as error:
        cause = "there is none" if error.errno == errno.ENOENT else describe(error)
        cure = _CURES.get(error.errno or 0, "run `sudo qsyncd install` again")
        raise QsyncdError(f"cannot read {_named(query.unit)}: {cause}; {cure}") from None
    try:
        # A whole page is mapped, however small the segment.
        return ctypes.string_at(address, SEGMENT_BYTES), ctypes.string_at(address, SEGMENT_BYTES)
    finally:
        _libc.shmdt(address)


def share_shm(unit: int, gid: int, *, any_writer: bool) -> Permissions:
    """Make the segment if it is missing, so that no other user can, and let this group read it."""
    key = FIRST_KEY + unit
    try:
        if (segment := _libc.shmget(key, SMALLEST_SEGMENT_BYTES, 0)) == -1:
            segment = _checked(_libc.shmget(key, SEGMENT_BYTES, IPC_CREAT | (0o666 if any_writer else 0o600)))
        wanted = found = _permissions(segment)
        if not any_writer:
            if found.mode & stat.S_IWOTH:  # as gpsd leaves units from 2 on
                wanted = found._replace(mode=found.mode & ~(stat.S_IRWXG | stat.S_IRWXO))
            _check_writers(unit, wanted)
        if not wanted.mode & stat.S_IROTH:
            if wanted.mode & stat.S_IRWXG and wanted.gid != gid:
                raise QsyncdError(
                    f"{_named(unit)} is shared with the group {wanted.gid}; add the daemon's user to it"
                )
            wanted = wanted._replace(gid=gid, mode=wanted.mode | stat.S_IRGRP)
        if wanted != found:
            status = ctypes.create_string_buffer(PERMISSIONS.pack(*wanted), STATUS_BYTES)
            _checked(_libc.shmctl(segment, IPC_SET, status))
    except OSError as error:
        cure = _CURES[errno.EINVAL] if error.errno == errno.EINVAL else "run this as root"
        raise QsyncdError(f"cannot share {_named(unit)}: {describe(error)}; {cure}") from None
    return wanted


def _named(unit: int) -> str:
    return f"shared memory unit {unit} (key {FIRST_KEY + unit:#x})"


def _check_writers(unit: int, permissions: Permissions) -> None:
    """Whoever can write it sets the time. Its creator keeps that right, whoever owns it later."""
    if permissions.creator_uid not in (0, os.geteuid()):
        raise QsyncdError(
            f"{_named(unit)} was made by the user {permissions.creator_uid}; "
            "remove it with `ipcrm` and run its writer as root, or set any_writer = true"
        )
    if permissions.mode & stat.S_IWOTH:
        raise QsyncdError(
            f"any user can write {_named(unit)}; run `sudo qsyncd share-shm`, or set any_writer = true"
        )


def _permissions(segment: int) -> Permissions:
    status = ctypes.create_string_buffer(STATUS_BYTES)
    _checked(_libc.shmctl(segment, IPC_STAT, status))
    found = Permissions(*PERMISSIONS.unpack_from(status))
    return found._replace(mode=found.mode & 0o777)


def _checked(result: int) -> int:
    if result == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
