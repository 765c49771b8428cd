"""Buffers for `recvmmsg` and `sendmmsg`, which Python's socket module lacks, and numpy's views of them.

A reply reuses its request's slot: the sender's address, the data, and the packet information that makes
the reply leave from the address that was asked.
"""

import ctypes
import mmap
import socket
import struct
from ctypes import c_int, c_size_t, c_uint, c_void_p
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qsyncd.measurement import SECOND_NS
from qsyncd.server.access import MAPPED
from qsyncd.server.responder import MAX_REQUEST_BYTES
from qsyncd.sources.ntp.packet import HEADER_BYTES
from qsyncd.transport.sockets import SO_TIMESTAMPING, TIMESPEC, TX_SOFTWARE

BATCH = 256
"""numpy's fixed cost is then a small share, and the batch still takes under a millisecond."""

_NAME_AT, _CONTROL_AT, _DATA_AT = 0, 32, 192
_SLOT_BYTES = _DATA_AT + MAX_REQUEST_BYTES + 128
"""An odd number of cache lines, so that the slots do not compete for one set of the cache."""
_CMSG = struct.Struct("@Nii")
_STAMP_AT = _CONTROL_AT + socket.CMSG_LEN(0)
_INFO_CMSG_AT = _CONTROL_AT + socket.CMSG_SPACE(TIMESPEC.size) + socket.CMSG_SPACE(3 * TIMESPEC.size)
_INFO_AT = _INFO_CMSG_AT + socket.CMSG_LEN(0)
_MSGHDR = struct.Struct("@PIPNPNi")
_IOVEC = struct.Struct("@PN")
_SPARE_AT, _SPARE_VECTOR = BATCH * _SLOT_BYTES, 2 * BATCH * _IOVEC.size
"""Where a reply that is sent by itself goes, and its `struct iovec`."""


class _Msghdr(ctypes.Structure):
    _fields_ = (
        ("name", c_void_p),
        ("namelen", c_uint),
        ("iov", c_void_p),
        ("iovlen", c_size_t),
        ("control", c_void_p),
        ("controllen", c_size_t),
        ("flags", c_int),
    )


class _Mmsghdr(ctypes.Structure):
    _fields_ = (("header", _Msghdr), ("length", c_uint))


_SECOND_NS = np.array([SECOND_NS], np.int64)
_ENTRY_BYTES = ctypes.sizeof(_Mmsghdr)
_libc = ctypes.CDLL(None)
_recvmmsg, _sendmmsg, _sendmsg = _libc.recvmmsg, _libc.sendmmsg, _libc.sendmsg
_recvmmsg.argtypes = (c_int, c_void_p, c_uint, c_int, c_void_p)
_sendmmsg.argtypes = (c_int, c_void_p, c_uint, c_int)


class Messages:
    """For the sockets of one family, as `sockets.bind_ntp` makes them."""

    def __init__(self, family: socket.AddressFamily) -> None:
        self.ipv6 = ipv6 = family == socket.AF_INET6
        self._memory = mmap.mmap(-1, (BATCH + 1) * _SLOT_BYTES)
        self._base = ctypes.addressof(ctypes.c_char.from_buffer(self._memory))
        self._name_bytes = 28 if ipv6 else 16
        # in6_pktinfo has the address and then the interface. in_pktinfo has the interface, the local
        # address and the header's destination, which differ for a broadcast.
        self._info_bytes = socket.CMSG_SPACE(20 if ipv6 else 12)
        self._interface_at = _INFO_AT + (16 if ipv6 else 0)
        self._fields = struct.Struct("8x16s" if ipv6 else "4x4s"), struct.Struct("16s" if ipv6 else "4x4s4s")
        self._vectors = ctypes.create_string_buffer((2 * BATCH + 1) * _IOVEC.size)
        self._to_receive, self._to_send = self._entries(receiving=True), self._entries(receiving=False)
        self._received, self._sending = self._to_receive.copy(), self._to_send.copy()
        self._received_at, self._sending_at = self._received.ctypes.data, self._sending.ctypes.data
        self._received_bytes, self._to_receive_bytes = (
            a.data.cast("B") for a in (self._received, self._to_receive)
        )
        self._singles = [[self._single(slot, timestamped=t) for slot in range(BATCH)] for t in (False, True)]
        self._spare_bytes = -1
        self._sizes = np.ndarray(
            (BATCH,), c_size_t, memoryview(self._vectors), _IOVEC.size // 2, (2 * _IOVEC.size,)
        )
        self._count = 0
        stamp_me = _CMSG.pack(socket.CMSG_LEN(4), socket.SOL_SOCKET, SO_TIMESTAMPING) + struct.pack(
            "I", TX_SOFTWARE
        )
        for at in range(_INFO_CMSG_AT + self._info_bytes, BATCH * _SLOT_BYTES, _SLOT_BYTES):
            self._memory[at : at + len(stamp_me)] = stamp_me

        self.lengths = np.ndarray((BATCH,), c_uint, self._received, _Mmsghdr.length.offset, (_ENTRY_BYTES,))
        self._seconds = self._column(_STAMP_AT, ctypes.c_long)
        self._nanoseconds = self._column(_STAMP_AT + TIMESPEC.size // 2, ctypes.c_long)
        self.high = self._column(_NAME_AT + 8, ">u8")
        self.low = self._column(_NAME_AT + 16, ">u8") if ipv6 else self._column(_NAME_AT + 4, ">u4")
        """The sender's address. IPv4 has only this part."""
        self._interfaces = self._column(self._interface_at, c_int)
        self._local = self._column(_INFO_AT, "u1") if ipv6 else self._column(_INFO_AT + 4, "u4")
        self._destination = self._column(_INFO_AT + 8, "u4")

    def field(self, offset: int, dtype: DTypeLike) -> NDArray[Any]:
        """One field of each slot's datagram."""
        return self._column(_DATA_AT + offset, dtype)

    def receive(self, fd: int) -> int:
        """Fill as many slots as there are datagrams waiting."""
        used = self._count * _ENTRY_BYTES
        self._received_bytes[:used] = self._to_receive_bytes[:used]
        self._count = max(_recvmmsg(fd, self._received_at, BATCH, 0, None), 0)
        # A reply takes the best route, which may not be the one by which its request came.
        self._interfaces[: self._count] = 0
        return self._count

    def to_one_host(self, count: int) -> NDArray[np.bool_]:
        """Every server of a network would answer a broadcast or a multicast, which would amplify it."""
        unicast: NDArray[np.bool_] = (
            self._local[:count] != 0xFF if self.ipv6 else self._local[:count] == self._destination[:count]
        )
        return unicast

    def arrivals_ns(self, slots: slice) -> NDArray[np.int64]:
        arrivals: NDArray[np.int64] = self._seconds[slots] * _SECOND_NS + self._nanoseconds[slots]
        return arrivals

    def asked(self, slot: int) -> bytes | None:
        """The local address to which it came, or None if that is not this host's alone."""
        found = self._fields[1].unpack_from(self._memory, slot * _SLOT_BYTES + _INFO_AT)
        local: bytes = found[0]
        return local if (local[0] != 0xFF if self.ipv6 else local == found[1]) else None

    def arrived_ns(self, slot: int) -> int:
        seconds, nanoseconds = TIMESPEC.unpack_from(self._memory, slot * _SLOT_BYTES + _STAMP_AT)
        return int(seconds * SECOND_NS + nanoseconds)

    def sender(self, slot: int) -> int:
        address = int.from_bytes(self._fields[0].unpack_from(self._memory, slot * _SLOT_BYTES)[0])
        return address if self.ipv6 else address | MAPPED

    def data(self, slot: int) -> bytes:
        at = slot * _SLOT_BYTES + _DATA_AT
        return self._memory[at : at + self.lengths.item(slot)]

    def send(self, fd: int, slot: int, data: bytes, flags: int = 0, *, timestamped: bool = False) -> bool:
        """Reply to one slot's sender, and return whether the kernel took the data."""
        if (size := len(data)) != self._spare_bytes:
            self._spare_bytes = size
            _IOVEC.pack_into(self._vectors, _SPARE_VECTOR, self._base + _SPARE_AT, size)
        self._memory[_SPARE_AT : _SPARE_AT + size] = data
        return bool(_sendmsg(fd, self._singles[timestamped][slot], flags) >= 0)

    def queue(self, slots: NDArray[np.intp], size: int) -> None:
        """Line up the replies of this size that are in these slots, for `send_queued`."""
        self._sizes[slots] = size
        self._to_send.take(slots, 0, self._sending[: len(slots)], "clip")

    def send_queued(self, fd: int, start: int, end: int) -> None:
        """A reply that the kernel refuses is left out."""
        while start < end:
            start += max(_sendmmsg(fd, self._sending_at + start * _ENTRY_BYTES, end - start, 0), 1)

    def _column(self, offset: int, dtype: DTypeLike) -> NDArray[Any]:
        return np.ndarray((BATCH,), dtype, self._memory, offset, (_SLOT_BYTES,))

    def _single(self, slot: int, *, timestamped: bool) -> bytes:
        """The `struct msghdr` that sends the spare data to a slot's sender."""
        at, vector_at = self._base + slot * _SLOT_BYTES, ctypes.addressof(self._vectors) + _SPARE_VECTOR
        control = at + _INFO_CMSG_AT, self._info_bytes + timestamped * socket.CMSG_SPACE(4)
        return _MSGHDR.pack(at, self._name_bytes, vector_at, 1, *control, 0).ljust(
            ctypes.sizeof(_Msghdr), b"\0"
        )

    def _entries(self, *, receiving: bool) -> NDArray[np.uint8]:
        """A `struct mmsghdr` for each slot."""
        entries = np.zeros((BATCH, _ENTRY_BYTES), np.uint8)
        for slot in range(BATCH):
            at, vector = self._base + slot * _SLOT_BYTES, (2 * slot + receiving) * _IOVEC.size
            # A longer datagram is cut to a length that is too long for a request.
            size = MAX_REQUEST_BYTES + 1 if receiving else HEADER_BYTES
            _IOVEC.pack_into(self._vectors, vector, at + _DATA_AT, size)
            start = _CONTROL_AT if receiving else _INFO_CMSG_AT
            control = at + start, _INFO_CMSG_AT + self._info_bytes - start
            vector_at = ctypes.addressof(self._vectors) + vector
            _MSGHDR.pack_into(entries[slot].data, 0, at, self._name_bytes, vector_at, 1, *control, 0)
        return entries
