"""One request and its reply: the checks of RFC 5905, and interleaved mode (RFC 9769).

A server writes its transmit timestamp before the packet leaves, so that timestamp is early. In interleaved
mode each reply carries instead the true transmit timestamp of the reply before. The price is that
every sample comes one poll late, so `auto` measures what the true timestamp gains before paying it.
"""

from dataclasses import dataclass
from random import Random

from qsyncd.clock.protocol import MAX_RATE
from qsyncd.config.ntp import PolledSettings
from qsyncd.measurement import SECOND_NS, Leg, Measurement
from qsyncd.sources.ntp.leaps import may_span_leap
from qsyncd.sources.ntp.packet import LEAP_UNSYNCHRONIZED, SERVER, Header, difference, from_timestamp, unix_ns
from qsyncd.sources.ntp.rejection import RejectedError

MAX_DISTANCE_S = 16.0  # MAXDISP in RFC 5905

_BASIC_AT_START = 4  # a burst's samples must not come late
_BASIC_BETWEEN_TRIALS = 128  # a trial costs a sample, so this loses under 1% of them
_MAX_UNSERVED = 4
"""Interleaved requests in a row that may bring no interleaved reply. chronyd answers the second."""


@dataclass
class _Trip:
    """The timestamps of an exchange whose reply has come."""

    server_receive: int
    sent_ns: int
    received_ns: int
    basic: Measurement | None


class Exchange:
    """Builds requests for one server, and turns its replies into measurements."""

    def __init__(self, random: Random, interleaved: str) -> None:
        self._random = random
        self._mode = interleaved
        self._request: Header | None = None
        self.sent_ns = 0
        """When the latest request left; the caller refines it."""
        self.interleaved = False
        self.reset()

    def reset(self) -> None:
        """Let no later sample rest on what has been exchanged so far."""
        self._previous: _Trip | None = None
        self._basic_left = _BASIC_AT_START
        self._unanswered = self._declined = 0

    @property
    def pending(self) -> bool:
        return self._request is not None

    def request(self, raw_ns: int, poll: int) -> bytes:
        """A request that tells nothing of this clock: its timestamps are random, for the reply to echo."""
        self._request = Header(poll=poll, transmit=self._random.getrandbits(64) or 1)
        if self._unanswered >= _MAX_UNSERVED:  # RFC 9769, section 2: the timestamps grow old
            self._previous = None
        self._unanswered += 1
        if self._previous and self._mode != "never" and self._basic_left <= 0:
            nonce = self._random.getrandbits(64) or 1
            self._request = self._request._replace(origin=self._previous.server_receive, receive=nonce)
        self.sent_ns = raw_ns
        return self._request.encode()

    def match(self, data: bytes) -> Header:
        """The header, if the datagram answers the open request. Otherwise nothing in it may be believed."""
        try:
            reply = Header.decode(data)
        except ValueError:
            raise RejectedError("malformed") from None
        if len(data) % 4 or reply.mode != SERVER or not 1 <= reply.version <= 4:
            raise RejectedError("malformed")
        request = self._request
        if request is None or not reply.origin or reply.origin not in (request.transmit, request.receive):
            raise RejectedError("unexpected")
        return reply

    def close(self) -> None:
        """Accept no reply to the open request, so that a duplicate is unexpected."""
        self._request = None

    def complete(self, reply: Header, received_ns: int) -> Measurement | None:
        """Take a matched reply. The result is None if its sample was given already, or predates a leap."""
        self.interleaved = self._request is not None and reply.origin != self._request.transmit
        declined = self._request is not None and bool(self._request.origin) and not self.interleaved
        self.close()
        previous, self._previous = self._previous, None
        self._unanswered, self._declined = 0, self._declined + 1 if declined else 0
        _check_kiss(reply)
        _check_server(reply)
        trip = _Trip(reply.receive, self.sent_ns, received_ns, None)
        if not self.interleaved:
            trip.basic = _measure(trip, reply)
            self._previous = trip
            self._basic_left -= 1
            if self._mode == "auto" and self._declined >= _MAX_UNSERVED:
                self._basic_left = _BASIC_BETWEEN_TRIALS
            return trip.basic
        self._previous = trip
        if previous is None or may_span_leap(previous.server_receive, reply.receive):
            return None
        precise = _measure(previous, reply)
        if previous.basic is None:
            return precise
        if self._mode == "auto" and not _gains(previous.basic, precise):
            self._basic_left = _BASIC_BETWEEN_TRIALS
            self.interleaved = False
        return None


def round_trip_ns(measurement: Measurement) -> int:
    outbound, inbound = measurement.outbound, measurement.inbound
    assert outbound is not None
    assert inbound is not None
    return inbound.raw_ns - outbound.raw_ns - (inbound.reference_ns - outbound.reference_ns)


def check_limits(settings: PolledSettings, reply: Header, measurement: Measurement | None) -> None:
    """The operator's own limits. No message has a measured figure, as each new message is logged."""
    if reply.stratum > settings.max_stratum:
        raise RejectedError(
            "stratum",
            f"the server is at stratum {reply.stratum}, over max_stratum = {settings.max_stratum}; "
            "check its own sources, or raise the limit",
        )
    limit_s = settings.max_delay_seconds
    if measurement and limit_s and round_trip_ns(measurement) > limit_s * SECOND_NS:
        raise RejectedError(
            "delay",
            f"its round trips take longer than max_delay_seconds = {limit_s:g}; "
            "check the network, or raise the limit",
        )


def _gains(basic: Measurement, precise: Measurement) -> bool:
    """Whether the true timestamp takes a microsecond, and a hundredth of the round trip, off the delay."""
    delay_ns = round_trip_ns(precise)
    return abs(round_trip_ns(basic) - delay_ns) > max(1000, delay_ns / 100)


def _check_kiss(reply: Header) -> None:
    """RFC 5905, section 7.4. Other codes only mean that the server has no time to give."""
    if reply.stratum == 0 and reply.reference_id == b"RATE":
        raise RejectedError("rate", "the server asks for fewer requests (RATE); wait, or raise minpoll")
    if reply.stratum == 0 and reply.reference_id in (b"DENY", b"RSTR"):
        code = reply.reference_id.decode()
        raise RejectedError(
            "denied", f"the server refuses this host ({code}); ask its operator, or use another"
        )


def _check_server(reply: Header) -> None:
    if reply.leap == LEAP_UNSYNCHRONIZED or not 1 <= reply.stratum <= 15:
        raise RejectedError(
            "unsynchronized", "the server says that it is not synchronized; check its own sources"
        )
    if not reply.receive or not reply.transmit:
        raise RejectedError("invalid", "the server sends empty timestamps; use another server")
    # An interleaved reply's transmit timestamp is a poll old, so its receive timestamp is the later.
    ahead = min(difference(reply.reference, reply.transmit), difference(reply.reference, reply.receive))
    if reply.reference and ahead / 2**32 > max(0.001, 2.0**reply.precision):
        raise RejectedError(
            "invalid", "the server says that it was last set in the future; use another server"
        )
    distance_s = reply.root_delay_s / 2 + reply.root_dispersion_s + 2.0**reply.precision
    if distance_s >= MAX_DISTANCE_S:
        raise RejectedError(
            "distance",
            f"the server puts its own error at {distance_s:.0f} s, and NTP allows less than 16 s; "
            "use another server",
        )


def _measure(trip: _Trip, reply: Header) -> Measurement:
    arrived_ns = unix_ns(trip.server_receive)
    left_ns = from_timestamp(reply.transmit, arrived_ns)
    measurement = Measurement(
        Leg(trip.sent_ns, arrived_ns),
        Leg(trip.received_ns, left_ns),
        max(1e-9, 2.0**reply.precision),
        reply.root_delay_s / 2 + reply.root_dispersion_s,
    )
    held_ns = left_ns - arrived_ns
    slack_ns = 2 * measurement.precision_s * SECOND_NS + 1000
    if held_ns < -slack_ns or round_trip_ns(measurement) < -slack_ns - MAX_RATE * held_ns:
        raise RejectedError(
            "invalid", "the server's timestamps contradict the round trip; use another server"
        )
    if not 0 <= trip.received_ns - trip.sent_ns < MAX_DISTANCE_S * SECOND_NS:
        raise RejectedError("late", "its replies take over 16 s; check the network")
    return measurement
