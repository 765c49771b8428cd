"""Unicast negotiation in a simulated master, which has the host as its one client."""

from collections import Counter
from typing import TYPE_CHECKING

from qsyncd.measurement import SECOND_NS
from qsyncd.sources.ptp.messages import UNICAST, Kind, Message
from qsyncd.sources.ptp.signaling import EVERY_PORT, Action, Tlv, decode_signaling, encode_signaling

if TYPE_CHECKING:
    from qsyncd.sim.ptp import PtpMaster


class Grants:
    def __init__(self, master: "PtpMaster") -> None:
        self.received: Counter[Action] = Counter()
        self._master = master
        self._client = EVERY_PORT
        self._grants: dict[int, tuple[int, int]] = {}
        """The log2 interval and the end of each."""

    def log_interval(self, kind: int) -> int | None:
        """None unless a grant is in force."""
        log_interval, end_ns = self._grants.get(kind, (0, 0))
        return log_interval if self._master.world.now_ns < end_ns else None

    def receive(self, message: Message) -> None:
        if self._master.settings.negotiation in ("none", "ignore"):
            return
        self._client = message.sender
        for tlv in decode_signaling(message.body)[1]:
            self.received[tlv.action] += 1
            if tlv.action is Action.REQUEST:
                self._send(self._decide(tlv))
            elif tlv.action is Action.CANCEL:
                self._grants.pop(tlv.kind, None)
                self._send(tlv._replace(action=Action.ACKNOWLEDGE_CANCEL))

    def end(self, *, openly: bool) -> None:
        for kind in self._grants if openly else ():
            self._send(Tlv(Action.CANCEL, kind))
        self._grants.clear()

    def _decide(self, request: Tlv) -> Tlv:
        settings, duration_s = self._master.settings, 0
        if settings.negotiation in ("grant", "forget"):
            duration_s = min(request.duration_s, settings.longest_grant_seconds)
            self._grants[request.kind] = (
                request.log_interval,
                self._master.world.now_ns + duration_s * SECOND_NS,
            )
        return request._replace(action=Action.GRANT, duration_s=duration_s)

    def _send(self, tlv: Tlv) -> None:
        body = encode_signaling(self._client, [tlv])
        self._master.emit(Message(Kind.SIGNALING, self._master.port, 0, body, flags=UNICAST))
