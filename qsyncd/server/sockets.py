"""The server's sockets. The daemon binds them and keeps them, so that they outlast a worker."""

import ctypes
import errno
import socket
import struct
from contextlib import ExitStack

from qsyncd.address import Address
from qsyncd.errors import describe
from qsyncd.transport.sockets import (
    RX_SOFTWARE,
    SO_TIMESTAMPING,
    SOFTWARE,
    closed_on_error,
    family_of,
    socket_address,
)

_SO_TIMESTAMPNS, _SO_ATTACH_REUSEPORT_CBPF, _SO_MEMINFO = 35, 51, 55
_IP_PKTINFO, _IP_FREEBIND = 8, 15
_MEMINFO = struct.Struct("9I")
"""Its last number is of the datagrams that were dropped."""
_BUFFER_BYTES = 1 << 20
"""A few thousand requests, or 10 ms of a flood. net.core.rmem_max may allow less."""
_BACKLOG = 1024
"""After a change of cookie keys, all clients come within one poll."""

# Classic BPF, from linux/filter.h.
_INSTRUCTION = struct.Struct("@HBBI")
_LOAD, _COPY_TO_X, _XOR_X, _MULTIPLY, _SHIFT_RIGHT, _MODULO, _RETURN = (
    0x20,
    0x07,
    0xAC,
    0x24,
    0x74,
    0x94,
    0x16,
)
_NETWORK_HEADER = (1 << 32) - 0x10_0000
_GOLDEN_RATIO = 0x9E37_79B1


def _new(address: Address, kind: socket.SocketKind) -> socket.socket:
    with closed_on_error(socket.socket(family_of(address.host), kind)) as sock:
        sock.setblocking(False)
        # At boot, the address may not be on its interface yet.
        sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    return sock


def bind_ntp(address: Address, workers: int, *, shared: bool = False) -> list[socket.socket]:
    """A socket for each worker. If `shared`, this daemon's own sources may send from the port too."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(_new(address, socket.SOCK_DGRAM)) for _ in range(workers)]
        for number, sock in enumerate(sockets):
            # With the first option no datagram lacks the second's message, so each has the same layout.
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPING, RX_SOFTWARE | SOFTWARE)
            if sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            else:
                sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
            # The first offers to share only once it is bound, so that it fails if another server is there.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, number > 0)
            sock.bind(socket_address(address))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, workers > 1)
        for sock in sockets:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        if workers > 1:
            _steer_by_address(sockets[0], workers)
        stack.pop_all()
    return sockets


def _steer_by_address(sock: socket.socket, workers: int) -> None:
    """The kernel would also go by the port. But a client changes that, and its state is with one worker."""
    first, *rest = (8, 12, 16, 20) if sock.family == socket.AF_INET6 else (12,)
    program = [(_LOAD, _NETWORK_HEADER + first)]
    for offset in rest:
        program += [(_COPY_TO_X, 0), (_LOAD, _NETWORK_HEADER + offset), (_XOR_X, 0)]
    program += [(_MULTIPLY, _GOLDEN_RATIO), (_SHIFT_RIGHT, 16), (_MODULO, workers), (_RETURN, 0)]
    code = ctypes.create_string_buffer(b"".join(_INSTRUCTION.pack(op, 0, 0, k) for op, k in program))
    description = struct.pack("@HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_REUSEPORT_CBPF, description)


def listen_for_key_exchange(address: Address) -> socket.socket:
    with closed_on_error(_new(address, socket.SOCK_STREAM)) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.bind(socket_address(address))
        sock.listen(_BACKLOG)
    return sock


def overflows(sock: socket.socket) -> int:
    """How many datagrams the kernel has dropped, mostly as the queue was full."""
    dropped: int = _MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1]
    return dropped


def explain_bind_error(error: OSError, address: Address, key: str) -> str:
    cure = {
        errno.EADDRINUSE: "stop the program that holds that port",
        errno.EACCES: "give the daemon CAP_NET_BIND_SERVICE, as `sudo qsyncd install` does",
    }.get(error.errno or 0, "check the address")
    return f"cannot serve on {address}: {describe(error)}; {cure}, or change {key}"
