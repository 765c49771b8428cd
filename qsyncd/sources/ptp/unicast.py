"""Unicast negotiation (section 16.1), from the side that asks.

Every master of the table is asked for Announce, and only the chosen one for Sync and Delay_Resp.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.ptp.exchange import SHORTEST_DELAY_INTERVAL
from qsyncd.sources.ptp.messages import UNICAST, DroppedError, Kind, Message, interval_s
from qsyncd.sources.ptp.signaling import EVERY_PORT, Action, Tlv, decode_signaling, encode_signaling

_NAMES = {Kind.ANNOUNCE: "Announce", Kind.SYNC: "Sync", Kind.DELAY_RESP: "Delay_Resp"}
_KEYS = {Kind.ANNOUNCE: "announce_interval", Kind.SYNC: "sync_interval", Kind.DELAY_RESP: "delay_interval"}
_RETRY_S = (1, 1, 2, 4, 8, 16)
"""After each request in a row that gets no answer. The last repeats."""
_RETRY_REFUSED_S = (2, 2, 60)
"""After each refusal in a row. G.8275.2 wants at least a second, and a minute after three."""
_UNANSWERED_TO_GIVE_UP = 4
"""Three of these have had their time, which is more in a row than ordinary loss explains."""
_SILENT_INTERVALS, _LEAST_SILENCE_S = 6, 3.0
"""A master that restarts forgets its grants without a word, so a stream this silent is asked for again."""
_MAINTAIN_GRANT = 0x02
"""With this flag a cancellation is about what its sender gets, and not about what it grants."""


class Signal(NamedTuple):
    message: Message
    host: str


@dataclass
class _Grant:
    """One kind of message that is wanted from one master."""

    log_interval: int
    """As granted, or until then as asked for."""
    ask_at_ns: int = 0
    expires_ns: int = 0
    heard_ns: int = 0
    unanswered: int = 0
    refusals: int = 0
    cancelled: bool = False
    """The latest refusal was a cancellation, and not a denial."""

    @property
    def due_ns(self) -> int:
        if self.unanswered or self.refusals or not self.expires_ns:
            return self.ask_at_ns
        silence_s = max(_LEAST_SILENCE_S, _SILENT_INTERVALS * interval_s(self.log_interval, 1.0))
        return min(self.ask_at_ns, self.heard_ns + round(silence_s * SECOND_NS))

    def ask(self, raw_ns: int) -> None:
        self.unanswered += 1
        self.ask_at_ns = raw_ns + _pause_ns(_RETRY_S, self.unanswered)

    def refuse(self, raw_ns: int, *, cancelled: bool) -> None:
        """A denied renewal leaves the rest of the old grant."""
        self.unanswered, self.refusals, self.cancelled = 0, self.refusals + 1, cancelled
        self.ask_at_ns = raw_ns + _pause_ns(_RETRY_REFUSED_S, self.refusals)
        if cancelled:
            self.expires_ns = 0

    def take(self, raw_ns: int, log_interval: int, duration_s: int) -> None:
        """Renewal starts half-way, which leaves time for several tries."""
        self.log_interval, self.unanswered, self.refusals = log_interval, 0, 0
        self.heard_ns, self.expires_ns = raw_ns, raw_ns + duration_s * SECOND_NS
        self.ask_at_ns = raw_ns + max(SECOND_NS, duration_s * SECOND_NS // 2)


def _pause_ns(pauses_s: tuple[int, ...], count: int) -> int:
    return pauses_s[min(count, len(pauses_s)) - 1] * SECOND_NS


@dataclass
class _Grantor:
    port: bytes = EVERY_PORT
    """Known from its first answer."""
    grants: dict[int, _Grant] = field(default_factory=dict)


class Negotiation:
    def __init__(self, settings: PtpSettings, port: bytes) -> None:
        self._settings = settings
        self._port = port
        self._sequence = 0
        self._intervals = {Kind.ANNOUNCE: settings.announce_interval, Kind.SYNC: settings.sync_interval}
        if settings.delay_mechanism == "e2e":
            self._intervals[Kind.DELAY_RESP] = max(settings.delay_interval, SHORTEST_DELAY_INTERVAL)
        self._grantors = {
            host: _Grantor(grants={Kind.ANNOUNCE: _Grant(settings.announce_interval)})
            for host in settings.unicast_masters
        }

    @property
    def due_ns(self) -> int:
        return min(grant.due_ns for grantor in self._grantors.values() for grant in grantor.grants.values())

    def requests(self, raw_ns: int) -> list[Signal]:
        """The first requests, renewals and retries that are due."""
        signals = []
        for host, grantor in self._grantors.items():
            tlvs = []
            for kind, grant in grantor.grants.items():
                if grant.due_ns <= raw_ns:
                    grant.ask(raw_ns)
                    interval = self._intervals[Kind(kind)]
                    tlvs.append(Tlv(Action.REQUEST, kind, interval, self._settings.grant_seconds))
            # Not to its port: another machine may have the address by now, and would ignore that.
            signals += self._signal(host, EVERY_PORT, tlvs)
        return signals

    def choose(self, chosen: str | None) -> list[Signal]:
        """Want time from this master alone, and cancel that of any other."""
        timing = [kind for kind in self._intervals if kind is not Kind.ANNOUNCE]
        signals = []
        for host, grantor in self._grantors.items():
            if host == chosen:
                for kind in timing:
                    grantor.grants.setdefault(kind, _Grant(self._intervals[kind]))
            else:
                signals += self._cancel(host, timing)
        return signals

    def stop(self) -> list[Signal]:
        return [signal for host in self._grantors for signal in self._cancel(host, self._intervals)]

    def admit(self, raw_ns: int, message: Message, host: str) -> None:
        """Raise DroppedError unless this Announce, Sync, Follow_Up or Delay_Resp is from a grantor."""
        grantor = self._grantors.get(host)
        if grantor is None or not message.flags & UNICAST:
            raise DroppedError("unlisted")
        if message.sender != grantor.port:
            raise DroppedError("other_master")
        if grant := grantor.grants.get(message.kind):
            grant.heard_ns = raw_ns

    def take(self, raw_ns: int, message: Message, host: str) -> list[Signal]:
        """Take a Signaling message and return the replies, or raise DroppedError."""
        target, tlvs = decode_signaling(message.body)
        if (grantor := self._grantors.get(host)) is None:
            raise DroppedError("unlisted")
        if target not in (self._port, EVERY_PORT):
            raise DroppedError("other_client")
        replies = {}
        for tlv in tlvs:
            grant = grantor.grants.get(tlv.kind)
            if tlv.action is Action.GRANT and grant and grant.unanswered:
                grantor.port = message.sender
                if duration_s := min(tlv.duration_s, self._settings.grant_seconds):
                    grant.take(raw_ns, tlv.log_interval, duration_s)
                else:
                    grant.refuse(raw_ns, cancelled=False)
            elif tlv.action is Action.CANCEL and message.sender == grantor.port:
                replies[tlv.kind] = tlv._replace(action=Action.ACKNOWLEDGE_CANCEL)
                if grant and grant.expires_ns and not tlv.flags & _MAINTAIN_GRANT:
                    grant.refuse(raw_ns, cancelled=True)
        return self._signal(host, message.sender, list(replies.values()))

    def granted(self, raw_ns: int, host: str) -> dict[int, int]:
        """The log2 interval of each kind of message whose grant is in force."""
        grants = self._grantors[host].grants
        return {kind: grant.log_interval for kind, grant in grants.items() if raw_ns < grant.expires_ns}

    def has_withdrawn(self, host: str) -> bool:
        """Whether it has cancelled its Announce messages."""
        grant = self._grantors[host].grants[Kind.ANNOUNCE]
        return grant.cancelled and not grant.expires_ns

    def problem(self, raw_ns: int, host: str, kinds: Iterable[Kind] = (Kind.SYNC, Kind.DELAY_RESP)) -> str:
        """Why a grant that is wanted from this master is not in force, once that is more than a wait."""
        for kind in kinds:
            grant, name = self._grantors[host].grants.get(kind), _NAMES[kind]
            if grant is None or raw_ns < grant.expires_ns:
                continue
            if grant.refusals and grant.cancelled:
                return f"{host} has cancelled its grant of {name} messages; see its log"
            if grant.refusals:
                return (
                    f"{host} denies {name} messages; check that it allows this client, "
                    f"that it has room for it, and its limits on {_KEYS[kind]} and grant_seconds"
                )
            if grant.unanswered >= _UNANSWERED_TO_GIVE_UP:
                what = (
                    f"the grant of {name} messages has expired, as {host} does not answer"
                    if grant.expires_ns
                    else f"{host} does not answer requests for {name} messages"
                )
                ports = (
                    "" if self._settings.transport == "l2" else ", and that no firewall drops UDP port 320"
                )
                return f"{what}; check that it offers unicast in domain {self._settings.domain}{ports}"
        return ""

    def why_no_master(self, raw_ns: int) -> str:
        problems = (self.problem(raw_ns, host, [Kind.ANNOUNCE]) for host in self._grantors)
        return next(filter(None, problems), "") or (
            "the unicast masters grant Announce messages, but send none; check that their ports are masters"
        )

    def _cancel(self, host: str, kinds: Iterable[Kind]) -> list[Signal]:
        """A cancellation that is lost costs the master only the rest of the grant, so it is sent once."""
        grantor = self._grantors[host]
        ended = {kind: grantor.grants.pop(kind) for kind in kinds if kind in grantor.grants}
        held = [kind for kind, grant in ended.items() if grant.expires_ns or grant.unanswered]
        return self._signal(host, grantor.port, [Tlv(Action.CANCEL, kind) for kind in held])

    def _signal(self, host: str, target: bytes, tlvs: list[Tlv]) -> list[Signal]:
        if not tlvs:
            return []
        self._sequence = (self._sequence + 1) & 0xFFFF
        body = encode_signaling(target, tlvs)
        return [Signal(Message(Kind.SIGNALING, self._port, self._sequence, body, flags=UNICAST), host)]
