"""The contract between a source of time and the engine.

A source does no I/O. It is woken by its timer or handed an event, and returns outputs: requests
for the driver to carry out, and measurements for the estimator. Each socket or query of a source
is a *channel*, which the source names as it likes. Every instant is on the raw oscillator.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum, auto
from random import Random
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from qsyncd.address import Address
from qsyncd.clock.protocol import Leap, Reading
from qsyncd.config.base import SourceSettings
from qsyncd.errors import QsyncdError, describe
from qsyncd.leap_table import LeapTable
from qsyncd.measurement import Measurement

if TYPE_CHECKING:
    from qsyncd.sources.ntp.symmetric import SymmetricKey

NEVER = 1 << 62


class Endpoint:
    """Describes a datagram socket. Each driver knows how to open each subclass."""


class Query:
    """Describes a job with one answer. Each driver knows how to do each subclass."""

    blocks: ClassVar[bool] = False
    """Whether it may take long, so that the daemon must do it off the control loop."""


@dataclass(frozen=True)
class UdpPeer(Endpoint):
    """A socket that talks to one numeric address."""

    address: Address
    source_port: int = 0
    """The local port, which other sockets may share; 0 for a fresh random one."""


@dataclass(frozen=True)
class Resolve(Query):
    """Answered with a list of numeric addresses, best first."""

    blocks: ClassVar[bool] = True
    name: Address


@dataclass(frozen=True)
class ToRaw(Query):
    """Answered with the raw instant at which the system clock read `system_ns`, or None if unknown."""

    system_ns: int


class Traffic(StrEnum):
    """The kinds of packet that a card's receive filter tells apart."""

    NTP = "NTP"
    PTP_UDP = "PTP over UDP"
    PTP_LAYER_2 = "PTP over layer 2"


class CardRequest(NamedTuple):
    """Asks for the network card's timestamps on a channel, beside the kernel's."""

    traffic: Traffic
    interface: str = ""
    """By default, the one that has the socket's local address."""


class CardTimestamp(NamedTuple):
    """When the card saw a packet, or else why that is not known."""

    raw_ns: int | None = None
    error_s: float = 0.0
    """How far the conversion from the card's clock may have put it from the true instant."""
    problem: str = ""


class Open(NamedTuple):
    """Open a channel, closing any of the same name. Only a failure is reported."""

    channel: str
    endpoint: Endpoint
    card: CardRequest | None = None


class Send(NamedTuple):
    """Send a datagram, to `to` if the socket has no one peer. Ignored if the channel is not open."""

    channel: str
    data: bytes
    to: Address | None = None


class Close(NamedTuple):
    channel: str


class Ask(NamedTuple):
    """Ends in one Answered or one Failed."""

    channel: str
    query: Query


class ReferenceChanged:
    """The reference is now another clock, so the measurements so far no longer apply."""


Request = Open | Send | Close | Ask
Output = Request | Measurement | ReferenceChanged


class Received(NamedTuple):
    channel: str
    data: bytes
    raw_ns: int
    sender: Address | None = None
    kernel_timestamp: bool = True
    card: CardTimestamp | None = None
    """For `TimestampSelector`, which puts the card's timestamp in `raw_ns` before the source sees it."""
    degraded: bool = False
    """The source is on the card's timestamps, and this packet has none. The engine drops a measurement
    with a leg at this `raw_ns`; a source that derives anything else from it should skip it."""


class Transmitted(NamedTuple):
    """When the latest Send left. It comes at once with a timestamp taken just before the call, and may
    come once more, ahead of any reply, with the kernel's or the card's."""

    channel: str
    raw_ns: int
    kernel_timestamp: bool = True
    card: CardTimestamp | None = None
    degraded: bool = False
    """These two are as in Received."""


class Answered(NamedTuple):
    channel: str
    value: object


class Cause(IntEnum):
    """How far a failed request got, which decides how soon to try again. The farthest is the greatest."""

    UNDELIVERED = auto()
    """Nothing reached it: there is no route or no DNS, or the fault is on this host."""
    SILENCE = auto()
    """It left, but the server did not answer, so either the network or the server is down."""
    REFUSED = auto()
    """Its host answered, but gave no service."""

    @classmethod
    def of(cls, error: OSError) -> "Cause":
        if isinstance(error, TimeoutError):
            return cls.SILENCE
        return cls.REFUSED if isinstance(error, ConnectionError) else cls.UNDELIVERED


class NetworkError(QsyncdError):
    """Raised by a driver's handler, to give the Failed event its cause."""

    def __init__(self, message: str, cause: Cause) -> None:
        super().__init__(message)
        self.cause = cause

    @staticmethod
    def most_telling(errors: Iterable["NetworkError"]) -> "NetworkError":
        """The one that came nearest to a server. It does not depend on their order, as a change is logged."""
        return min(errors, key=lambda error: (-error.cause, str(error)))


class Failed(NamedTuple):
    """A request failed, or the network reported an error. An open channel stays open."""

    channel: str
    reason: str
    cause: Cause = Cause.UNDELIVERED

    @classmethod
    def of(cls, channel: str, error: OSError | QsyncdError) -> "Failed":
        if isinstance(error, OSError):
            return cls(channel, describe(error), Cause.of(error))
        return cls(channel, str(error), error.cause if isinstance(error, NetworkError) else Cause.UNDELIVERED)


Event = Received | Transmitted | Answered | Failed


@dataclass
class Context:
    """What all sources share. The engine keeps it current."""

    random: Random
    leap_table: LeapTable | None = None
    synchronized: bool = False
    clock_offset_ns: int = 0
    """How far the clock is ahead of the estimate, as it is for long after a step by another program."""
    saved_time_ns: int | None = None
    """The time that an earlier run saved, until first synchronized. A clock before it may be stale."""
    certified_ns: dict[Address, int] = field(default_factory=dict)
    """For each NTS server, the time by which its certificate last passed, less the time since boot."""
    keys: "dict[int, SymmetricKey]" = field(default_factory=dict)
    """The symmetric keys by id. The driver provides every one that a source names."""
    in_use: set[Address] = field(default_factory=set)
    """NTP servers that some source polls, so that none is counted twice."""
    in_use_by_nts: set[Address] = field(default_factory=set)
    """The same for NTS, apart so that no plain source can keep an authenticated one out."""
    ntp_clients: list["Source"] = field(default_factory=list)
    """When one of them is first answered, the network is up, and those that are silent try again."""


@dataclass
class Health:
    """A source's account of itself. The source writes it; the engine only reads it."""

    address: str = ""
    """The server, master or device in use."""
    reach: int = 0
    """One bit for each of the last eight expected samples, the newest lowest. Zero means silent."""
    problem: str = ""
    """Why it has no usable samples, with the cure. Any text makes it unselectable; a change is logged."""
    spare: bool = False
    """It has no reference of its own to offer (a pool ran out of addresses), so nobody waits for it."""
    stratum: int | None = None
    reference_id: str = ""
    root_delay_s: float = 0.0
    """Its own round trip to a reference clock, if it says. Half of that is in its root distance."""
    leap: Leap | None = None
    """What it announces for the end of the month; None if it cannot announce, and the leap table decides."""
    tai_offset_s: int | None = None
    """TAI - UTC as it validly announces it; None if it announces none."""
    smears: bool = False
    interleaved: bool = False
    kernel_timestamps: bool = False
    sent: int = 0
    accepted: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    """Messages not used, by a reason from a small fixed set of lower-case words (a metric label)."""


class Source(ABC):
    authenticated = False
    """Its samples are cryptographically protected."""
    local: ClassVar[bool] = False
    """Its samples cross no network, so it is selectable beside authenticated sources."""

    def __init__(self, settings: SourceSettings, context: Context) -> None:
        self.name = settings.label
        self.context = context
        self.health = Health(smears=settings.smears)
        self.wake_at_ns = 0
        """When to call `wake`: at first at once, and NEVER for no timer."""

    @property
    @abstractmethod
    def interval_s(self) -> float:
        """The usual time between samples at present."""

    @abstractmethod
    def wake(self, now: Reading) -> list[Output]:
        """The timer is due. This must move `wake_at_ns` on."""

    @abstractmethod
    def handle(self, now: Reading, event: Event) -> list[Output]:
        """Take an event. No content of it may raise."""

    def adjust_poll(self, change: int) -> None:  # noqa: B027
        """The estimator asks for samples twice (-1) or half (+1) as often."""

    def request_burst(self, now: Reading) -> None:  # noqa: B027
        """Time may have jumped: sample as soon and as fast as this source's limits allow."""

    def force_burst(self, now: Reading) -> None:
        """An operator asks for samples, so only the reference's own limits apply."""
        self.request_burst(now)

    def reject(self, now: Reading) -> list[Output]:
        """The majority keeps finding this source wrong: take another reference, if there is one."""
        return []

    def stop(self) -> list[Request]:
        """Last requests before the source is discarded. The driver then closes its channels."""
        return []
