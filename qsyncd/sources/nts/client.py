"""An NTP client whose every packet is protected. Without keys it sends nothing."""

from dataclasses import dataclass, replace

from qsyncd.address import Address, is_numeric
from qsyncd.clock.protocol import Reading
from qsyncd.config.nts import NtsSettings
from qsyncd.measurement import SECOND_NS, Measurement
from qsyncd.sources.base import (
    NEVER,
    Answered,
    Ask,
    Close,
    Context,
    Event,
    Failed,
    Output,
    ReferenceChanged,
    Request,
)
from qsyncd.sources.ntp.client import CHANNEL, NtpClient
from qsyncd.sources.ntp.rejection import RejectedError
from qsyncd.sources.nts.backoff import Backoff
from qsyncd.sources.nts.cookie_jar import CookieJar, Refill
from qsyncd.sources.nts.fields import IDENTIFIER_BYTES, MAX_COOKIES, NONCE_BYTES, open_reply, seal_request
from qsyncd.sources.nts.queries import MAX_ADDRESSES, Handshake, LoadCookies, Refusal, SaveCookies, Session

_NAK_GRACE_NS = 2 * SECOND_NS
"""Anyone who sees a request can forge a NAK, so the true reply gets time to come."""
_REJECT_EVERY_NS = 4 * 3600 * SECOND_NS  # as long as a pool avoids a falseticker
_MOVED_NS = 3600 * SECOND_NS
"""Authorities commonly date a certificate an hour back, so a smaller error of the time locks nobody out."""
# A server may have forgotten the cookies, and NTPsec then sends no NAK.
_MISSES_TO_RENEW = 2  # for a server that has never answered
_MISSES_TO_DOUBT_KEYS = 4  # for one that has answered: loss seldom does this, and it is still reachable
_OUTSIDE_VALIDITY = (
    "its certificate was accepted provisionally, but is not valid at {whose}; "
    "tell its operator, or use another server"
)


@dataclass
class _Request:
    jar: CookieJar
    identifier: bytes
    cookie: bytes


def _elapsed_ns(now: Reading) -> int:
    return now.raw_ns + now.asleep_ns


class NtsClient(NtpClient):
    authenticated = True

    def __init__(self, settings: NtsSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._nts = settings
        self.health.address = str(settings.server)
        self._jar: CookieJar | None = None
        self._request: _Request | None = None
        self._backoff = Backoff()
        self._refill = Refill()
        self._started = self._asking = self._time_known = False
        self._stale = False
        """The keys are due for routine renewal."""
        self._renew_at_ns = NEVER
        """When to replace keys that seem not to work. An authentic reply calls that off."""
        self._leaving = False
        """The present server is of no use, so try another."""
        self._untried: list[Address] = []
        self._avoid: list[Address] = []
        self._reject_at_ns = 0
        self._failure = ""
        """Why the latest key exchange gave no keys."""
        # A `monitor_only` source may watch a server that another source polls.
        self._in_use = set() if settings.monitor_only else context.in_use_by_nts

    def handle(self, now: Reading, event: Event) -> list[Output]:
        request = self._request
        if isinstance(event, Failed) and event.channel == CHANNEL and request and not self._transmitted:
            request.jar.refill([request.cookie])  # it never left, as when the network is not up yet
            self._request = None
        accepted = self.health.accepted
        outputs = super().handle(now, event)
        proven = self.health.accepted > accepted and request and request.jar is self._jar
        if proven and self._jar and (spare := self._jar.spare(now.raw_ns)):
            outputs.append(Ask("save", SaveCookies(self._nts, spare)))
        return outputs

    def reject(self, now: Reading) -> list[Output]:
        if now.raw_ns < self._reject_at_ns or is_numeric(self._nts.server.host):
            return []
        self._reject_at_ns = now.raw_ns + _REJECT_EVERY_NS
        self._unusable(now, refused=True)
        return self.wake(now)

    def request_burst(self, now: Reading) -> None:
        if self._failure and not self.health.reach:
            self._backoff.hurry(now.raw_ns)
        super().request_burst(now)

    def force_burst(self, now: Reading) -> None:
        self._backoff.cut_short()
        super().force_burst(now)

    def stop(self) -> list[Request]:
        session = self._jar and self._jar.give_up(len(self._jar.cookies))
        self._drop_keys()
        return super().stop() + ([Ask("save", SaveCookies(self._nts, session))] if session else [])

    def _ready(self) -> bool:
        return bool(self._jar and self._jar.cookies)

    def _seal(self, header: bytes) -> bytes:
        jar, random = self._jar, self.context.random
        assert jar is not None
        self._request = _Request(jar, random.randbytes(IDENTIFIER_BYTES), jar.cookies.popleft())
        return seal_request(
            header,
            jar.session.send_key,
            identifier=self._request.identifier,
            nonce=random.randbytes(NONCE_BYTES),
            cookie=self._request.cookie,
            spares=self._refill.spares(len(jar.cookies), self.misses),
        )

    def _unseal(self, now: Reading, data: bytes) -> None:
        request = self._request
        if request is None:
            raise RejectedError("unexpected")
        try:
            cookies = open_reply(data, request.jar.session.receive_key, request.identifier)
        except RejectedError as rejection:
            if rejection.reason == "nak" and request.jar is self._jar:
                self._renew_at_ns = min(self._renew_at_ns, now.raw_ns + _NAK_GRACE_NS)
            raise
        request.jar.refill(cookies)
        self._refill.answered()
        if request.jar is self._jar:
            self._renew_at_ns = NEVER

    def _admit(self, measurement: Measurement | None) -> None:
        """RFC 8915, section 8.5: a server vouches only for times at which its certificate is valid."""
        assert self._request is not None
        period = self._request.jar.session.unconfirmed_ns
        for leg in (measurement.outbound, measurement.inbound) if measurement else ():
            if period and leg and not period[0] <= leg.reference_ns <= period[1]:
                raise RejectedError("certificate", _OUTSIDE_VALIDITY.format(whose="the time that it serves"))
        if self._request.jar is self._jar:
            self._leaving = False
            # While routine renewals fail, replies under the old keys must not cut the pauses short.
            if not self._stale:
                self._failure = ""
                self._backoff.proven()

    def _missed(self, now: Reading, *, answered: bool = False) -> None:
        super()._missed(now, answered=answered)
        if self.misses == _MISSES_TO_DOUBT_KEYS and not self._present:
            self._renew_at_ns = min(self._renew_at_ns, now.raw_ns)

    def _unusable(self, now: Reading, *, refused: bool) -> None:
        self._leaving = True
        if refused or self.misses >= _MISSES_TO_RENEW:
            self._renew_at_ns = min(self._renew_at_ns, now.raw_ns)

    def _describe_problem(self) -> str:
        return self._failure or super()._describe_problem()

    def _prepare_at_ns(self) -> int:
        if self._asking:
            return NEVER
        if self._starved() or self._stale:
            return self._backoff.allowed_at_ns
        if self._leaving and self._untried:  # the next poll goes to another address
            return NEVER
        return max(self._renew_at_ns, self._backoff.allowed_at_ns)

    def _starved(self) -> bool:
        return not self._ready() and not self._exchange.pending

    def _prepare(self, now: Reading) -> list[Output]:
        if not self._started:
            self._started = self._asking = True
            return [Ask("load", LoadCookies(self._nts))]
        self._time_known = self._time_known or self.context.synchronized
        outputs = self._review(now)
        if self._leaving and self._untried and self._ready() and not self._exchange.pending:
            self._leaving, self._renew_at_ns = False, NEVER
            outputs += self._use(self._untried.pop(0))
        if self._starved() and (self.misses or self._failure):
            self.health.reach, self.health.problem = 0, self._describe_problem()
        if now.raw_ns >= self._prepare_at_ns():
            outputs.append(self._ask_for_keys(now))
        return outputs

    def _review(self, now: Reading) -> list[Output]:
        """Give up keys that are too old, and check the certificate again once time is known or has moved."""
        jar = self._jar
        if jar is None:
            return []
        age_ns = _elapsed_ns(now) - jar.made_raw_ns
        period, time_ns, former_ns = jar.session.unconfirmed_ns, self._time_ns(now), self._former_time_ns(now)
        # The former time may admit an expired certificate, so a new exchange must soon take its place.
        moved = former_ns is not None and not period
        self._stale = moved or age_ns >= self._nts.refresh_seconds * SECOND_NS
        if age_ns >= 2 * self._nts.refresh_seconds * SECOND_NS:
            self._drop_keys()
        elif period and self.context.synchronized:
            if period[0] <= time_ns <= period[1]:
                jar.session = replace(jar.session, unconfirmed_ns=None, made_ns=time_ns - age_ns)
                self.context.certified_ns[self._nts.server] = time_ns - _elapsed_ns(now)
                return []
            if former_ns is not None and period[0] <= former_ns <= period[1]:
                return []
            self._drop_keys()
            self._exchange.close()
            self._failure = _OUTSIDE_VALIDITY.format(whose="the time now known")
            return [Close(CHANNEL), ReferenceChanged()]
        return []

    def _time_ns(self, now: Reading) -> int:
        return now.clock_ns - self.context.clock_offset_ns

    def _former_time_ns(self, now: Reading) -> int | None:
        """The time by which the certificate last passed, carried to now, if the time has moved since.

        A wrong server can lead the time outside its own certificate, and must still be heard once corrected.
        """
        if (certified_ns := self.context.certified_ns.get(self._nts.server)) is None:
            return None
        former_ns = certified_ns + _elapsed_ns(now)
        return former_ns if abs(former_ns - self._time_ns(now)) > _MOVED_NS else None

    def _drop_keys(self) -> None:
        if self._jar:
            self._in_use.difference_update(self._jar.session.servers)
        self._jar = None

    def _ask_for_keys(self, now: Reading) -> Ask:
        self._asking = True
        self._backoff.began(now.raw_ns)
        peer = self._jar.session.peer if self._jar else None
        if peer and (self._leaving or self.misses >= MAX_COOKIES):
            self._exclude(peer)
        provisional = self._nts.provisional_check and not self._time_known
        routine = self._stale and self._ready() and not self._failure
        saved_ns = self.context.saved_time_ns
        if self._time_known or saved_ns is None or saved_ns <= now.clock_ns:
            saved_ns = self._former_time_ns(now)
        time_ns = self._time_ns(now)
        query = Handshake(self._nts, time_ns, provisional, peer, tuple(self._avoid), routine, saved_ns)
        return Ask("handshake", query)

    def _exclude(self, peer: Address) -> None:
        self._avoid = [*(other for other in self._avoid if other != peer), peer][-MAX_ADDRESSES:]

    def _handle_other(self, now: Reading, event: Event) -> list[Output]:
        if event.channel == "save":
            return []
        self._asking = False
        answer = event.value if isinstance(event, Answered) else None
        outputs: list[Output] = []
        if event.channel == "load":
            if isinstance(answer, Session):
                made_raw_ns = _elapsed_ns(now) - max(0, self._time_ns(now) - answer.made_ns)
                self.context.certified_ns.setdefault(self._nts.server, answer.made_ns - made_raw_ns)
                outputs = self._adopt(answer, made_raw_ns)
        elif isinstance(event, Failed):
            if self._stale and self._ready():  # a routine renewal can wait
                self._backoff.reached(now.raw_ns)
            else:
                self._backoff.failed(now.raw_ns, event.cause, synchronized=self.context.synchronized)
            self._fail(event.reason)
        else:
            self._backoff.reached(now.raw_ns)
            if isinstance(answer, Session):
                if not answer.unconfirmed_ns:
                    self.context.certified_ns[self._nts.server] = answer.made_ns - _elapsed_ns(now)
                outputs = self._adopt(answer, _elapsed_ns(now))
            elif isinstance(answer, Refusal):
                self._fail(answer.problem)
        return outputs + self.wake(now)

    def _fail(self, problem: str) -> None:
        """While the old keys work, the source stays selectable."""
        self._failure = problem
        if not self.health.reach:
            self.health.problem = problem

    def _adopt(self, session: Session, made_raw_ns: int) -> list[Output]:
        # What counts in source selection is the NTP server, whichever key exchange led to it.
        mine = self._jar.session.servers if self._jar else ()
        if taken := self._in_use.intersection(session.servers).difference(mine):
            self._exclude(session.peer)
            # Not marked as spare: were it the last NTS source, plain ones would become selectable.
            self._fail(f"another source already uses {min(taken)}; remove one of them")
            return []
        self._drop_keys()
        self._in_use.update(session.servers)
        self._refill.forget()
        self._jar = CookieJar(session, made_raw_ns)
        self._avoid = [peer for peer in self._avoid if peer != session.peer]
        if not self.health.reach and (self._failure or self.misses):
            self._exchange.close()  # the old keys did not work, which is no longer news
            self._schedule.hurry()
        servers = session.servers
        first = servers.index(self.server) + self._leaving if self.server in servers else 0
        server, *self._untried = servers[first:] + servers[:first]
        self._failure, self._renew_at_ns = "", NEVER
        self._leaving = self._stale = False
        return [] if server == self.server else self._use(server)
