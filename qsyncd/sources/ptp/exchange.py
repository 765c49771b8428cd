"""The two directions of the end-to-end mechanism (section 11.3), with one master.

The standard subtracts a smoothed path delay from each Sync. Here each direction goes to the estimator
by itself, which makes better use of the messages that met no queue. Legs are in the master's timescale.
"""

from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS, Leg
from qsyncd.sources.ptp.messages import TWO_STEP, UNICAST, DroppedError, Kind, Message, encode_timestamp

SHORTEST_DELAY_INTERVAL = -2
"""In log2 seconds. A master names the fastest rate that it allows; more than this adds little accuracy."""

_PAIRS_KEPT = 32
"""A quarter of a second of Sync messages at 128 a second, the fastest of the usual profiles."""
_PAIR_LIFE_NS = 2 * SECOND_NS
"""Far longer than a Follow_Up takes, and far shorter than a wrap of the sequence numbers."""
_REQUESTS_KEPT = 16
"""All that can be sent in the life of one, at four a second."""
_REQUEST_LIFE_NS = 4 * SECOND_NS
"""Far longer than even a loaded master takes to answer."""
_SPACING = 1.02
"""Section 9.5.11.2 wants the mean interval to be, with confidence, no less than the master's."""
_MISSES_TO_TRY_MULTICAST = 4
"""More in a row than ordinary loss explains."""
_REQUESTS_BETWEEN_UNICAST_TRIALS = 32
"""A failed trial loses one sample, so this costs 3% of them."""


@dataclass
class _Pair:
    begun_ns: int
    received_ns: int | None = None
    origin_ns: int | None = None
    correction_ns: int = 0


class Syncs:
    """Pairs each Sync with its Follow_Up. They come to two sockets, so either may be first.

    Sequence numbers are only ever compared for equality, so a wrap or a restart needs no care.
    """

    def __init__(self) -> None:
        self._pairs: dict[int, _Pair] = {}

    def take(self, message: Message, raw_ns: int) -> Leg | None:
        """Take a Sync or a Follow_Up, and return the leg if that completes it."""
        is_sync = message.kind is Kind.SYNC
        origin_ns = None if is_sync and message.flags & TWO_STEP else message.timestamp_ns()
        if is_sync and not origin_ns:
            origin_ns = None  # some two-step masters of IEEE 802.1AS leave the flag clear
        correction_ns = message.correction_ns()
        pair = self._pair(message.sequence, raw_ns)
        if (pair.received_ns if is_sync else pair.origin_ns) is not None:
            raise DroppedError("duplicate")
        pair.correction_ns += correction_ns
        if is_sync:
            pair.received_ns = raw_ns
        if origin_ns is not None:
            pair.origin_ns = origin_ns
        if pair.received_ns is None or pair.origin_ns is None:
            return None
        return Leg(pair.received_ns, pair.origin_ns + pair.correction_ns)

    def _pair(self, sequence: int, raw_ns: int) -> _Pair:
        pair = self._pairs.pop(sequence, None)
        if pair is None or abs(raw_ns - pair.begun_ns) > _PAIR_LIFE_NS:
            pair = _Pair(raw_ns)
        if len(self._pairs) >= _PAIRS_KEPT:
            del self._pairs[next(iter(self._pairs))]
        self._pairs[sequence] = pair
        return pair


class _Request(NamedTuple):
    sent_ns: int
    unicast: bool


class DelayRequests:
    """Makes each Delay_Req when it is due, and matches the Delay_Resp."""

    def __init__(self, settings: PtpSettings, port: bytes, random: Random, raw_ns: int) -> None:
        self.misses = 0
        """Requests since the last answer."""
        self.answered = False
        self._settings = settings
        self._port = port
        self._random = random
        self.set_interval(2.0**settings.delay_interval)
        self._unicast = settings.delay_requests == "unicast"
        self._sequence = random.getrandbits(16)
        self._open: dict[int, _Request] = {}
        self.due_ns = raw_ns + round(random.random() * min(1.0, self._interval_s) * SECOND_NS)

    def set_interval(self, interval_s: float) -> None:
        self._interval_s = max(2.0**SHORTEST_DELAY_INTERVAL, interval_s)

    def request(self, raw_ns: int) -> Message:
        """The next request, which tells nothing of this clock. Its flags say how to send it."""
        self._sequence = (self._sequence + 1) & 0xFFFF
        unicast = self._next_is_unicast()
        if len(self._open) >= _REQUESTS_KEPT:
            del self._open[next(iter(self._open))]
        self._open[self._sequence] = _Request(raw_ns, unicast)
        self.misses += 1
        # The spread keeps the clients of one master from all asking at once.
        self.due_ns = raw_ns + round(self._interval_s * _SPACING * self._random.uniform(0.5, 1.5) * SECOND_NS)
        flags = UNICAST if unicast else 0
        return Message(Kind.DELAY_REQ, self._port, self._sequence, encode_timestamp(0), flags=flags)

    def sent(self, raw_ns: int) -> None:
        """The latest request left at this instant."""
        if request := self._open.get(self._sequence):
            self._open[self._sequence] = _Request(raw_ns, request.unicast)

    def take(self, response: Message, raw_ns: int) -> Leg:
        if response.requester != self._port:
            raise DroppedError("other_client")
        arrived_ns = response.timestamp_ns() - response.correction_ns()
        request = self._open.pop(response.sequence, None)
        if request is None or raw_ns - request.sent_ns > _REQUEST_LIFE_NS:
            raise DroppedError("unexpected")
        self.misses, self.answered, self._unicast = 0, True, request.unicast
        self.set_interval(response.interval_s(self._interval_s))
        return Leg(request.sent_ns, arrived_ns)

    def _next_is_unicast(self) -> bool:
        """Of the sockets that share port 320, only one gets unicast. The others must use multicast."""
        if self._settings.delay_requests == "multicast" or self._settings.unicast_masters:
            return self._unicast
        if self.misses >= _MISSES_TO_TRY_MULTICAST:
            return self.misses % 2 == 1
        return self._unicast or self._sequence % _REQUESTS_BETWEEN_UNICAST_TRIALS == 0
