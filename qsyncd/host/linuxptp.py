"""What a running ptp4l or phc2sys does to the system clock, by its command line and its file."""

import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from qsyncd.errors import ConfigError
from qsyncd.text import read_text

PROGRAMS = ("ptp4l", "phc2sys")

_PASSIVE_SERVOS = ("ntpshm", "refclock_sock", "nullf")
"""The first two hand their samples to a time daemon."""
_SETTING = re.compile(r"^[ \t]*(\w+)[ \t]+(\S+)", re.MULTILINE)


class Role(NamedTuple):
    steers: bool
    """It may write to the system clock."""
    follows: bool
    """It does so for certain, as it can never be the master."""


def role(name: str, arguments: list[str]) -> Role:
    letters = "".join(word[1:] for word in arguments if word[:1] == "-" and word[1:].isalpha())
    values = dict(pairwise(part for word in arguments for part in word.split("=", 1)))
    settings = _file_settings(values.get("-f", "")) | {k[2:]: v for k, v in values.items() if k[:2] == "--"}
    servo = values.get("-E") or settings.get("clock_servo")
    if settings.get("free_running") == "1" or servo in _PASSIVE_SERVOS:
        return Role(steers=False, follows=False)
    if name == "phc2sys":  # with -r twice, the system clock may be the source instead
        steers = "r" in letters if "a" in letters else values.get("-c", "CLOCK_REALTIME") == "CLOCK_REALTIME"
        return Role(steers, follows=steers and letters.count("r") < 2)
    # With hardware timestamps, ptp4l steers the card's clock instead.
    software = "S" in letters or ("H" not in letters and settings.get("time_stamping") == "software")
    steers = software and "1" not in (settings.get("serverOnly"), settings.get("masterOnly"))
    client_only = "s" in letters or "1" in (settings.get("clientOnly"), settings.get("slaveOnly"))
    return Role(steers, follows=steers and client_only)


def _file_settings(name: str) -> dict[str, str]:
    with suppress(ConfigError, OSError):
        if name.startswith("/") and Path(name).is_file():
            return dict(_SETTING.findall(read_text(Path(name))))
    return {}
