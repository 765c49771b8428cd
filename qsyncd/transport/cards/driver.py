"""Asking a card's driver what it can timestamp, and turning that on (<linux/net_tstamp.h>)."""

import errno
import struct
from contextlib import suppress
from typing import NamedTuple

from qsyncd.errors import QsyncdError, describe
from qsyncd.sources.base import Traffic
from qsyncd.transport.cards.filters import Filter, filter_name, passes, widened
from qsyncd.transport.devices.phc import SIOCETHTOOL, pointer_ioctl, timestamping_info

SIOCSHWTSTAMP, SIOCGHWTSTAMP = 0x89B0, 0x89B1
CONFIG = struct.Struct("=iii")
"""`struct hwtstamp_config`."""
TX_OFF, TX_ON = 0, 1
BONDED_PHC_INDEX = 1
"""A bond is configured only by a caller who says that its clock may change."""
TX_HARDWARE, RX_HARDWARE, RAW_HARDWARE = 1 << 0, 1 << 2, 1 << 6

ETHTOOL_GSET = 1
LINK_SETTINGS = struct.Struct("=I8xH14xH14x")
"""`struct ethtool_cmd`: the command, and the low and high halves of the speed in Mbit/s."""
_UNKNOWN_SPEEDS = (0, 0xFFFF, 0xFFFF_FFFF)


class Abilities(NamedTuple):
    clock: str
    """The path of the card's clock, or empty if it has none."""
    transmits: bool
    filters: tuple[Filter, ...]

    def receives(self, traffic: Traffic) -> bool:
        return any(passes(choice, traffic) for choice in self.filters)


class Configuration(NamedTuple):
    flags: int
    transmit: int
    receive: int


def abilities_of(interface: str) -> Abilities:
    flags, index, transmit_types, filters = timestamping_info(interface)
    if index < 0 or not flags & RAW_HARDWARE:
        return Abilities("", transmits=False, filters=())
    return Abilities(
        f"/dev/ptp{index}",
        bool(flags & TX_HARDWARE and transmit_types >> TX_ON & 1),
        tuple(choice for choice in Filter if flags & RX_HARDWARE and filters >> choice & 1),
    )


def configuration_of(interface: str) -> Configuration | None:
    """None if the driver does not say."""
    for flags in (0, BONDED_PHC_INDEX):
        with suppress(OSError):
            answer = pointer_ioctl(interface, SIOCGHWTSTAMP, CONFIG.pack(flags, 0, 0))
            found = Configuration(*CONFIG.unpack(answer))
            return found._replace(flags=found.flags | flags)
    return None


def wanted_configuration(
    interface: str, abilities: Abilities, present: Configuration | None, traffic: Traffic
) -> Configuration:
    """The least change that adds this traffic, and takes nothing from another program."""
    if not abilities.clock:
        raise QsyncdError(f"{interface} has no hardware timestamps; `ethtool -T` shows which cards have")
    flags, transmit, receive = present or (0, TX_OFF, Filter.SOME)
    if not passes(receive, traffic):
        if not abilities.receives(traffic):
            raise QsyncdError(
                f"{interface} cannot timestamp the {traffic} that it receives; use another card or protocol"
            )
        if (wider := widened(receive, traffic, abilities.filters)) is not None:
            receive = wider
        elif receive != Filter.SOME:
            raise QsyncdError(
                f"the receive filter of {interface} is set to {filter_name(receive)}, and none passes "
                f"{traffic} as well; if nothing needs it, clear it with `hwstamp_ctl -i {interface} -r 0`"
            )
    # A one-step mode that another program chose also timestamps what this one sends.
    return Configuration(flags, transmit or (TX_ON if abilities.transmits else TX_OFF), receive)


def enable(interface: str, abilities: Abilities, traffic: Traffic, written: dict[str, Configuration]) -> str:
    """Turn the timestamps on. The result is the likely cause if some are missing all the same.

    `written` stands in for a driver that does not tell its configuration, as each write may reset the card.
    """
    present = configuration_of(interface) or written.get(interface)
    wanted = wanted_configuration(interface, abilities, present, traffic)
    if wanted.receive == Filter.SOME:
        return (
            f"the driver of {interface} does not name its receive filter, so it is left alone; "
            f"set it with `hwstamp_ctl -i {interface} -t 1 -r 12`"
        )
    if wanted == present:
        return ""
    try:
        pointer_ioctl(interface, SIOCSHWTSTAMP, CONFIG.pack(*wanted))
    except OSError as error:
        cure = (
            "run `sudo qsyncd install` again, or grant CAP_NET_ADMIN"
            if error.errno == errno.EPERM
            else "see the kernel's log, and check that the interface is up"
        )
        problem = f"cannot turn on the timestamps of {interface}: {describe(error)}; {cure}"
        if present and passes(present.receive, traffic):
            return problem
        raise QsyncdError(problem) from None
    written[interface] = wanted
    return ""


def bit_time_ns(interface: str) -> float:
    """How long a bit takes on the link, or 0 if its speed is not known."""
    try:
        answer = pointer_ioctl(interface, SIOCETHTOOL, LINK_SETTINGS.pack(ETHTOOL_GSET, 0, 0))
    except OSError:
        return 0.0
    _, low, high = LINK_SETTINGS.unpack(answer)
    speed: int = high << 16 | low
    return 0.0 if speed in _UNKNOWN_SPEEDS else 1000 / speed
