"""Answering many requests at once, with numpy. Only the unusual ones go through `Responder.answer`."""

import struct

import numpy as np

from qsyncd.server import counters
from qsyncd.server.access import MAPPED
from qsyncd.server.admission import Admission, Indices, Words
from qsyncd.server.messages import Messages
from qsyncd.server.nts_batch import USUAL_BYTES, NtsBatch
from qsyncd.server.responder import EVEN, IS_REQUEST, MAX_REQUEST_BYTES, VERSION_BITS, Responder
from qsyncd.server.sender import Sender
from qsyncd.server.timebase import Timebase
from qsyncd.sources.ntp.packet import HEADER_BYTES, SERVER

_SENT_TOGETHER = 32
"""These share a transmit timestamp, so the last leaves about 0.2 ms after it."""
_FIRST_WORD = struct.Struct("!BBbbI")
_SECOND_WORD = struct.Struct("!I4sQ")
_IS_REQUEST = np.array(IS_REQUEST)
_IS_LENGTH = np.array([HEADER_BYTES <= size <= MAX_REQUEST_BYTES for size in range(MAX_REQUEST_BYTES + 2)])
_ECHOED = np.frombuffer(_FIRST_WORD.pack(VERSION_BITS, 0, -1, 0, 0), np.uint64)
"""The bits of the header's first word that a reply takes from its request: the version and the poll."""
_ONE = np.array(1, np.uint64)
_MAPPED = np.array([MAPPED], np.uint64)
"""Not a scalar, whose type numpy 1 would choose by its value."""


class Batch:
    def __init__(self, messages: Messages, responder: Responder, timebase: Timebase, sender: Sender) -> None:
        self._messages, self._responder, self._timebase, self._sender = messages, responder, timebase, sender
        self._counts = responder.table.words
        self._nts = NtsBatch(messages)
        self._first_bytes, self._origin_ends = messages.field(0, "u1"), messages.field(31, "u1")
        self._first_words, self._middles = messages.field(0, "u8"), messages.field(8, "S16")
        self._origins, self._receives, self._transmits = (messages.field(at, ">u8") for at in (24, 32, 40))

    def serve(self, count: int, admission: Admission) -> Indices:
        """Return the slots that were admitted."""
        messages, responder = self._messages, self._responder
        slots, kissed = self._admit(count, admission)
        receives = self._receive_timestamps(count)
        basic = self._origin_ends[:count] & 1 == 0
        plain = basic & (
            messages.lengths[:count] == (0 if responder.requires_authentication else HEADER_BYTES)
        )
        if np.count_nonzero(plain) == count:
            self._answer_plain(slots, receives)
        else:
            plain, nts = plain.take(slots), (basic & self._nts.usual(count)).take(slots)
            self._answer_plain(slots[plain], receives)
            failed = self._answer_nts(slots[nts], receives)
            for slot in slots[~(plain | nts)].tolist() + failed:
                request, address = messages.data(slot), messages.sender(slot)
                if reply := responder.answer(request, address, receives.item(slot), self._timebase.moment):
                    self._sender.send(slot, reply)
        for slot in kissed:
            if reply := responder.slow_down(messages.data(slot)):
                self._sender.send(slot, reply)
        return slots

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
        if (refusals := admission.admit(high, low, self._timebase.raw_ns)) is None:
            return slots, []
        served, kissed = refusals
        counts[counters.RATE_LIMITED] += len(slots) - len(served)
        return slots.take(served), slots.take(kissed).tolist()

    def _receive_timestamps(self, count: int) -> Words:
        """As `Timebase.arrival` does."""
        timebase = self._timebase
        ages_ns = timebase.system_ns - self._messages.arrivals_ns(slice(count))
        ages_ns[ages_ns.view(np.uint64) > max(timebase.max_age_ns, 0)] = 0
        ages = (ages_ns * timebase.per_system_ns).astype(np.uint64)
        return np.array(timebase.moment.timestamp, np.uint64) - ages | _ONE

    def _answer_plain(self, slots: Indices, receives: Words) -> None:
        if not len(slots):
            return
        whole = len(slots) == len(receives)  # a slice is faster than a list of places
        self._write_headers(slice(len(slots)) if whole else slots, receives)
        self._messages.queue(slots, HEADER_BYTES)
        for start in range(0, len(slots), _SENT_TOGETHER):
            end = min(start + _SENT_TOGETHER, len(slots))
            self._transmits[slice(start, end) if whole else slots[start:end]] = self._timebase.now() & EVEN
            self._messages.send_queued(self._sender.fd, start, end)
        self._counts[counters.SERVED] += len(slots)

    def _answer_nts(self, slots: Indices, receives: Words) -> list[int]:
        """Return those that are not authentic."""
        failed: list[int] = []
        for start in range(0, len(slots), _SENT_TOGETHER):
            group = slots[start : start + _SENT_TOGETHER]
            opened = self._nts.open(group, self._responder.cookies)
            if len(sessions := [session for session in opened if session]) < len(group):
                authentic = np.array([session is not None for session in opened])
                failed += group[~authentic].tolist()
                group = group[authentic]
            self._write_headers(group, receives)
            self._messages.queue(group, USUAL_BYTES)
            self._transmits[group] = self._timebase.now() & EVEN
            self._nts.seal(group, sessions)
            self._messages.send_queued(self._sender.fd, 0, len(group))
        self._counts[counters.SERVED] += len(slots) - len(failed)
        self._counts[counters.BY_NTS] += len(slots) - len(failed)
        return failed

    def _write_headers(self, slots: Indices | slice, receives: Words) -> None:
        """Turn each request's header into its basic reply's, but for the transmit timestamp."""
        _, leap, stratum, delay, dispersion, reference_id, reference = self._timebase.moment
        first = _FIRST_WORD.pack(leap << 6 | SERVER, stratum, 0, self._responder.precision, delay)
        self._first_words[slots] = self._first_words[slots] & _ECHOED | np.frombuffer(first, np.uint64)
        self._middles[slots] = _SECOND_WORD.pack(dispersion, reference_id, reference)
        self._origins[slots] = self._transmits[slots]
        self._receives[slots] = receives[slots]
