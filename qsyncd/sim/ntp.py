"""Simulated NTP servers, honest and otherwise."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Self

from pydantic import Field, field_validator

from qsyncd.address import Address, is_numeric, parse_address
from qsyncd.clock.protocol import Leap
from qsyncd.config.base import Line
from qsyncd.config.model import AnySource
from qsyncd.config.ntp import NTP_PORT, PoolSettings
from qsyncd.measurement import DAY_NS, SECOND_NS
from qsyncd.sim.reference import Reference, ReferenceSettings
from qsyncd.sim.responder import Profile, Responder
from qsyncd.sim.world import Socket, World, nanoseconds
from qsyncd.sources.base import Cause, Endpoint, UdpPeer
from qsyncd.sources.ntp.packet import HEADER_BYTES
from qsyncd.sources.ntp.symmetric import KEY_ID_BYTES, SymmetricKey

FAULTS = {
    "black_hole": ("timed out", Cause.SILENCE),
    "refused": ("connection refused", Cause.REFUSED),
    "unreachable": ("no route to host", Cause.SILENCE),
    "no_route": ("network is unreachable", Cause.UNDELIVERED),
}
"""What a socket reports for each value of `fault`."""


def simulated_key(number: int) -> SymmetricKey:
    """No key file is read: the host and every server have a made-up key for each id."""
    return SymmetricKey(number, "sha1", b"simulated")


class NtpReferenceSettings(Profile, ReferenceSettings):
    kind: Literal["ntp"] = "ntp"
    address: str = Field(description="An IP address, with an optional port.")
    dns: Line = Field("", description="A name that resolves to it. Servers that share one are a pool.")
    fault: Literal["none", "black_hole", "refused", "unreachable", "no_route"] = Field(
        "none",
        description="Packets to it vanish, or bring an ICMP error from its host or from a router, "
        "or cannot be sent.",
    )
    max_packet_bytes: int | None = Field(None, ge=0, description="Its path drops longer NTP requests.")
    only_source_port: int | None = Field(
        None, ge=1, le=65_535, description="Its path drops NTP requests from any other port."
    )
    transmit_lag_seconds: float = Field(
        0.0, ge=0, le=1, description="The mean time by which a reply leaves after its transmit timestamp."
    )
    leap: Literal["announce", "early", "silent", "ignore", "smear", "false"] = Field(
        "announce",
        description="It announces a leap second on the day, or all month, or applies it unannounced, or "
        "misses it, or spreads it from noon to noon; `false` announces an insertion at all times.",
    )
    marks_smear: bool = Field(True, description="While smearing, its reference id says so, as ntpd's does.")

    @field_validator("address")
    @classmethod
    def _numeric(cls, text: str) -> str:
        address = parse_address(text, NTP_PORT)
        if not is_numeric(address.host):
            raise ValueError("it must be an IP address; give the name as dns")
        return address.brief(NTP_PORT)

    @field_validator("dns")
    @classmethod
    def _canonical(cls, text: str) -> str:
        return text and parse_address(text, NTP_PORT).host

    @property
    def target(self) -> str:
        return self.address

    def build(self, world: World) -> "NtpServer":
        return NtpServer(self, world)

    def source_table(self, poll: int) -> dict[str, Any]:
        return {"address": self.address, "name": self.name, "minpoll": poll, "maxpoll": poll}

    @classmethod
    def serving(cls, source: AnySource, number: int) -> Sequence[Self]:
        if source.kind != "ntp" and source.kind != "pool":
            return []
        host, port = source.server
        if is_numeric(host):
            return [cls(address=source.address)]
        count = 2 * source.servers if isinstance(source, PoolSettings) else 1
        return [cls(address=f"[2001:db8:{number:x}::{n + 1:x}]:{port}", dns=host) for n in range(count)]


class NtpServer(Reference[NtpReferenceSettings]):
    def __init__(self, settings: NtpReferenceSettings, world: World) -> None:
        super().__init__(settings, world)
        self.address = parse_address(settings.address, NTP_PORT)
        self._responder = Responder(settings)

    def change(self, settings: NtpReferenceSettings) -> None:
        super().change(settings)
        self._responder.profile = settings

    def serves(self, endpoint: Endpoint) -> bool:
        return isinstance(endpoint, UdpPeer) and endpoint.address == self.address

    def addresses(self, name: Address) -> list[Address]:
        return [Address(self.address.host, name.port)] if name.host == self.settings.dns else []

    def has_route(self) -> bool:
        return not self.world.link_outages and self.settings.fault != "no_route"

    def carry(self, socket: Socket, data: bytes, to: Address | None) -> None:
        settings, endpoint = self.settings, socket.endpoint
        assert isinstance(endpoint, UdpPeer)
        too_long = settings.max_packet_bytes is not None and len(data) > settings.max_packet_bytes
        if not too_long and settings.only_source_port in (None, endpoint.source_port):
            super().carry(socket, data, to)

    def receive(self, socket: Socket, data: bytes, to: Address | None) -> None:
        if self.settings.fault == "none":
            self._reply(socket, data)
        elif self.settings.fault != "black_hole":
            self.world.after(self.down.delay_ns(), partial(socket.fail, *FAULTS[self.settings.fault]))

    def _reply(self, socket: Socket, data: bytes) -> None:
        time_ns = self.time_ns()
        marks = self.settings.leap == "smear" and self.settings.marks_smear and bool(self.world.leap)
        smearing = marks and 0 < self._smeared_share() < 1
        if reply := self._responder.reply(data, time_ns, time_ns, self._announcement(), smearing=smearing):
            lag_ns = nanoseconds(self.settings.transmit_lag_seconds * self.random.uniform(0.5, 1.5))
            self._responder.sent(time_ns, time_ns + lag_ns)
            if datagram := self._seal(data, reply):
                self.world.after(lag_ns, partial(self.send, socket, datagram, self.address))

    def _seal(self, request: bytes, header: bytes) -> bytes | None:
        """The datagram for a reply, or None to send nothing."""
        if len(request) == HEADER_BYTES:
            return header
        key = simulated_key(int.from_bytes(request[HEADER_BYTES:][:KEY_ID_BYTES]))
        return key.sign(header) if key.verifies(request[:HEADER_BYTES], request[HEADER_BYTES:]) else None

    def time_ns(self) -> int:
        world, manner = self.world, self.settings.leap
        if manner == "smear":
            return (
                world.unleapt_ns() - round(world.leap * SECOND_NS * self._smeared_share()) + self.error_ns()
            )
        return (world.unleapt_ns() if manner == "ignore" else world.utc_ns()) + self.error_ns()

    def _smeared_share(self) -> float:
        return max(0.0, min(1.0, 0.5 + (self.world.unleapt_ns() - self.world.midnight_ns) / DAY_NS))

    def _announcement(self) -> Leap:
        if self.settings.leap == "false":
            return Leap.INSERT
        notice_ns = {"announce": DAY_NS, "early": 28 * DAY_NS}.get(self.settings.leap, 0)
        # The flag stays set through an inserted second.
        return self.world.leap if 0 < self.world.midnight_ns - self.world.utc_ns() <= notice_ns else Leap.NONE
