"""A PTP port that follows the best master. It sends no Announce and no Sync, so it never becomes one."""

from collections.abc import Iterable

from qsyncd.clock.protocol import Reading
from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import (
    Context,
    Event,
    Failed,
    Output,
    Received,
    ReferenceChanged,
    Request,
    Source,
    Transmitted,
)
from qsyncd.sources.ptp.diagnostics import Diagnostics, Symptom
from qsyncd.sources.ptp.masters import MasterTable
from qsyncd.sources.ptp.messages import (
    NO_INTERVAL,
    PEER_DELAY,
    Announcement,
    DroppedError,
    Kind,
    Message,
    random_port,
)
from qsyncd.sources.ptp.network import EVENT, Network
from qsyncd.sources.ptp.peer_delay import PeerDelay
from qsyncd.sources.ptp.screen import Screen
from qsyncd.sources.ptp.session import Session
from qsyncd.sources.ptp.unicast import Negotiation, Signal

_PATIENCE_NS = 12 * SECOND_NS
"""With the default intervals, a master that starts along with this port takes 10 s to qualify."""
_HELD_UP_NS, _CATCH_UP_NS = SECOND_NS // 2, SECOND_NS // 5
"""A timer later than the first means a stall, not scheduling; the second is time to read the backlog."""


class PtpClient(Source):
    def __init__(self, settings: PtpSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.settings = settings
        self.masters = MasterTable(settings)
        self.port = random_port(context.random)
        self._network = Network(settings)
        self._diagnostics = Diagnostics(settings)
        self._screen = Screen(settings, self._diagnostics)
        self._peer = (
            PeerDelay(settings, self.port, context.random) if settings.delay_mechanism == "p2p" else None
        )
        self._unicast = Negotiation(settings, self.port) if settings.unicast_masters else None
        self._session: Session | None = None
        self._measured_port = b""
        self._caught_up_ns = 0
        self._report_at_ns: int | None = None

    @property
    def interval_s(self) -> float:
        return self._session.interval_s if self._session else 1.0

    def wake(self, now: Reading) -> list[Output]:
        raw_ns = now.raw_ns
        if self._session and raw_ns - self.wake_at_ns > _HELD_UP_NS and self.wake_at_ns != self._caught_up_ns:
            # The daemon was held up, and the master's messages may be waiting to be read.
            self.wake_at_ns = self._caught_up_ns = raw_ns + _CATCH_UP_NS
            return []
        outputs = self._review(raw_ns)
        if session := self._session:
            if request := session.wake(raw_ns):
                outputs += self._send([request], session.master.host)
        elif raw_ns >= self._network.check_at_ns:
            outputs += self._network.check(raw_ns)
        if self._peer and self._network.listening:
            outputs += self._send(self._peer.wake(raw_ns))
        if self._unicast and self._network.listening:
            outputs += self._signal(self._unicast.requests(raw_ns))
        self._settle(raw_ns)
        return outputs

    def handle(self, now: Reading, event: Event) -> list[Output]:
        outputs: list[Output] = []
        if isinstance(event, Received):
            try:
                outputs = self._receive(event.raw_ns, event)
            except DroppedError as error:
                self.health.dropped[error.reason] += 1
        elif not isinstance(event, Transmitted):
            outputs = self._network.handle(event)
            if self._peer and isinstance(event, Failed) and event.channel == EVENT:
                self._peer.failed()
        elif event.channel == EVENT and self._peer:
            outputs += self._send(self._peer.sent(event))
        elif event.channel == EVENT and self._session:
            self._session.sent(event)
        self._settle(now.raw_ns)
        return outputs

    def reject(self, now: Reading) -> list[Output]:
        if self._session:
            self.masters.exclude(now.raw_ns, self._session.master)
        outputs = self._choose(now.raw_ns)
        self._settle(now.raw_ns)
        return outputs

    def stop(self) -> list[Request]:
        return self._signal(self._unicast.stop()) if self._unicast else []

    def _send(self, messages: Iterable[Message], host: str = "") -> list[Request]:
        sends: list[Request] = []
        for message in messages:
            self.health.sent += message.kind in (Kind.DELAY_REQ, Kind.PDELAY_REQ)
            sends.append(self._network.send(message, host))
        return sends

    def _signal(self, signals: Iterable[Signal]) -> list[Request]:
        return [self._network.send(message, host) for message, host in signals]

    def _settle(self, raw_ns: int) -> None:
        """Set the timer, and say what is wrong."""
        if self._report_at_ns is None:
            self._report_at_ns = raw_ns + _PATIENCE_NS
        network, session, problem = self._network, self._session, ""
        due_ns = session.due_ns if session else network.check_at_ns
        for part in (self._peer, self._unicast):
            if part and network.listening:
                due_ns = min(due_ns, part.due_ns)
        self.wake_at_ns = max(due_ns, self._caught_up_ns)
        if session:
            problem = self._fault(raw_ns, session)
        elif network.problem:
            problem, self._report_at_ns = network.problem, None
        elif raw_ns >= self._report_at_ns:
            problem = self._why_no_master(raw_ns)
        self.health.problem = problem

    def _fault(self, raw_ns: int, session: Session) -> str:
        """Why the chosen master is of no use, if it is not."""
        refusal = self._unicast.problem(raw_ns, session.master.host) if self._unicast else ""
        if (problem := refusal or session.problem(raw_ns)) or not session.unanswered:
            return problem
        crowded = bool(self._peer and self._peer.crowded)
        return self._diagnostics.why_no_answer(raw_ns, self._network.send_error, crowded=crowded)

    def _why_no_master(self, raw_ns: int) -> str:
        if symptom := self._diagnostics.symptom(raw_ns):
            return symptom
        if self._unicast and (error := self._network.send_error):
            return f"cannot send to a unicast master: {error}; check the interface's address and routes"
        if self._unicast:
            return self._unicast.why_no_master(raw_ns)
        has_peer = bool(self._peer and self._peer.is_answered)
        return self._diagnostics.why_silent(sees_layer_2=self._network.sees_layer_2, has_peer=has_peer)

    def _review(self, raw_ns: int) -> list[Output]:
        if self._session and self._fault(raw_ns, self._session):
            self.masters.exclude(raw_ns, self._session.master)
        return self._choose(raw_ns)

    def _choose(self, raw_ns: int) -> list[Output]:
        best, session = self.masters.best(raw_ns), self._session
        outputs: list[Output] = []
        if self._unicast:
            outputs += self._signal(self._unicast.choose(best.host if best else None))
        if best is None:
            if session:
                self._session, self._report_at_ns = None, raw_ns
                self._network.check_at_ns = raw_ns
                self.health.reach, self.health.address, self.health.tai_offset_s = 0, "", None
        elif session and session.master.port == best.port:
            session.update(best)
        else:
            self._session = Session(
                self.settings, self.context, self.health, best, self.port, raw_ns, self._peer
            )
            self._diagnostics.clear()
            outputs += self._network.rest()
            if best.port != self._measured_port:
                self._measured_port = best.port
                outputs.append(ReferenceChanged())
        if self._unicast and self._session:
            self._session.take_grants(self._unicast.granted(raw_ns, self._session.master.host))
        return outputs

    def _receive(self, raw_ns: int, event: Received) -> list[Output]:
        message, session = self._screen.message(event), self._session
        # An IPv6 zone adds nothing, as the socket has one interface.
        host = event.sender.host.partition("%")[0] if event.sender else ""
        if self._peer and message.kind in PEER_DELAY:
            return self._take_peer_delay(self._peer, message, event)
        if self._unicast and message.kind is Kind.SIGNALING:
            replies = self._signal(self._unicast.take(raw_ns, message, host))
            if self._unicast.has_withdrawn(host):
                self.masters.remove(message.sender)
            return [*replies, *self._review(raw_ns)]
        if self._unicast:
            self._unicast.admit(raw_ns, message, host)
        if message.kind is Kind.ANNOUNCE:
            self._hear_announce(raw_ns, message, host)
            return self._choose(raw_ns)
        if session and message.sender == session.master.port:
            return session.take(message, event)
        if message.kind is Kind.SYNC and not self.masters and not self._measured_port:
            self._diagnostics.note(Symptom.NO_ANNOUNCE, raw_ns)
        raise DroppedError("other_master")

    def _take_peer_delay(self, peer: PeerDelay, message: Message, event: Received) -> list[Output]:
        if message.kind is Kind.PDELAY_REQ:
            return [*self._send(peer.answer(message, event.raw_ns))]
        session = self._session
        round_trip = peer.take(message, event, session.master.port if session else b"")
        return session.take_round_trip(round_trip) if session and round_trip else []

    def _hear_announce(self, raw_ns: int, message: Message, host: str) -> None:
        announcement = Announcement.decode(message.body)
        if refusal := self._screen.refusal(raw_ns, message.sender, announcement):
            self.health.dropped[refusal] += 1
            self.masters.remove(message.sender)
            return
        if self._unicast and message.log_interval == NO_INTERVAL:
            message = message._replace(log_interval=self.settings.announce_interval)
        self.masters.hear(raw_ns, message, announcement, host)
