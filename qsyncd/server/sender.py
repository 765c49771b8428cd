"""Sending a reply by itself, and learning from the kernel when it left."""

import socket
from contextlib import suppress

from qsyncd.measurement import SECOND_NS
from qsyncd.server.messages import BATCH, Messages
from qsyncd.server.responder import EVEN, MAX_REQUEST_BYTES, Reply, Responder
from qsyncd.server.timebase import Timebase
from qsyncd.transport.sockets import SO_TIMESTAMPING, TIMESPEC

_LONGEST_DEPARTURE = (1 << 32) // 100
"""10 ms. A kernel timestamp that is later than that may lie across a step of the clock."""
_ANCILLARY_BYTES = 256
"""Room for two timestamps, the packet information and an extended error."""


class Sender:
    def __init__(
        self, sock: socket.socket, messages: Messages, responder: Responder, timebase: Timebase
    ) -> None:
        self._sock, self.fd = sock, sock.fileno()
        self._messages, self._responder, self._timebase = messages, responder, timebase
        self._unstamped: dict[bytes, tuple[int, int, int, int]] = {}
        """Replies that await the kernel's timestamp, by their last bytes."""

    def send(self, slot: int, reply: Reply, *, idle: bool = False) -> None:
        timebase, timestamped = self._timebase, bool(reply.key)
        if not idle:
            datagram = reply.datagram(now := timebase.now())
            self._messages.send(self.fd, slot, datagram, timestamped=timestamped)
        # The kernel finds the route and makes the packet before the clock is read.
        elif self._messages.send(self.fd, slot, b"", socket.MSG_MORE, timestamped=timestamped):
            send = self._sock.send
            with suppress(OSError):
                reply.datagram(timebase.now())  # a rehearsal, which brings the code into the caches
                send(datagram := reply.datagram(now := timebase.now()))
        else:
            return
        if timestamped:
            self._responder.sent(reply, now, timebase.moment)
            self._unstamped[datagram[-8:]] = reply.key, now, timebase.moment.timestamp, timebase.system_ns
            if len(self._unstamped) > BATCH:
                del self._unstamped[next(iter(self._unstamped))]

    def collect_departures(self) -> None:
        """Empty the error queue, where the kernel returns each timestamped reply."""
        for _ in range(BATCH):
            try:
                data, ancillary, _, _ = self._sock.recvmsg(
                    2 * MAX_REQUEST_BYTES, _ANCILLARY_BYTES, socket.MSG_ERRQUEUE
                )
            except OSError:
                return
            stamps = [body for *kind, body in ancillary if kind == [socket.SOL_SOCKET, SO_TIMESTAMPING]]
            if stamps and (found := self._unstamped.pop(data[-8:], None)):
                (key, sent, timestamp, system_ns), (seconds, nanoseconds) = (
                    found,
                    TIMESPEC.unpack_from(stamps[0]),
                )
                elapsed_ns = seconds * SECOND_NS + nanoseconds - system_ns
                left = timestamp + int(elapsed_ns * self._timebase.per_system_ns)
                if 0 < left - sent < _LONGEST_DEPARTURE:
                    self._responder.departures.refine(key, left & EVEN)
