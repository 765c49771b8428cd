"""What the PTP and reference-clock sources ask of a driver."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from qsyncd.sources.base import Endpoint, Query

MOST_SAMPLES = 9
"""In one reading of a hardware clock. Of so many, one is nearly always undisturbed."""


class PortUse(StrEnum):
    """How a PTP socket gets on with others on its UDP port. Only one of them can have the unicast."""

    SHARED = "shared"
    """If the port is taken, it makes do with its first group."""
    WHOLE = "whole"
    """It needs the unicast or all of its groups, so it fails if the port is taken."""
    LISTENER = "listener"
    """It hears only its first group, and never takes the unicast."""


@dataclass(frozen=True)
class PtpSocket(Endpoint):
    """A UDP port on one interface, joined to multicast groups. The first group is the one that matters."""

    interface: str
    port: int
    groups: tuple[str, ...]
    ttl: int = 1
    dscp: int = 0
    use: PortUse = PortUse.SHARED
    unicast_sync_interval: int | None = None
    """The log2 interval at which Sync is asked for. None refuses time that comes by unicast."""


@dataclass(frozen=True)
class PtpFrames(Endpoint):
    """The PTP messages that an interface receives directly over Ethernet (annex F).

    An Address on it has a MAC address for its host.
    """

    interface: str
    port: int = 0
    """It takes the messages that UDP would carry on this port, or all if 0."""
    groups: tuple[str, ...] = ()
    unicast_sync_interval: int | None = None
    """The log2 interval at which Sync is asked for, if it is."""


@dataclass(frozen=True)
class FindInterface(Query):
    """Answered with the interface's index if it is up."""

    name: str


class Method(StrEnum):
    """The ioctls that compare a device with the system's clocks, best first."""

    PRECISE = "PTP_SYS_OFFSET_PRECISE"
    EXTENDED = "PTP_SYS_OFFSET_EXTENDED"
    BASIC = "PTP_SYS_OFFSET"


class PhcReading(NamedTuple):
    """The device read `device_ns` between two raw instants, which are one if hardware took both at once."""

    before_ns: int
    device_ns: int
    after_ns: int
    method: Method
    path: str


@dataclass(frozen=True)
class ReadPhc(Query):
    """Answered with a PhcReading, by `method` or else by the best that the device has."""

    device: str
    method: Method | None = None
    samples: int = MOST_SAMPLES
    """How often the kernel reads the device, unless hardware takes a cross timestamp."""


@dataclass(frozen=True)
class Ptp4lSocket(Endpoint):
    """A datagram socket connected to ptp4l's, with an address to which it can reply."""

    path: str


@dataclass(frozen=True)
class SampleSocket(Endpoint):
    """A Unix datagram socket to which only root, the daemon's user and `group` can send."""

    path: str
    group: str = ""


@dataclass(frozen=True)
class ReadPps(Query):
    """Answered with the latest `Capture` of one edge of a kernel PPS device."""

    device: str
    edge: str = "assert"


@dataclass(frozen=True)
class ReadShm(Query):
    """Answered with two copies of an NTP shared-memory segment, taken one after the other."""

    unit: int
    any_writer: bool = False
