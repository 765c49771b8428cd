"""What opening any kind of socket needs."""

import errno
import os
import socket
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qsyncd.address import Address
from qsyncd.errors import QsyncdError

SO_TIMESTAMPING = 37
TX_SOFTWARE, RX_SOFTWARE, SOFTWARE, OPT_TSONLY = 1 << 1, 1 << 3, 1 << 4, 1 << 11
TIMESPEC = struct.Struct("@ll")


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def socket_address(address: Address) -> tuple[str, int] | tuple[str, int, int, int]:
    """What `connect` takes for a numeric address, which may have an IPv6 zone."""
    host, _, zone = address.host.partition("%")
    if not zone:
        return host, address.port
    return host, address.port, 0, int(zone) if zone.isdigit() else socket.if_nametoindex(zone)


@contextmanager
def closed_on_error(sock: socket.socket) -> Iterator[socket.socket]:
    try:
        yield sock
    except BaseException:
        sock.close()
        raise


def remove_stale_socket(path: Path, other_cure: str) -> None:
    """Remove a Unix socket that a killed program left, and nothing else."""
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise QsyncdError(f"{path} exists and is not a socket; move it away, or {other_cure}")
    # A live stream socket answers this with EPROTOTYPE, and so its owner sees no caller.
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        result = probe.connect_ex(bytes(path))
    if result in (0, errno.EPROTOTYPE, errno.EPERM):
        raise QsyncdError(f"another program is listening on {path}; stop it, or {other_cure}")
    if result == errno.EACCES:
        raise QsyncdError(
            f"{path} belongs to another program, such as chronyd; stop that and remove it, or {other_cure}"
        )
    if result != errno.ECONNREFUSED:
        raise OSError(result, os.strerror(result))
    path.unlink()
