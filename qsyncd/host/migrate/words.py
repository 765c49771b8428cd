"""The values of directives, and the reasons for leaving one out."""

import math
from collections.abc import Mapping

from qsyncd.text import is_utf8

NO_EQUIVALENT = "qsyncd has no such setting"
NO_AUTOKEY = "qsyncd has no Autokey"
NO_REMOTE_CHRONYC = "qsyncd answers chronyc on loopback only"
NO_SUCH_CLOCK = 'qsyncd has no such source; a GPS receiver works through gpsd, as kind = "shm" or "sock"'
ONE_FAMILY = "qsyncd tries both IPv4 and IPv6; to keep to one, write the servers' IP addresses"
NO_RANK = "qsyncd weighs sources by their measured error; `prefer = true` puts one first while it agrees"
OWN_STATE = "not needed: qsyncd keeps its own state"
OWN_LOGS = "not needed: qsyncd logs to the journal and exports metrics"
OWN_HISTORY = "not needed: `qsyncd history` shows what the clock did"
OWN_TUNING = "not needed: it tunes an algorithm that qsyncd does not use"
OWN_POLLING = "not needed: qsyncd decides when to burst and when to retry"
OWN_UNIT = "not needed: the systemd unit decides this"

_WARNED_APART = (NO_AUTOKEY, NO_REMOTE_CHRONYC, NO_SUCH_CLOCK)
"""These get a warning of their own, and only where the feature was in use."""


def needs_warning(reason: str) -> bool:
    """Every loss does, unless its reason says otherwise."""
    return not reason.startswith("not needed") and reason not in _WARNED_APART


def reasons(groups: Mapping[str, str]) -> dict[str, str]:
    """From the directives of each reason to the reason of each directive."""
    return {name: reason for reason, names in groups.items() for name in names.split()}


def number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{word!r} is not a number")
    return value


def whole(word: str) -> int:
    if (value := number(word)) != int(value):
        raise ValueError(f"{word!r} is not a whole number")
    return int(value)


def port(word: str) -> int:
    if not 0 <= (value := whole(word)) < 65_536:
        raise ValueError("the port must be a number from 0 to 65535")
    return value


def plain_host(word: str) -> str:
    """Any other letter is more likely a code page misread than a name that the old daemon resolved."""
    if not word.isascii():
        raise ValueError("the name is not ASCII; write an international name in its xn-- form")
    return word


def plain_text(word: str) -> str:
    if not is_utf8(word):
        raise ValueError("it is not UTF-8, and its code page is unknown; save the file as UTF-8")
    return word
