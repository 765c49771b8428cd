"""A card's receive filters (`enum hwtstamp_rx_filters`), and which one to ask for.

A card has one filter for all programs, so a new one must pass all that the present one passes.
"""

from collections.abc import Iterable
from enum import IntEnum
from itertools import product

from qsyncd.sources.base import Traffic


class Filter(IntEnum):
    NONE = 0
    ALL = 1
    SOME = 2
    """A driver's answer that it passes what was asked for and more, without saying what."""
    PTP_V1_L4_EVENT = 3
    PTP_V1_L4_SYNC = 4
    PTP_V1_L4_DELAY_REQ = 5
    PTP_V2_L4_EVENT = 6
    PTP_V2_L4_SYNC = 7
    PTP_V2_L4_DELAY_REQ = 8
    PTP_V2_L2_EVENT = 9
    PTP_V2_L2_SYNC = 10
    PTP_V2_L2_DELAY_REQ = 11
    PTP_V2_EVENT = 12
    PTP_V2_SYNC = 13
    PTP_V2_DELAY_REQ = 14
    NTP_ALL = 15


_CARRIERS = {"V1_L4": ["V1_L4"], "V2_L4": ["V2_L4"], "V2_L2": ["V2_L2"], "V2": ["V2_L4", "V2_L2"]}
_MESSAGES = {"EVENT": ["SYNC", "DELAY_REQ", "PDELAY"], "SYNC": ["SYNC"], "DELAY_REQ": ["DELAY_REQ"]}
_PASSED: dict[int, set[tuple[str, str]]] = {
    Filter.NONE: set(),
    Filter.NTP_ALL: {("NTP", "")},
    **{
        Filter[f"PTP_{carrier}_{message}"]: set(product(_CARRIERS[carrier], _MESSAGES[message]))
        for carrier, message in product(_CARRIERS, _MESSAGES)
    },
}
"""The kinds of packet that each filter passes, if they can be listed."""
_NEEDED = {
    Traffic.NTP: Filter.NTP_ALL,
    Traffic.PTP_UDP: Filter.PTP_V2_L4_EVENT,
    Traffic.PTP_LAYER_2: Filter.PTP_V2_L2_EVENT,
}


def _includes(wide: int, narrow: int) -> bool:
    return wide == Filter.ALL or (wide in _PASSED and narrow in _PASSED and _PASSED[wide] >= _PASSED[narrow])


def passes(present: int, traffic: Traffic) -> bool:
    return _includes(present, _NEEDED[traffic])


def widened(present: int, traffic: Traffic, offered: Iterable[Filter]) -> Filter | None:
    """The narrowest filter on offer that passes the traffic as well as all that `present` does."""
    fit = [choice for choice in offered if passes(choice, traffic) and _includes(choice, present)]
    return min(fit, key=lambda choice: (choice is Filter.ALL, len(_PASSED.get(choice, ()))), default=None)


def filter_name(value: int) -> str:
    """As `ethtool -T` spells it."""
    if value not in list(Filter):
        return f"number {value}"
    return Filter(value).name.lower().replace("ptp_v", "ptpv").replace("_", "-")
