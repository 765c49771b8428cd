"""What each network card can timestamp, and whether the sources that want that will get it.

Nothing here changes a card or sends a packet.
"""

import os
import socket
from collections.abc import Iterator
from contextlib import closing, suppress

from qsyncd.address import is_numeric
from qsyncd.clock.monitor import MonitorClock
from qsyncd.config.model import Config
from qsyncd.config.ntp import PolledSettings
from qsyncd.config.ptp import PtpSettings
from qsyncd.errors import QsyncdError, describe
from qsyncd.host.doctor.finding import Finding, Status
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Traffic, UdpPeer
from qsyncd.text import duration, printable
from qsyncd.transport.cards.addresses import interface_with
from qsyncd.transport.cards.driver import Abilities, abilities_of, configuration_of, wanted_configuration
from qsyncd.transport.cards.filters import filter_name
from qsyncd.transport.datagram import open_udp
from qsyncd.transport.devices.phc import MAX_SAMPLES, OpenClock

_CHECK = "cards"


def check_cards(config: Config) -> Iterator[Finding]:
    cards = _capable_cards()
    yield from (_describe(interface, abilities) for interface, abilities in cards.items())
    for source in config.source:
        if isinstance(source, PolledSettings | PtpSettings) and source.timestamping != "software":
            yield _check_source(source, cards)


def _capable_cards() -> dict[str, Abilities]:
    cards = {}
    for interface in _interfaces():
        with suppress(OSError, QsyncdError, UnicodeError):  # it has gone, or cannot be asked
            if (abilities := abilities_of(interface)).clock:
                cards[interface] = abilities
    return cards


def _interfaces() -> list[str]:
    try:
        return [name for _, name in socket.if_nameindex()]
    except OSError:  # a sandbox without netlink
        return []


def _describe(interface: str, abilities: Abilities) -> Finding:
    received = ", ".join(traffic for traffic in Traffic if abilities.receives(traffic)) or "nothing"
    facts = [
        f"{printable(interface)} can timestamp {received} on receipt, "
        f"and {'what' if abilities.transmits else 'nothing that'} it sends"
    ]
    if present := configuration_of(interface):
        facts.append(f"its receive filter is {filter_name(present.receive)}")
    try:
        facts.append(_reading(abilities.clock))
    except QsyncdError as error:
        facts.append(str(error).partition("; ")[0])
    return Finding(_CHECK, Status.OK, "; ".join(facts))


def _reading(path: str) -> str:
    with closing(OpenClock(path, MonitorClock())) as device:
        brackets, slack_ns = device.compare(MAX_SAMPLES)
        error_ns = min(after - before for before, _, after in brackets) / 2 + slack_ns
        within = f" to within {duration(error_ns / SECOND_NS)}" if error_ns else ""
        return f"{path} is read{within} by {device.method}"


def _check_source(source: PolledSettings | PtpSettings, cards: dict[str, Abilities]) -> Finding:
    try:
        interface = _usable_interface(source, cards)
    except (OSError, QsyncdError) as error:
        why = f"{describe(error)}; check the route" if isinstance(error, OSError) else str(error)
        text = f"{source.label} gets software timestamps: {why}"
        if source.timestamping == "auto":
            return Finding(_CHECK, Status.OK, text.partition("; ")[0])
        return Finding.of(_CHECK, text, Status.WARNING)
    return Finding(_CHECK, Status.OK, f"{source.label} can have hardware timestamps from {interface}")


def _usable_interface(source: PolledSettings | PtpSettings, cards: dict[str, Abilities]) -> str:
    if isinstance(source, PtpSettings):
        interface = source.interface
        traffic = Traffic.PTP_LAYER_2 if source.transport == "l2" else Traffic.PTP_UDP
    elif not source.timestamping_interface and not is_numeric(source.server.host):
        if able := [name for name, abilities in cards.items() if abilities.receives(Traffic.NTP)]:
            return f"{' or '.join(able)}, if its server is reached that way"
        raise QsyncdError("no card here can timestamp NTP; `ethtool -T` must list the filter all or ntp-all")
    else:
        interface, traffic = source.timestamping_interface or _interface_towards(source), Traffic.NTP
    abilities = abilities_of(interface)
    wanted_configuration(interface, abilities, configuration_of(interface), traffic)
    if os.geteuid() == 0:  # the service's user may read what another may not
        _reading(abilities.clock)
    return interface if abilities.transmits else f"{interface}, on receipt only"


def _interface_towards(source: PolledSettings) -> str:
    with open_udp(UdpPeer(source.server)) as sock:
        return interface_with(sock.getsockname()[0])
