"""What every simulated server, master or reference clock has: a clock of its own and a path to the host.

A new kind subclasses both classes here, and is listed in `models.py`.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Generic, Self, TypeVar

from pydantic import Field

from qsyncd.address import Address
from qsyncd.config.base import Line, Settings
from qsyncd.config.model import AnySource
from qsyncd.sim.network import NetworkSettings, OneWayPath
from qsyncd.sim.recording import DelayReplay, Delays
from qsyncd.sim.world import Socket, World, nanoseconds
from qsyncd.sources.base import Endpoint, Query

_SWINGS = ((1.0, 0.8), (2.6, 0.5), (0.37, 0.33))
"""A wander's sinusoids: the period of each, in the given one, and its share of the RMS. They never repeat."""


class ReferenceSettings(Settings):
    """A [[server]] table."""

    kind: str
    name: Line = Field("", max_length=100, description="What events call it; by default, its address.")
    offset_seconds: float = Field(
        0.0, ge=-1e9, le=1e9, description="How far its clock is ahead of the truth."
    )
    drift_ppm: float = Field(0.0, ge=-1e5, le=1e5, description="How fast that error grows.")
    wander_seconds: float = Field(
        0.0, ge=0, le=1e3, description="The RMS of its clock's smooth swings about that error."
    )
    wander_period_seconds: float = Field(
        25_000.0, ge=1, le=1e9, description="How long the largest of those swings takes."
    )
    network: NetworkSettings = Field(
        default_factory=NetworkSettings, description="Keys of [network] that differ on its path."
    )

    @property
    def target(self) -> str:
        """An address, an interface or a path."""
        raise NotImplementedError

    @property
    def label(self) -> str:
        return self.name or self.target

    def build(self, world: World) -> "Reference[Any]":
        raise NotImplementedError

    def source_table(self, poll: int) -> dict[str, Any]:
        """A [[source]] table that uses this reference, for a scenario that lists none."""
        raise NotImplementedError

    @classmethod
    def serving(cls, source: AnySource, number: int) -> Sequence[Self]:
        """Honest references for the `number`th source, for a scenario that lists none."""
        return []


Table = TypeVar("Table", bound=ReferenceSettings)


class Reference(Generic[Table]):
    def __init__(self, settings: Table, world: World) -> None:
        self.settings = settings
        self.world = world
        self.random = world.random(settings.label)
        self.up = OneWayPath("up", world.random(f"{settings.label}/up"))
        self.down = OneWayPath("down", world.random(f"{settings.label}/down"))
        self.recorded = DelayReplay(world.random(f"{settings.label}/recording"))
        self.outages = 0
        """How many outages cut it off at present."""
        self._drifted_ns = self._changed_ns = 0
        luck = world.random(f"{settings.label}/wander")
        self._swings = [(period, share, luck.uniform(0, math.tau)) for period, share in _SWINGS]

    def serves(self, endpoint: Endpoint) -> bool:
        """Whether what the host sends on such a socket comes here."""
        return False

    def has_route(self) -> bool:
        """Whether the host can send to it."""
        return True

    def receive(self, socket: Socket, data: bytes, to: Address | None) -> None:
        """A datagram has crossed the path from the host."""

    def answer(self, query: Query) -> object:
        """NotImplemented if the query is for another. A QsyncdError raised here makes it fail."""
        return NotImplemented

    def addresses(self, name: Address) -> list[Address]:
        """Its part in the DNS answer for a name."""
        return []

    def change(self, settings: Table) -> None:
        """An event has given it new settings."""
        self._drifted_ns = self._drift_ns()
        self._changed_ns, self.settings = self.world.now_ns, settings

    def reroute(self, network: NetworkSettings) -> None:
        self.up.change(network)
        self.down.change(network)
        if "delays_file" in network.model_fields_set:
            self.recorded.load(network.delays_file)

    def error_ns(self) -> int:
        """How far its clock is ahead of the truth now."""
        return nanoseconds(self.settings.offset_seconds) + self._drift_ns() + self._wander_ns()

    def _drift_ns(self) -> int:
        return self._drifted_ns + round(
            (self.world.now_ns - self._changed_ns) * self.settings.drift_ppm * 1e-6
        )

    def _wander_ns(self) -> int:
        if not self.settings.wander_seconds:
            return 0
        angle = math.tau * self.world.now_ns / nanoseconds(self.settings.wander_period_seconds)
        swing = sum(share * math.sin(angle / period + phase) for period, share, phase in self._swings)
        return nanoseconds(math.sqrt(2) * self.settings.wander_seconds * swing)

    def listeners(self) -> list[Socket]:
        """The host's open sockets that it serves."""
        return [socket for socket in self.world.sockets.values() if self.serves(socket.endpoint)]

    def send(self, socket: Socket, data: bytes, sender: Address | None = None) -> None:
        """Put a datagram on the path to the host."""
        if not self.outages:
            for delay_ns in self.down.arrivals_ns(self.recorded.row_of(socket).down_s):
                self.world.after(delay_ns, partial(socket.deliver, data, sender))

    def carry(self, socket: Socket, data: bytes, to: Address | None) -> None:
        """Put a datagram on the path from the host."""
        recorded = self._request_delays(socket)
        if not self.outages:
            for delay_ns in self.up.arrivals_ns(recorded.up_s):
                self.world.after(delay_ns, partial(self.receive, socket, data, to))

    def _request_delays(self, socket: Socket) -> Delays:
        """A request starts an exchange, even if it is then lost."""
        return self.recorded.start_exchange(socket)
