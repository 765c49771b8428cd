"""The peer delay mechanism (section 11.4): measuring the link to the neighbour, and letting it do so too.

Both go on whether or not there is a master. In IEEE 802.1AS a neighbour sends no time until it is answered.
"""

from collections import deque
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS, Leg
from qsyncd.sources.base import Received, Transmitted
from qsyncd.sources.ptp.exchange import SHORTEST_DELAY_INTERVAL
from qsyncd.sources.ptp.link import RoundTrip
from qsyncd.sources.ptp.messages import (
    CLOCK_BYTES,
    GPTP,
    NO_INTERVAL,
    TWO_STEP,
    UNICAST,
    DroppedError,
    Kind,
    Message,
    encode_timestamp,
)

_TIMESTAMP_WAIT_NS = SECOND_NS // 20
"""A transmit timestamp that takes longer than this is not coming."""
_QUEUED = 4
"""There is one neighbour, which waits for its answer. More requests than this at once are a flood."""
_ANSWERS_PER_S = 160
"""A little over the 128 of the fastest profile."""
_RESPONDERS_KEPT = 16
"""More than one is a fault already. This bounds the memory."""
_LONGEST_ROUND_TRIP_NS = SECOND_NS
"""No link is as long, so the neighbour's clock has jumped in between."""


@dataclass
class _Answer:
    """One neighbour's Pdelay_Resp and its Follow_Up. They come to two sockets, so either may be first."""

    response: Message | None = None
    received_ns: int = 0
    follow_up: Message | None = None


@dataclass
class _Exchange:
    sequence: int
    sent_ns: int | None = None
    answers: dict[bytes, _Answer] = field(default_factory=dict)


class _Outgoing(NamedTuple):
    message: Message
    request: Message | None = None
    """The request that it answers, if it is not one itself."""


class PeerDelay:
    """The methods return the messages to send. A transmit timestamp is that of the latest event message,
    so each of those waits for the timestamp of the one before."""

    def __init__(self, settings: PtpSettings, port: bytes, random: Random) -> None:
        self.misses = 0
        """Requests since the last usable answer."""
        self._answered = False
        self.crowded = False
        """More than one port answered the request before this one."""
        self.kernel_sent = False
        self._settings = settings
        self._port = port
        self._log_interval = max(settings.delay_interval, SHORTEST_DELAY_INTERVAL)
        self._exchange = _Exchange(random.getrandbits(16))
        self._ask_at_ns = 0
        self._epoch_ns = random.getrandbits(60)
        """Answers carry the raw clock, which no step or slew disturbs. This hides the host's uptime."""
        self._queue: deque[_Outgoing] = deque()
        self._sending: _Outgoing | None = None
        self._sent_ns = 0
        self._second = self._answers = 0

    @property
    def is_answered(self) -> bool:
        """The latest request was, or the one before it."""
        return self._answered and self.misses <= 1

    @property
    def due_ns(self) -> int:
        return min(self._ask_at_ns, self._sent_ns + _TIMESTAMP_WAIT_NS) if self._sending else self._ask_at_ns

    def wake(self, raw_ns: int) -> list[Message]:
        messages = []
        if self._sending and raw_ns >= self._sent_ns + _TIMESTAMP_WAIT_NS:
            messages = self._finish()
        if raw_ns >= self._ask_at_ns:
            self._ask_at_ns = raw_ns + round(2.0**self._log_interval * SECOND_NS)
            self.misses += 1
            self.crowded = len(self._exchange.answers) > 1
            self._exchange = _Exchange((self._exchange.sequence + 1) & 0xFFFF)
            interval = self._log_interval if self._settings.major_sdo_id == GPTP else NO_INTERVAL
            request = Message(Kind.PDELAY_REQ, self._port, self._exchange.sequence, bytes(20))
            self._queue.appendleft(_Outgoing(request._replace(log_interval=interval)))
        return messages + self._next(raw_ns)

    def sent(self, event: Transmitted) -> list[Message]:
        if self._sending is None:
            return []
        self._sent_ns = event.raw_ns
        if self._sending.request is None and self._sending.message.sequence == self._exchange.sequence:
            self._exchange.sent_ns = None if event.degraded else event.raw_ns
            self.kernel_sent = event.kernel_timestamp
        return self._finish() + self._next(event.raw_ns) if event.kernel_timestamp else []

    def failed(self) -> None:
        """The latest event message did not leave, so nothing may follow it up."""
        self._sending = None
        self._queue.clear()

    def answer(self, request: Message, raw_ns: int) -> list[Message]:
        """Answer a Pdelay_Req in two steps, or raise DroppedError."""
        if request.flags & UNICAST or request.sender == self._port:
            raise DroppedError("unexpected")
        if raw_ns // SECOND_NS != self._second:
            self._second, self._answers = raw_ns // SECOND_NS, 0
        if len(self._queue) >= _QUEUED or self._answers >= _ANSWERS_PER_S:
            raise DroppedError("rate_limit")
        self._answers += 1
        body = encode_timestamp(self._epoch_ns + raw_ns) + request.sender
        response = Message(Kind.PDELAY_RESP, self._port, request.sequence, body, flags=TWO_STEP)
        self._queue.append(_Outgoing(response, request))
        return self._next(raw_ns)

    def take(self, message: Message, event: Received, master: bytes) -> RoundTrip | None:
        """Take a Pdelay_Resp or its Follow_Up, and return the round trip if that completes it.

        Several ports answer behind a switch that knows no PTP. Then only the master's answer is of use.
        """
        exchange, answer = self._exchange, self._note(message, event)
        response = answer.response
        if response is None or (response.flags & TWO_STEP and answer.follow_up is None):
            return None
        if exchange.sent_ns is None or not answer.received_ns:
            raise DroppedError("mixed_timestamps")
        if (self.crowded or len(exchange.answers) > 1) and message.sender[:CLOCK_BYTES] != master[
            :CLOCK_BYTES
        ]:
            raise DroppedError("other_master")
        trip = self._round_trip(response, answer, exchange.sent_ns)
        if abs(trip.elapsed_ns - trip.turnaround_ns) > _LONGEST_ROUND_TRIP_NS:
            raise DroppedError("malformed")
        self.misses, self._answered = 0, True
        return trip

    def _note(self, message: Message, event: Received) -> _Answer:
        answers = self._exchange.answers
        if message.requester != self._port:
            raise DroppedError("other_client")
        if message.sequence != self._exchange.sequence:
            raise DroppedError("unexpected")
        if message.sender not in answers and len(answers) >= _RESPONDERS_KEPT:
            raise DroppedError("table_full")
        answer = answers.setdefault(message.sender, _Answer())
        if answer.response and (message.kind is Kind.PDELAY_RESP or not answer.response.flags & TWO_STEP):
            raise DroppedError("duplicate")
        if message.kind is Kind.PDELAY_RESP:
            answer.response, answer.received_ns = message, 0 if event.degraded else event.raw_ns
        elif answer.follow_up:
            raise DroppedError("duplicate")
        else:
            answer.follow_up = message
        return answer

    def _round_trip(self, response: Message, answer: _Answer, sent_ns: int) -> RoundTrip:
        """A neighbour may give its turnaround as two timestamps, in the corrections, or partly in each."""
        elapsed_ns, first_ns = answer.received_ns - sent_ns, response.correction_ns()
        if not (response.flags & TWO_STEP and (follow_up := answer.follow_up)):
            return RoundTrip(response.sender, elapsed_ns, first_ns, None, None)
        if self._settings.major_sdo_id == GPTP:
            first_ns = -first_ns  # there it belongs to the time of arrival
        arrived_ns, left_ns = response.timestamp_ns(), follow_up.timestamp_ns()
        correction_ns = first_ns + follow_up.correction_ns()
        # More than the fractions of a nanosecond is time in transparent clocks, on one way or the other.
        request = Leg(sent_ns, arrived_ns) if arrived_ns and abs(correction_ns) <= 1 else None
        back = Leg(answer.received_ns, left_ns + correction_ns) if arrived_ns else None
        return RoundTrip(response.sender, elapsed_ns, left_ns - arrived_ns + correction_ns, request, back)

    def _next(self, raw_ns: int) -> list[Message]:
        if self._sending or not self._queue:
            return []
        self._sending, self._sent_ns = self._queue.popleft(), raw_ns
        return [self._sending.message]

    def _finish(self) -> list[Message]:
        sending, self._sending = self._sending, None
        if sending is None or (request := sending.request) is None:
            return []
        body = encode_timestamp(self._epoch_ns + self._sent_ns) + request.sender
        kind = Kind.PDELAY_RESP_FOLLOW_UP
        return [Message(kind, self._port, request.sequence, body, correction=request.correction)]
