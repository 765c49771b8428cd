"""The sockets of a PTP port, kept open as its interface comes and goes (annexes D, E and F)."""

from typing import cast

from qsyncd.address import Address
from qsyncd.config.ptp import PtpSettings
from qsyncd.config.ptp_profiles import FORWARDED_MAC, LINK_LOCAL_MAC
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import (
    NEVER,
    Answered,
    Ask,
    CardRequest,
    Close,
    Endpoint,
    Failed,
    Open,
    Output,
    Send,
    Traffic,
)
from qsyncd.sources.devices import FindInterface, PortUse, PtpFrames, PtpSocket
from qsyncd.sources.ptp.messages import PEER_DELAY, UNICAST, Message

EVENT_PORT, GENERAL_PORT = 319, 320
EVENT, GENERAL = "event", "general"
TRANSPORTS = ("udpv4", "udpv6", "l2")
"""A channel that only listens to a transport has its name."""

_INTERFACE = "interface"
_CHECK_NS = 2 * SECOND_NS
"""One default Announce interval: looking for the interface more often would find no master sooner."""


def groups(settings: PtpSettings, transport: str) -> tuple[str, str]:
    """The primary group, and that of peer delay."""
    if transport == "l2":
        return settings.destination_mac, LINK_LOCAL_MAC
    if transport == "udpv6":
        return f"ff0{settings.ipv6_scope:x}::181", "ff02::6b"
    return "224.0.1.129", "224.0.0.107"


def _ethernet_groups(settings: PtpSettings) -> tuple[str, ...]:
    """G.8275.1 lets each port choose where it sends, so both groups are always heard."""
    return tuple(dict.fromkeys((settings.destination_mac, FORWARDED_MAC, LINK_LOCAL_MAC)))


def listener(settings: PtpSettings, transport: str) -> Endpoint:
    """Hears the masters of a transport, and disturbs no other program."""
    if transport == "l2":
        return PtpFrames(settings.interface, groups=_ethernet_groups(settings))
    return PtpSocket(settings.interface, GENERAL_PORT, groups(settings, transport)[:1], use=PortUse.LISTENER)


class Network:
    """While there is no master, it also listens where one would be if the transport were set wrongly."""

    def __init__(self, settings: PtpSettings) -> None:
        self.problem = ""
        """Why the sockets cannot be opened."""
        self.listening = False
        self.send_error = ""
        self.sees_layer_2 = True
        self.check_at_ns = 0
        self._settings = settings
        self._other_transports = [transport for transport in TRANSPORTS if transport != settings.transport]
        self._index: int | None = None
        self._scouting = self._sending = False

    def check(self, raw_ns: int) -> list[Output]:
        self.check_at_ns = raw_ns + _CHECK_NS
        return [Ask(_INTERFACE, FindInterface(self._settings.interface))]

    def rest(self) -> list[Output]:
        """A master is heard, so the sockets work."""
        self.check_at_ns, self._scouting = NEVER, False
        return [Close(transport) for transport in self._other_transports]

    def handle(self, event: Answered | Failed) -> list[Output]:
        if isinstance(event, Answered):
            return self._open(cast(int, event.value)) if self.check_at_ns != NEVER else []
        if event.channel in TRANSPORTS:
            self.sees_layer_2 = self.sees_layer_2 and event.channel != "l2"
        elif event.channel != _INTERFACE and self._sending:
            self.send_error = event.reason
        else:
            self.problem = self.problem if event.channel == GENERAL and self.problem else event.reason
            self.listening = False
            return [Close(EVENT), Close(GENERAL)]
        return []

    def send(self, message: Message, host: str = "") -> Send:
        """To `host` if its flags say unicast, and else to its group."""
        settings = self._settings
        self._sending, self.send_error = True, ""
        if not message.flags & UNICAST:
            host = groups(settings, settings.transport)[message.kind in PEER_DELAY]
        data = message._replace(domain=settings.domain, profile=settings.major_sdo_id).encode()
        # Annex E: two spare bytes let a transparent clock fix the UDP checksum.
        data += bytes(2) if settings.transport == "udpv6" else b""
        channel, port = (EVENT, EVENT_PORT) if message.kind.is_event else (GENERAL, GENERAL_PORT)
        return Send(channel, data, Address(host, port))

    def _open(self, index: int) -> list[Output]:
        """An interface that was made anew has another index, and the old sockets are deaf to it."""
        settings = self._settings
        outputs: list[Output] = []
        if index != self._index:
            self._index, self.listening, self._scouting = index, False, False
        if not self.listening:
            self.listening, self._sending, self.problem = True, False, ""
            traffic = Traffic.PTP_LAYER_2 if settings.transport == "l2" else Traffic.PTP_UDP
            card = None if settings.timestamping == "software" else CardRequest(traffic, settings.interface)
            outputs += [
                Open(EVENT, self._endpoint(EVENT_PORT), card),
                Open(GENERAL, self._endpoint(GENERAL_PORT)),
            ]
        if not self._scouting and not settings.unicast_masters:
            self._scouting = self.sees_layer_2 = True
            outputs += [Open(other, listener(settings, other)) for other in self._other_transports]
        return outputs

    def _endpoint(self, port: int) -> Endpoint:
        settings = self._settings
        negotiated = settings.sync_interval if settings.unicast_masters else None
        if settings.transport == "l2":
            return PtpFrames(settings.interface, port, _ethernet_groups(settings), negotiated)
        # With end-to-end, the group of peer delay is joined only to recognize its requests.
        joined: tuple[str, ...] = groups(settings, settings.transport)
        if settings.unicast_masters:
            joined = joined[1:]
        whole = settings.unicast_masters or settings.delay_mechanism == "p2p"
        dscp = settings.dscp if port == EVENT_PORT else 0
        use = PortUse.WHOLE if whole else PortUse.SHARED
        return PtpSocket(settings.interface, port, joined, settings.ttl, dscp, use, negotiated)
