"""Simulated PTP masters, with the transparent clock that may stand between one and the host."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Self

from pydantic import Field, field_validator

from qsyncd.address import Address
from qsyncd.clock.protocol import Leap
from qsyncd.config.base import Line
from qsyncd.config.model import AnySource
from qsyncd.config.ptp import transport_of, unicast_address
from qsyncd.measurement import DAY_NS, SECOND_NS
from qsyncd.sim.ptp_grants import Grants
from qsyncd.sim.ptp_neighbour import Neighbour
from qsyncd.sim.recording import Delays
from qsyncd.sim.reference import Reference, ReferenceSettings
from qsyncd.sim.world import TAI_OFFSET_S, Socket, World, nanoseconds
from qsyncd.sources.base import Endpoint, Query
from qsyncd.sources.devices import FindInterface, PtpFrames, PtpSocket
from qsyncd.sources.ptp import messages
from qsyncd.sources.ptp.messages import Announcement, Kind, Message, encode_timestamp
from qsyncd.sources.ptp.network import EVENT_PORT, GENERAL_PORT
from qsyncd.sources.ptp.timescale import TimeProperties

_LEAP_FLAGS = {Leap.NONE: 0, Leap.INSERT: messages.LEAP_61, Leap.DELETE: messages.LEAP_59}


class PtpClockSettings(ReferenceSettings):
    """The keys that a master and a hardware clock share."""

    domain: int = Field(0, ge=0, le=255, description="Its PTP domain.")
    timescale: Literal["tai", "utc"] = Field("tai", description="What its clock counts.")
    flagged: Literal["truly", "tai", "utc"] = Field(
        "truly", description="The timescale that its flag claims."
    )
    utc_offset_valid: bool = Field(True, description="In TAI, it marks its UTC offset valid and flags leaps.")
    utc_offset_error_seconds: int = Field(
        0, ge=-1000, le=1000, description="Added to the offset it announces."
    )
    clock_class: int = Field(6, ge=0, le=255, description="The grandmaster's clock class.")
    sync_interval: int = Field(0, ge=-7, le=6, description="Between Sync messages, in log2 seconds.")

    def time_ns(self, world: World) -> int:
        return world.unleapt_ns() + TAI_OFFSET_S * SECOND_NS if self.timescale == "tai" else world.utc_ns()

    def properties(self, world: World) -> TimeProperties:
        flags = 0
        if (self.timescale if self.flagged == "truly" else self.flagged) == "tai":
            flags = messages.PTP_TIMESCALE
        if flags and self.utc_offset_valid:
            soon = 0 < world.midnight_ns - world.utc_ns() <= DAY_NS // 2 and not world.leapt()
            flags |= messages.UTC_OFFSET_VALID | _LEAP_FLAGS[world.leap if soon else Leap.NONE]
        return TimeProperties(flags, TAI_OFFSET_S + world.leapt() + self.utc_offset_error_seconds)

    @property
    def identity(self) -> bytes:
        return hashlib.sha256(self.label.encode()).digest()[:8]


class PtpMasterSettings(PtpClockSettings):
    kind: Literal["ptp"] = "ptp"
    address: str = Field(
        "192.0.2.200", description="Its IP or MAC address, which also decides the transport."
    )
    interface: Line = Field("eth0", description="The host's interface that hears it.")
    priority1: int = Field(128, ge=0, le=255, description="The lower, the better the master.")
    priority2: int = Field(128, ge=0, le=255, description="The same, among masters of equal quality.")
    major_sdo_id: int = Field(
        0,
        ge=0,
        le=15,
        description="With 1, as in IEEE 802.1AS, it sends time only while the host answers it.",
    )
    announce_interval: int = Field(1, ge=-3, le=6, description="Between Announce messages, likewise.")
    delay_interval: int = Field(0, ge=-7, le=6, description="What it asks between delay requests, likewise.")
    two_step: bool = Field(True, description="A Follow_Up carries the time of each Sync and Pdelay_Resp.")
    follow_up_lag_seconds: float = Field(
        100e-6, ge=0, le=1, description="How long after the Sync that leaves; with less, it may overtake."
    )
    residence_seconds: float = Field(
        0.0, ge=0, le=1, description="The mean wait in a transparent clock, which corrects for it."
    )
    delay_mechanism: Literal["e2e", "p2p"] = Field("e2e", description="End-to-end, or peer delay.")
    turnaround_seconds: float = Field(
        1e-3, ge=0, le=0.1, description="How long the host's neighbour takes to answer a Pdelay_Req."
    )
    neighbour_drift_ppm: float | None = Field(
        None, ge=-1000, le=1000, description="If set, that neighbour is a bridge whose clock runs free."
    )
    negotiation: Literal["none", "grant", "deny", "cancel", "ignore", "forget"] = Field(
        "none",
        description="Other than `none`, it sends only unicast, and treats requests so. A change to `cancel` "
        "also cancels its grants, and one to `forget` drops them without a word.",
    )
    longest_grant_seconds: int = Field(
        1000, ge=1, le=86_400, description="It shortens longer grants to this."
    )
    first_sequence: int = Field(0, ge=0, le=0xFFFF, description="Where its sequence numbers start.")

    @field_validator("address")
    @classmethod
    def _numeric(cls, text: str) -> str:
        if not (address := unicast_address(text)):
            raise ValueError("it must be an IP address with no port, or a MAC address")
        return address

    @property
    def target(self) -> str:
        return self.address

    def build(self, world: World) -> "PtpMaster":
        return PtpMaster(self, world)

    def source_table(self, poll: int) -> dict[str, Any]:
        table = self.model_dump(include={"kind", "interface", "domain", "major_sdo_id", "delay_mechanism"})
        table["transport"] = transport_of(self.address)
        return table if self.negotiation == "none" else table | {"unicast_masters": [self.address]}

    @classmethod
    def serving(cls, source: AnySource, number: int) -> Sequence[Self]:
        if source.kind != "ptp":
            return []
        keys = source.model_dump(include={"interface", "domain", "major_sdo_id", "delay_mechanism"})
        keys["timescale"] = "utc" if source.timescale == "utc" else "tai"
        if source.unicast_masters:
            return [cls(address=address, negotiation="grant", **keys) for address in source.unicast_masters]
        address = {
            "udpv4": f"198.51.100.{number - 1}",
            "udpv6": f"2001:db8::319:{number:x}",
            "l2": f"02:00:00:00:00:{number - 1:02x}",
        }
        keys |= source.model_dump(include={"announce_interval", "sync_interval"})
        return [cls(address=address[source.transport], **keys)]


class PtpMaster(Reference[PtpMasterSettings]):
    def __init__(self, settings: PtpMasterSettings, world: World) -> None:
        super().__init__(settings, world)
        self.port = settings.identity + b"\x00\x01"
        self._syncs = self._announcements = settings.first_sequence
        self.neighbour = Neighbour(self)
        self.grants = Grants(self)
        world.after(nanoseconds(self.random.random()), self._announce)
        world.after(nanoseconds(self.random.random()), self._sync)

    def serves(self, endpoint: Endpoint) -> bool:
        if not isinstance(endpoint, PtpSocket | PtpFrames) or endpoint.interface != self.settings.interface:
            return False
        return transport_of(endpoint.groups[0]) == transport_of(self.settings.address)

    def answer(self, query: Query) -> object:
        return 1 if query == FindInterface(self.settings.interface) else NotImplemented

    def change(self, settings: PtpMasterSettings) -> None:
        before = self.settings.negotiation
        super().change(settings)
        if settings.negotiation != before and settings.negotiation in ("cancel", "forget"):
            self.grants.end(openly=settings.negotiation == "cancel")

    def receive(self, socket: Socket, data: bytes, to: Address | None) -> None:
        request, settings = Message.decode(data), self.settings
        for_another = request.flags & messages.UNICAST and not (to and to.host == settings.address)
        if for_another or (request.domain, request.profile) != (settings.domain, settings.major_sdo_id):
            return
        if request.kind is Kind.SIGNALING:
            self.grants.receive(request)
        elif settings.delay_mechanism == "p2p":
            self.neighbour.receive(request)
        elif request.kind is Kind.DELAY_REQ and self._offers(Kind.DELAY_RESP):
            residence_ns = self._residence_ns()
            self.world.after(residence_ns, partial(self._respond, request, residence_ns))

    def emit(self, message: Message) -> None:
        settings = self.settings
        data = message._replace(domain=settings.domain, profile=settings.major_sdo_id).encode()
        port = EVENT_PORT if message.kind.is_event else GENERAL_PORT
        for socket in self.listeners():
            if isinstance(socket.endpoint, PtpSocket | PtpFrames) and socket.endpoint.port in (port, 0):
                self.send(socket, data, Address(settings.address, port))

    def time_ns(self) -> int:
        return max(0, self.settings.time_ns(self.world) + self.error_ns())

    def _request_delays(self, socket: Socket) -> Delays:
        """In PTP a Sync starts the exchange, and a Delay_Req belongs to the latest."""
        return self.recorded.row

    def _offers(self, kind: Kind) -> bool:
        if self.settings.major_sdo_id == messages.GPTP and not self.neighbour.as_capable:
            return False
        return self.settings.negotiation == "none" or self.grants.log_interval(kind) is not None

    def _next_ns(self, kind: Kind, usual: int) -> int:
        granted = self.grants.log_interval(kind)
        return nanoseconds(2.0 ** (usual if granted is None else granted))

    def _respond(self, request: Message, residence_ns: int) -> None:
        unicast = request.flags & messages.UNICAST
        interval = messages.NO_INTERVAL if unicast else self.settings.delay_interval
        body = self._timestamp() + request.sender
        self._emit(Kind.DELAY_RESP, request.sequence, body, interval, unicast, residence_ns)

    def _announce(self) -> None:
        settings = self.settings
        self.world.after(self._next_ns(Kind.ANNOUNCE, settings.announce_interval), self._announce)
        self._announcements += 1
        if self._offers(Kind.ANNOUNCE):
            flags, offset_s = settings.properties(self.world)
            body = Announcement(offset_s, settings.priority1, settings.clock_class)
            body = body._replace(priority2=settings.priority2, grandmaster=settings.identity)
            self._emit(Kind.ANNOUNCE, self._announcements, body.encode(), settings.announce_interval, flags)
        if settings.delay_mechanism == "p2p":
            self.neighbour.ask()

    def _sync(self) -> None:
        settings, after = self.settings, self.world.after
        after(self._next_ns(Kind.SYNC, settings.sync_interval), self._sync)
        if not self._offers(Kind.SYNC):
            return
        self._syncs += 1
        self.recorded.advance()
        sequence, interval, residence_ns = self._syncs, settings.sync_interval, self._residence_ns()
        if not settings.two_step:
            after(
                residence_ns,
                partial(self._emit, Kind.SYNC, sequence, self._timestamp(), interval, 0, residence_ns),
            )
            return
        # As if through a one-step and then a two-step transparent clock, so that both fields count.
        first_ns = residence_ns // 2
        sync = (Kind.SYNC, sequence, encode_timestamp(0), interval, messages.TWO_STEP, first_ns)
        follow_up = (Kind.FOLLOW_UP, sequence, self._timestamp(), interval, 0, residence_ns - first_ns)
        after(residence_ns, partial(self._emit, *sync))
        after(residence_ns + nanoseconds(settings.follow_up_lag_seconds), partial(self._emit, *follow_up))

    def _emit(
        self, kind: Kind, sequence: int, body: bytes, interval: int, flags: int = 0, correction_ns: int = 0
    ) -> None:
        if self.settings.negotiation != "none":
            flags, interval = flags | messages.UNICAST, messages.NO_INTERVAL
        correction = correction_ns * messages.CORRECTION_PER_NS
        self.emit(Message(kind, self.port, sequence & 0xFFFF, body, 0, flags, correction, interval))

    def _residence_ns(self) -> int:
        return nanoseconds(self.settings.residence_seconds * self.random.expovariate(1.0))

    def _timestamp(self) -> bytes:
        return encode_timestamp(self.time_ns())
