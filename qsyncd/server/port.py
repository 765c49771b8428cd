"""Serving one UDP socket: a few requests one by one, and many as a batch."""

import socket
import struct
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qsyncd.measurement import SECOND_NS
from qsyncd.server import counters
from qsyncd.server.access import MAPPED
from qsyncd.server.admission import Admission, Indices, Words
from qsyncd.server.messages import BATCH, Messages
from qsyncd.server.responder import EVEN, IS_REQUEST, MAX_REQUEST_BYTES, VERSION_BITS, Reply, Responder
from qsyncd.server.timebase import Timebase
from qsyncd.sources.ntp.packet import HEADER_BYTES, SERVER
from qsyncd.transport.sockets import SO_TIMESTAMPING, TIMESPEC

LEAST_BATCH = 12
"""numpy's fixed cost equals that of about this many requests taken one by one."""

_IDLE_NS = 1_000_000
"""After such a pause the caches may be cold, and there is time to spare."""
_SENT_TOGETHER = 32
"""These share a transmit timestamp, so the last leaves about 0.2 ms after it."""
_LONGEST_DEPARTURE = (1 << 32) // 100
"""10 ms. A kernel timestamp that is later than that may lie across a step of the clock."""
_ANCILLARY_BYTES = 256
"""Room for two timestamps, the packet information and an extended error."""
_FIRST_WORD = struct.Struct("!BBbbI")
_SECOND_WORD = struct.Struct("!I4sQ")
_IS_REQUEST = np.array(IS_REQUEST)
_IS_LENGTH = np.array([HEADER_BYTES <= size <= MAX_REQUEST_BYTES for size in range(MAX_REQUEST_BYTES + 2)])
_ECHOED = np.frombuffer(_FIRST_WORD.pack(VERSION_BITS, 0, -1, 0, 0), np.uint64)
"""The bits of the header's first word that a reply takes from its request: the version and the poll."""
_MAPPED, _ONE = np.array(MAPPED, np.uint64), np.array(1, np.uint64)


class Port:
    def __init__(
        self,
        sock: socket.socket,
        messages: Messages,
        responder: Responder,
        timebase: Timebase,
        on_asked: Callable[[bytes], None],
    ) -> None:
        self._sock, self._fd = sock, sock.fileno()
        self._messages, self._responder, self._timebase = messages, responder, timebase
        self._on_asked = on_asked
        self._served_ns = 0
        self._counts = responder.table.words
        self._unstamped: dict[bytes, tuple[int, int, int, int]] = {}
        """Replies that await the kernel's timestamp, by their last bytes."""
        self._first_bytes, self._origin_ends = messages.header(0, "u1"), messages.header(31, "u1")
        self._first_words, self._middles = messages.header(0, "u8"), messages.header(8, "S16")
        self._origins, self._receives, self._transmits = (messages.header(at, ">u8") for at in (24, 32, 40))

    def serve(self, admission: Admission) -> int:
        """Answer the requests that are waiting, up to a batch, and return how many there were."""
        if count := self._messages.receive(self._fd):
            self._timebase.read(self._messages.arrived_ns(0))
            if count < LEAST_BATCH:
                self._serve_each(count)
            else:
                self._serve_batch(count, admission)
            self._served_ns = self._timebase.raw_ns
        return count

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

    def _serve_each(self, count: int) -> None:
        messages, timebase = self._messages, self._timebase
        idle = count == 1 and timebase.raw_ns - self._served_ns > _IDLE_NS
        for slot in range(count):
            if (asked := messages.asked(slot)) is None:
                self._counts[counters.DENIED] += 1
                continue
            receive = timebase.arrival(messages.arrived_ns(slot))
            request, address = messages.data(slot), messages.sender(slot)
            if reply := self._responder.respond(request, address, receive, timebase.moment, timebase.raw_ns):
                self._send(slot, reply, idle=idle)
                self._on_asked(asked)

    def _send(self, slot: int, reply: Reply, *, idle: bool = False) -> None:
        timebase, timestamped = self._timebase, bool(reply.key)
        if not idle:
            datagram = reply.datagram(now := timebase.now())
            self._messages.send(self._fd, slot, datagram, timestamped=timestamped)
        # The kernel finds the route and makes the packet before the clock is read.
        elif self._messages.send(self._fd, slot, b"", socket.MSG_MORE, timestamped=timestamped):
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

    def _serve_batch(self, count: int, admission: Admission) -> None:
        messages, responder = self._messages, self._responder
        slots, kissed = self._admit(count, admission)
        receives = self._receive_timestamps(count)
        special = (messages.lengths[:count] != HEADER_BYTES) | (self._origin_ends[:count] & 1).view(np.bool_)
        if responder.requires_authentication:
            others, plain = slots, slots[:0]
        elif np.count_nonzero(special):
            special = special.take(slots)
            others, plain = slots[special], slots[~special]
        else:
            others, plain = slots[:0], slots
        if len(plain):
            self._answer_plain(plain, receives)
        for start in range(0, len(others), _SENT_TOGETHER):
            self._answer_others(others[start : start + _SENT_TOGETHER].tolist(), receives)
        for slot in kissed:
            if reply := responder.slow_down(messages.data(slot)):
                self._send(slot, reply)
        if len(slots) and (asked := messages.asked(slots.item(0))):
            self._on_asked(asked)

    def _admit(self, count: int, admission: Admission) -> tuple[Indices, list[int]]:
        """The slots to answer, and those to send RATE."""
        messages, counts = self._messages, self._counts
        high = messages.high[:count].astype(np.uint64) if messages.ipv6 else None
        low = messages.low[:count].astype(np.uint64) if messages.ipv6 else messages.low[:count] | _MAPPED
        allowed = admission.allowed(high, low) & messages.to_one_host(count)
        good = (
            _IS_REQUEST.take(self._first_bytes[:count]) & _IS_LENGTH.take(messages.lengths[:count]) & allowed
        )
        slots = good.nonzero()[0]
        if len(slots) < count:
            allowed_count = int(np.count_nonzero(allowed))
            counts[counters.DENIED] += count - allowed_count
            counts[counters.MALFORMED] += allowed_count - len(slots)
            if not len(slots):
                return slots, []
            high, low = None if high is None else high.take(slots), low.take(slots)
        served, kissed = admission.admit(high, low, self._timebase.raw_ns)
        if len(served) == len(slots):
            return slots, []
        counts[counters.RATE_LIMITED] += len(slots) - len(served)
        return slots.take(served), slots.take(kissed).tolist()

    def _receive_timestamps(self, count: int) -> Words:
        """As `Timebase.arrival` does."""
        timebase = self._timebase
        ages_ns = timebase.system_ns - self._messages.arrivals_ns(slice(count))
        ages_ns[ages_ns.view(np.uint64) > max(timebase.max_age_ns, 0)] = 0
        ages = (ages_ns * timebase.per_system_ns).astype(np.uint64)
        return np.array(timebase.moment.timestamp, np.uint64) - ages | _ONE

    def _answer_others(self, slots: list[int], receives: Words) -> None:
        """Each is worked out by itself, but they leave together unless the kernel must timestamp them."""
        messages, answer, timebase = self._messages, self._responder.answer, self._timebase
        places, replies = [], []
        for slot in slots:
            reply = answer(messages.data(slot), messages.sender(slot), receives.item(slot), timebase.moment)
            if reply and reply.key:
                self._send(slot, reply)
            elif reply:
                places.append(slot)
                replies.append(reply)
        if replies:
            now = timebase.now()
            messages.send_together(self._fd, places, [reply.datagram(now) for reply in replies])

    def _answer_plain(self, slots: Indices, receives: Words) -> None:
        """As `Responder.answer` does for a bare header in basic mode, turning each request into its reply."""
        messages, timebase, count = self._messages, self._timebase, len(receives)
        _, leap, stratum, delay, dispersion, reference_id, reference = timebase.moment
        self._counts[counters.SERVED] += len(slots)
        each: Indices | slice = slice(count) if len(slots) == count else slots
        first = _FIRST_WORD.pack(leap << 6 | SERVER, stratum, 0, self._responder.precision, delay)
        self._first_words[each] = self._first_words[each] & _ECHOED | np.frombuffer(first, np.uint64)
        self._middles[each] = _SECOND_WORD.pack(dispersion, reference_id, reference)
        self._origins[each] = self._transmits[each]
        self._receives[each] = receives[each]
        messages.queue(slots)
        for start in range(0, len(slots), _SENT_TOGETHER):
            end = min(start + _SENT_TOGETHER, len(slots))
            self._transmits[slice(start, end) if len(slots) == count else slots[start:end]] = (
                timebase.now() & EVEN
            )
            messages.send_queued(self._fd, start, end)
