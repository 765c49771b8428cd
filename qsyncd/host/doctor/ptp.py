"""Which PTP domains and profiles can be heard on the interfaces of `ptp` sources. It sends no PTP."""

import os
import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from qsyncd.config.model import Config
from qsyncd.config.ptp import PtpSettings
from qsyncd.config.ptp_profiles import PROFILES
from qsyncd.errors import QsyncdError
from qsyncd.host.doctor.finding import Finding, Status
from qsyncd.sources.devices import PtpSocket
from qsyncd.sources.ptp.messages import (
    GPTP,
    MAX_MESSAGE_BYTES,
    PEER_DELAY,
    Announcement,
    DroppedError,
    Kind,
    Message,
    clock_text,
    is_version_1,
)
from qsyncd.sources.ptp.network import EVENT_PORT, TRANSPORTS, groups, listener
from qsyncd.transport.handlers import open_endpoint
from qsyncd.transport.interface import find_interface

_CHECK = "ptp"
_MOST_NETWORKS, _MOST_MASTERS = 16, 4
"""As many as are worth printing. They also bound what a flood can add."""
_TRANSPORT_NAMES = {"udpv4": "UDP/IPv4", "udpv6": "UDP/IPv6", "l2": "layer 2"}
_G_8275_1_DOMAINS = range(24, 44)
_SMPTE_TLV = slice(18, 21), bytes.fromhex("6897e8")
"""Where the Management message with its frame rate and time zone has SMPTE's organization id, and that id."""


class Network(NamedTuple):
    """What a source must have right to hear a master. The names are those of its keys."""

    transport: str
    domain: int
    major_sdo_id: int


@dataclass
class Traffic:
    classes: dict[str, int] = field(default_factory=dict)
    """The clock class that each master announces."""
    sync_s: float = 0.0
    mechanisms: set[str] = field(default_factory=set)
    smpte: bool = False


class Survey:
    """What is heard on one interface."""

    def __init__(self, interface: str) -> None:
        self.interface = interface
        self.networks: dict[Network, Traffic] = {}
        self.version_1 = False
        self.errors: dict[str, str] = {}
        """Why a transport could not be listened to."""

    def hear(self, transport: str, data: bytes) -> None:
        self.version_1 = self.version_1 or is_version_1(data)
        try:
            message = Message.decode(data)
        except DroppedError:
            return
        network = Network(transport, message.domain, message.profile)
        if network not in self.networks and len(self.networks) >= _MOST_NETWORKS:
            return
        traffic = self.networks.setdefault(network, Traffic())
        if message.kind is Kind.ANNOUNCE and len(traffic.classes) < _MOST_MASTERS:
            traffic.classes[clock_text(message.sender)] = Announcement.decode(message.body).clock_class
        elif message.kind is Kind.SYNC:
            traffic.sync_s = message.interval_s(traffic.sync_s)
        elif message.kind in PEER_DELAY:
            traffic.mechanisms.add("p2p")
        elif message.kind in (Kind.DELAY_REQ, Kind.DELAY_RESP):
            traffic.mechanisms.add("e2e")
        elif message.kind is Kind.MANAGEMENT and message.body[_SMPTE_TLV[0]] == _SMPTE_TLV[1]:
            traffic.smpte = True

    def findings(self, sources: list[PtpSettings], listened_s: float) -> Iterator[Finding]:
        for network, traffic in sorted(self.networks.items()):
            yield Finding(_CHECK, Status.OK, f"{self.interface} hears {_describe(network, traffic)}")
        if self.version_1:
            text = (
                f"{self.interface} hears PTP version 1, as Dante sends by default, which qsyncd cannot follow"
            )
            yield Finding(_CHECK, Status.OK, text)
        for source in sources:
            yield from self._judge(source, listened_s)

    def _judge(self, source: PtpSettings, listened_s: float) -> Iterator[Finding]:
        traffic = self.networks.get(Network(source.transport, source.domain, source.major_sdo_id))
        if source.unicast_masters:
            text = f"{source.label} negotiates unicast, which only the daemon hears; see `qsyncd sources`"
            yield Finding(_CHECK, Status.OK, text)
        elif error := self.errors.get(source.transport):
            cause = error.partition("; ")[0]
            yield Finding.of(_CHECK, f"{cause}; run this as root" if os.geteuid() else error, Status.WARNING)
        elif traffic and traffic.mechanisms and source.delay_mechanism not in traffic.mechanisms:
            (used,) = traffic.mechanisms
            text = f"{source.label} has another delay mechanism than its network"
            yield Finding(_CHECK, Status.PROBLEM, text, f'set delay_mechanism = "{used}"')
        elif not (traffic and traffic.classes):
            text = f"no master for {source.label} announced itself in {listened_s:g} s"
            others = {} if traffic else self.networks
            best = max(others, key=lambda network: bool(others[network].classes), default=None)
            if best:
                yield Finding(_CHECK, Status.PROBLEM, text, f"set {_keys(best, others[best])}")
            elif traffic and source.major_sdo_id == GPTP:
                yield Finding(
                    _CHECK, Status.WARNING, text, "start the daemon, as the neighbour waits for its answers"
                )
            else:
                yield Finding(_CHECK, Status.WARNING, text, "check that one runs, or give a longer --timeout")


def _profile(network: Network, traffic: Traffic) -> str:
    """Only IEEE 802.1AS and SMPTE mark their messages. The others are told by their usual values."""
    if network.transport == "l2":
        telecom = network.domain in _G_8275_1_DOMAINS and "p2p" not in traffic.mechanisms
        return "802.1as" if network.major_sdo_id == GPTP else "g.8275.1" if telecom else "default"
    if traffic.smpte or network.domain == PROFILES["smpte-2059-2"].values["domain"]:
        return "smpte-2059-2"
    return "aes67" if network == ("udpv4", 0, 0) and traffic.sync_s == 1 / 8 else "default"


def _describe(network: Network, traffic: Traffic) -> str:
    details = [f"master {name} of class {clock_class}" for name, clock_class in traffic.classes.items()]
    details = details or ["no Announce"]
    details += [f"{1 / traffic.sync_s:g} Sync/s"] if traffic.sync_s else []
    details += [{"e2e": "end-to-end", "p2p": "peer delay"}[name] for name in sorted(traffic.mechanisms)]
    return (
        f"domain {network.domain} over {_TRANSPORT_NAMES[network.transport]}, "
        f"which looks like {PROFILES[_profile(network, traffic)].title}: {', '.join(details)}"
    )


def _keys(network: Network, traffic: Traffic) -> str:
    """Those that a source needs to follow this network."""
    profile = _profile(network, traffic)
    implied = PtpSettings(interface="eth0", profile=profile)
    keys = network._asdict() | ({"delay_mechanism": "p2p"} if traffic.mechanisms == {"p2p"} else {})
    needed = {"profile": profile} | {
        k: v for k, v in keys.items() if k == "domain" or v != getattr(implied, k)
    }
    return ", ".join(f'{k} = "{v}"' if isinstance(v, str) else f"{k} = {v}" for k, v in needed.items())


def check_ptp(config: Config, timeout_s: float) -> Iterator[Finding]:
    """It listens for all of `timeout_s`, on every interface at once."""
    sources: dict[str, list[PtpSettings]] = {}
    for source in config.source:
        if isinstance(source, PtpSettings):
            with suppress(QsyncdError, OSError):  # the check of devices reports a missing interface
                find_interface(source.interface)
                sources.setdefault(source.interface, []).append(source)
    surveys = [Survey(interface) for interface in sources]
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        for survey in surveys:
            for transport in TRANSPORTS:
                for sock in _listeners(survey, sources[survey.interface], transport):
                    selector.register(stack.enter_context(sock), selectors.EVENT_READ, (survey, transport))
        end_s = time.monotonic() + timeout_s
        while selector.get_map() and (left_s := end_s - time.monotonic()) > 0:
            for key, _ in selector.select(left_s):
                with suppress(OSError):
                    key.data[0].hear(key.data[1], os.read(key.fd, MAX_MESSAGE_BYTES + 1))
    for survey in surveys:
        yield from survey.findings(sources[survey.interface], timeout_s)


def _listeners(survey: Survey, sources: list[PtpSettings], transport: str) -> Iterator[socket.socket]:
    endpoints = []
    for source in sources:
        endpoints.append(general := listener(source, transport))
        if isinstance(general, PtpSocket):
            endpoints += [replace(general, port=EVENT_PORT, groups=(g,)) for g in groups(source, transport)]
    for endpoint in dict.fromkeys(endpoints):
        try:
            sock = open_endpoint(endpoint)
        except (QsyncdError, OSError) as error:
            survey.errors.setdefault(transport, str(error))
        else:
            sock.setblocking(False)
            yield sock
