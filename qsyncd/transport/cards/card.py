"""The cards in use, which all sources share. What the kernel says of them is looked up again now and then."""

import socket
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

from qsyncd.clock.host import HostClock
from qsyncd.errors import QsyncdError, describe
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import CardRequest, Traffic
from qsyncd.transport.cards.addresses import interface_with
from qsyncd.transport.cards.driver import Configuration, abilities_of, bit_time_ns, enable
from qsyncd.transport.cards.tracker import Tracker
from qsyncd.transport.devices.phc import OpenClock
from qsyncd.transport.interface import index_of

_FRESH_NS = 2 * SECOND_NS
"""Another program, a reset of the driver or a bond's failover may change a card at any time. This mends it
before four Sync messages at the usual rate have been missed, for a few ioctls."""

_Answer = TypeVar("_Answer")


class Card(NamedTuple):
    """An interface that is ready for some traffic, or else only the reason why not."""

    tracker: Tracker | None = None
    problem: str = ""
    """With a tracker, it is the likely cause if timestamps are missing."""
    interface: str = ""
    interface_index: int = 0
    clock: str = ""
    transmits: bool = False
    bit_time_ns: float = 0.0


class Cards:
    def __init__(self, clock: HostClock) -> None:
        self._clock = clock
        self._clocks: dict[str, tuple[OpenClock, Tracker]] = {}
        """By path, as the ports of one card may share a clock."""
        self._written: dict[str, Configuration] = {}
        self._answers: dict[object, object] = {}
        self._stale_at_ns = 0

    def find(self, request: CardRequest, local_host: str, raw_ns: int) -> Card:
        if raw_ns >= self._stale_at_ns:
            self._answers, self._stale_at_ns = {}, raw_ns + _FRESH_NS
        return self._remembered((request, local_host), partial(self._prepare, request, local_host))

    def shares_clock(self, card: Card, index: int) -> bool:
        """Whether this card is the one that timestamped a packet, perhaps under a VLAN or a bond."""
        return (
            index == card.interface_index or self._remembered(index, partial(_clock_of, index)) == card.clock
        )

    def close(self) -> None:
        for device, _ in self._clocks.values():
            device.close()

    def _remembered(self, key: object, ask: Callable[[], _Answer]) -> _Answer:
        if key not in self._answers:
            self._answers[key] = ask()
        return cast(_Answer, self._answers[key])

    def _prepare(self, request: CardRequest, local_host: str) -> Card:
        try:
            return self._ready(request.interface or interface_with(local_host), request.traffic)
        except QsyncdError as error:
            return Card(problem=str(error))
        except OSError as error:
            return Card(problem=f"cannot ask about the card: {describe(error)}; run `qsyncd doctor`")

    def _ready(self, interface: str, traffic: Traffic) -> Card:
        abilities = abilities_of(interface)
        caveat = enable(interface, abilities, traffic, self._written)
        if abilities.clock not in self._clocks:
            device = OpenClock(abilities.clock, self._clock)
            self._clocks[abilities.clock] = device, Tracker(device.compare)
        tracker = self._clocks[abilities.clock][1]
        bit_ns = bit_time_ns(interface) if traffic is Traffic.NTP else 0.0
        return Card(
            tracker, caveat, interface, index_of(interface), abilities.clock, abilities.transmits, bit_ns
        )


def _clock_of(index: int) -> str:
    try:
        return abilities_of(socket.if_indextoname(index)).clock
    except (OSError, QsyncdError):
        return ""
