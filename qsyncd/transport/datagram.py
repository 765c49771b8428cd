"""Datagram sockets with the kernel's send and receive timestamps, where it gives them."""

import socket
from collections.abc import Iterator
from contextlib import suppress

from qsyncd.address import Address
from qsyncd.clock.host import HostClock
from qsyncd.errors import QsyncdError, describe
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Event, Failed, Received, Transmitted, UdpPeer
from qsyncd.transport.sockets import (
    OPT_TSONLY,
    RX_SOFTWARE,
    SO_TIMESTAMPING,
    SOFTWARE,
    TIMESPEC,
    TX_SOFTWARE,
    closed_on_error,
    family_of,
    socket_address,
)

MAX_DATAGRAM_BYTES = 4096  # more than any NTP, NTS or PTP message

_ANCILLARY_BYTES = 512  # room for a timestamp and an extended error
_TIMESTAMPS_AT_ONCE = 8  # bounds the work of one turn of the loop

Ancillary = list[tuple[int, int, bytes]]


def request_timestamps(sock: socket.socket, more_flags: int = 0) -> None:
    """Ask for software timestamps. Without them, the time at which the daemon sees a packet serves."""
    with suppress(OSError):
        sock.setsockopt(
            socket.SOL_SOCKET, SO_TIMESTAMPING, TX_SOFTWARE | RX_SOFTWARE | SOFTWARE | OPT_TSONLY | more_flags
        )


def open_udp(endpoint: UdpPeer) -> socket.socket:
    """Connecting has the kernel drop datagrams from anyone else, and pick a random port if none is bound."""
    with closed_on_error(socket.socket(family_of(endpoint.address.host), socket.SOCK_DGRAM)) as sock:
        request_timestamps(sock)
        if endpoint.source_port:
            _share_port(sock, endpoint.source_port)
        sock.connect(socket_address(endpoint.address))
    return sock


def _share_port(sock: socket.socket, port: int) -> None:
    """The kernel gives a datagram to the socket that is connected to its sender, so many can share a port."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        sock.bind(("", port))
    except OSError as error:
        cure = (
            "give the daemon CAP_NET_BIND_SERVICE, as `qsyncd install` does"
            if isinstance(error, PermissionError)
            else "stop the program that holds that port"
        )
        raise QsyncdError(f"cannot use source_port {port}: {describe(error)}; {cure}") from None


class Link:
    """One open channel of a source."""

    def __init__(self, channel: str, sock: socket.socket, clock: HostClock) -> None:
        sock.setblocking(False)
        self.sock = sock
        self.patience_s = 0.0
        """While the card's timestamp of the latest send is awaited, how long to wait before `give_up`."""
        self._channel = channel
        self._clock = clock
        self._sent_ns = 0

    def send(self, data: bytes, to: Address | None) -> Event:
        self._sent_ns = self._clock.read().raw_ns
        try:
            if to is None:
                self.sock.sendmsg([data])
            else:
                self.sock.sendmsg([data], [], 0, tuple(to))
        except OSError as error:
            return Failed.of(self._channel, error)
        return Transmitted(self._channel, self._sent_ns, kernel_timestamp=False)

    def transmit_timestamps(self) -> Iterator[Event]:
        for ancillary in self._error_queue():
            raw_ns = self._timestamp(ancillary)
            if raw_ns is not None and raw_ns >= self._sent_ns:
                yield Transmitted(self._channel, raw_ns)

    def _error_queue(self) -> Iterator[Ancillary]:
        """Empty it, as it would otherwise keep poll() from sleeping."""
        for _ in range(_TIMESTAMPS_AT_ONCE if self.sock.family != socket.AF_UNIX else 0):
            try:
                yield self.sock.recvmsg(MAX_DATAGRAM_BYTES, _ANCILLARY_BYTES, socket.MSG_ERRQUEUE)[1]
            except OSError:
                return

    def receive(self) -> Event | None:
        """One datagram. A longer one is cut to an odd length, which no protocol here accepts."""
        try:
            data, ancillary, _, sender = self.sock.recvmsg(MAX_DATAGRAM_BYTES + 1, _ANCILLARY_BYTES)
        except BlockingIOError:
            return None
        except OSError as error:
            return Failed.of(self._channel, error)
        return self._received(data, ancillary, sender)

    def _received(self, data: bytes, ancillary: Ancillary, sender: object) -> Received:
        raw_ns = self._timestamp(ancillary)
        return Received(
            self._channel,
            data,
            self._clock.read().raw_ns if raw_ns is None else raw_ns,
            Address(*sender[:2]) if isinstance(sender, tuple) else None,
            raw_ns is not None,
        )

    def _timestamp(self, ancillary: Ancillary) -> int | None:
        for level, kind, data in ancillary:
            if (level, kind) == (socket.SOL_SOCKET, SO_TIMESTAMPING) and len(data) >= TIMESPEC.size:
                seconds, nanoseconds = TIMESPEC.unpack_from(data)
                return self._clock.raw_of(seconds * SECOND_NS + nanoseconds) if seconds else None
        return None
