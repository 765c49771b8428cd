"""Polling one NTP server. Subclasses say which server, and how packets are protected."""

import ipaddress
from abc import abstractmethod

from qsyncd.address import Address
from qsyncd.clock.protocol import Leap, Reading
from qsyncd.config.ntp import PolledSettings
from qsyncd.measurement import SECOND_NS, Measurement
from qsyncd.sources.base import (
    CardRequest,
    Cause,
    Close,
    Context,
    Event,
    Failed,
    Open,
    Output,
    Received,
    ReferenceChanged,
    Request,
    Send,
    Source,
    Traffic,
    Transmitted,
    UdpPeer,
)
from qsyncd.sources.ntp.exchange import MAX_DISTANCE_S, Exchange, check_limits
from qsyncd.sources.ntp.leaps import SmearDetector
from qsyncd.sources.ntp.packet import Header
from qsyncd.sources.ntp.problems import NO_REPLY, Problems
from qsyncd.sources.ntp.rejection import RejectedError
from qsyncd.sources.ntp.schedule import Schedule

CHANNEL = "ntp"
SILENT_AFTER = 8  # the width of the reach register (RFC 5905)

_MISSES_TO_REPORT = 3  # one or two are ordinary loss; with an error to show, one fewer will do
_LEAPS = (Leap.NONE, Leap.INSERT, Leap.DELETE)


def reference_text(reply: Header) -> str:
    """The reference id as a code, which strata 0 and 1 usually give, or else as an address."""
    code = reply.reference_id.rstrip(b"\0").decode("latin-1")
    if reply.stratum <= 1 and code.isascii() and code.isprintable():
        return code
    return str(ipaddress.IPv4Address(reply.reference_id))


class NtpClient(Source):
    def __init__(self, settings: PolledSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.settings = settings
        self.server: Address | None = None
        self.misses = 0
        """Requests in a row that brought no sample, over all addresses that have never given one."""
        self._proven = False
        """The present server has given a sample."""
        self._present = False
        """The latest request brought a reply or an ICMP refusal, so the network is up."""
        self._schedule = Schedule(settings, context.random, self._wants_probes)
        self._exchange = Exchange(context.random, settings.interleaved)
        self._smear = SmearDetector(settings)
        self._problems = Problems()
        self._trouble = ""
        self._transmitted = self._kernel_sent = False
        self._count_unsent_at_ns = 0
        hardware = settings.timestamping != "software"
        self._card = CardRequest(Traffic.NTP, settings.timestamping_interface) if hardware else None
        self.health.smears = self._smear.known
        context.ntp_clients.append(self)

    @abstractmethod
    def _prepare(self, now: Reading) -> list[Output]:
        """Work towards being ready, or towards a better server. Runs first at each wake."""

    @abstractmethod
    def _prepare_at_ns(self) -> int:
        """When `_prepare` next has work, or NEVER."""

    @abstractmethod
    def _handle_other(self, now: Reading, event: Event) -> list[Output]:
        """Take an event of a channel that the subclass made."""

    def _ready(self) -> bool:
        return self.server is not None

    def _seal(self, header: bytes) -> bytes:
        """The datagram for a request."""
        return header

    def _unseal(self, now: Reading, data: bytes) -> None:
        """Raise RejectedError unless this reply, which echoes the request, is to be believed."""

    def _admit(self, measurement: Measurement | None) -> None:
        """Raise RejectedError to refuse a reply that has passed every other check."""

    def _describe_problem(self) -> str:
        """Why there are no samples, with the cure."""
        return self._trouble or NO_REPLY

    def _unusable(self, now: Reading, *, refused: bool) -> None:
        """The server has fallen silent or failed its first request, or else has refused service."""

    def _wants_probes(self) -> bool:
        if self.health.reach or self.context.synchronized:
            return False
        return not self._present or self._problems.any_silent

    def _use(self, server: Address) -> list[Output]:
        """Turn to another server. The search for one that answers is one series of requests."""
        if self.server is None:
            self.health.problem = ""
        elif self._proven or self._schedule.restrained:
            self._schedule.restart()
            self.misses = 0
        self.server, self._proven = server, False
        self.health.reach = 0
        self.health.address = str(server)
        self._trouble = ""
        self._exchange.close()
        self._exchange.reset()
        return [Close(CHANNEL), ReferenceChanged()]

    @property
    def interval_s(self) -> float:
        return self._schedule.interval_s

    def wake(self, now: Reading) -> list[Output]:
        self._schedule.begin(now.raw_ns)
        if self._exchange.pending and now.raw_ns >= self._schedule.timeout_ns:
            self._exchange.close()
            self._missed(now)
        outputs = self._prepare(now)
        if (
            self.server
            and self._ready()
            and not self._exchange.pending
            and now.raw_ns >= self._schedule.due_ns
        ):
            outputs += self._send(now, self.server)
        self._set_timer()
        return outputs

    def handle(self, now: Reading, event: Event) -> list[Output]:
        outputs: list[Output] = []
        if event.channel != CHANNEL:
            outputs = self._handle_other(now, event)
        elif isinstance(event, Received):
            outputs = self._receive(now, event)
        elif isinstance(event, Transmitted):
            self._exchange.sent_ns, self._kernel_sent = event.raw_ns, event.kernel_timestamp
            self._note_departure()
        elif isinstance(event, Failed):
            self._take_failure(now, event)
        self._set_timer()
        return outputs

    def adjust_poll(self, change: int) -> None:
        self._schedule.adjust_poll(change)
        self._set_timer()

    def request_burst(self, now: Reading) -> None:
        if not self._schedule.bursting:
            self._exchange.reset()
        self._schedule.request_burst(silent=not self.health.reach)
        self._set_timer()

    def force_burst(self, now: Reading) -> None:
        self._exchange.reset()
        self._schedule.force_burst()
        self.request_burst(now)

    def stop(self) -> list[Request]:
        self.context.ntp_clients.remove(self)
        return []

    def _set_timer(self) -> None:
        self.wake_at_ns = self._prepare_at_ns()
        if self._exchange.pending:
            self.wake_at_ns = min(self.wake_at_ns, self._schedule.timeout_ns)
        elif self._ready():
            self.wake_at_ns = min(self.wake_at_ns, self._schedule.due_ns)

    def _send(self, now: Reading, server: Address) -> list[Output]:
        request = self._seal(self._exchange.request(now.raw_ns, self._schedule.poll))
        # Rule out a long round trip before the silence is reported, and now and then after that.
        unanswered = not self.health.reach and self.misses % SILENT_AFTER == _MISSES_TO_REPORT - 1
        self._schedule.sent(now.raw_ns, unanswered=unanswered and not self._trouble)
        self._transmitted = self._present = False
        # A socket for each request gives each a fresh random port (RFC 9109).
        return [Open(CHANNEL, UdpPeer(server, self.settings.source_port), self._card), Send(CHANNEL, request)]

    def _note_departure(self) -> None:
        if not self._transmitted:
            self._transmitted = True
            self.health.sent += 1
            if self._count_unsent_at_ns:
                self._count_unsent_at_ns, self._trouble = 0, ""

    def _take_failure(self, now: Reading, event: Failed) -> None:
        cure = "" if ";" in event.reason else "; check the address, the route and that the server runs"
        self._trouble = event.reason + cure
        if self._transmitted or not self._exchange.pending:
            # Anyone can forge an ICMP error, so the request stays open.
            self._present = self._present or event.cause is Cause.REFUSED
            return
        self._exchange.close()
        self._schedule.unsent()
        # Retries are frequent, and a short loss of the link must not cost a working server its place.
        if not self.health.reach or now.raw_ns >= self._count_unsent_at_ns:
            self._count_unsent_at_ns = now.raw_ns + round(2.0**self._schedule.poll * SECOND_NS)
            self._missed(now)

    def _receive(self, now: Reading, event: Received) -> list[Output]:
        try:
            reply = self._exchange.match(event.data)
            self._unseal(now, event.data)
        except RejectedError as rejection:
            self._drop(rejection)
            return []
        self._present = True
        try:
            measurement = self._exchange.complete(reply, event.raw_ns)
            self._admit(measurement)
            check_limits(self.settings, reply, measurement)
        except RejectedError as rejection:
            self._take_rejection(now, reply, rejection)
            return [Close(CHANNEL)]
        self._schedule.round_trip_s = min((event.raw_ns - self._exchange.sent_ns) / SECOND_NS, MAX_DISTANCE_S)
        self._accept(now, reply, kernel_timestamps=event.kernel_timestamp and self._kernel_sent)
        return [Close(CHANNEL), measurement] if measurement else [Close(CHANNEL)]

    def _take_rejection(self, now: Reading, reply: Header, rejection: RejectedError) -> None:
        denied = rejection.reason == "denied"
        if rejection.reason == "rate":
            self._schedule.slow_down(reply.poll)
        elif denied:
            self._schedule.deny()
            self.health.reach = 0
        self._drop(rejection)
        self._missed(now, answered=True)
        if denied:
            self._unusable(now, refused=True)

    def _drop(self, rejection: RejectedError) -> None:
        self.health.dropped[rejection.reason] += 1
        self._trouble = str(rejection) or self._trouble
        if self._exchange.pending and not self._trouble:
            self._trouble = (
                "what comes back does not answer the request; "
                "check the port, or look for a device on the path that replays or forges NTP packets"
            )

    def _missed(self, now: Reading, *, answered: bool = False) -> None:
        health = self.health
        self.misses += 1
        health.reach = health.reach << 1 & 0xFF
        if not health.reach and (answered or self.misses + bool(self._trouble) >= _MISSES_TO_REPORT):
            health.problem = self._problems.report(self.server, self._describe_problem(), health.problem)
        if self.misses >= SILENT_AFTER:
            self._schedule.silent()
        # Leaving a server that asks for fewer requests, and soon coming back, would defeat its request.
        if self.misses >= SILENT_AFTER or not (self._proven or self._schedule.restrained):
            self._unusable(now, refused=False)

    def _accept(self, now: Reading, reply: Header, *, kernel_timestamps: bool) -> None:
        health = self.health
        first = not health.reach
        self._schedule.answered(first=first)
        self._problems.clear()
        self.misses, self._proven = 0, True
        health.reach = health.reach << 1 & 0xFF | 1
        health.accepted += 1
        health.problem = self._trouble = ""
        health.stratum = reply.stratum
        health.reference_id = reference_text(reply)
        health.root_delay_s = reply.root_delay_s
        health.leap = _LEAPS[reply.leap]
        health.smears = self._smear.smears(reply, self.context.leap_table)
        health.interleaved = self._exchange.interleaved
        health.kernel_timestamps = kernel_timestamps
        for other in self.context.ntp_clients if first else ():
            if other.health.problem:
                other.request_burst(now)
