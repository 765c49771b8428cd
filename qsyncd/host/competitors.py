"""The other programs that steer a clock."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from qsyncd.host import linuxptp
from qsyncd.text import printable


class Competitor(NamedTuple):
    dialect: str
    """That of its configuration, if qsyncd can import it."""
    units: tuple[str, ...]
    files: tuple[str, ...]
    """Where distributions keep its configuration."""


def _services(names: str) -> tuple[str, ...]:
    return tuple(f"{name}.service" for name in names.split())


# timesyncd comes last, as it is often left installed beside the daemon that is really used.
COMPETITORS = (
    Competitor(
        "chrony",
        _services("chrony chronyd chronyd-restricted"),
        ("/etc/chrony/chrony.conf", "/etc/chrony.conf"),
    ),
    Competitor("ntpd", _services("ntpsec ntp ntpd"), ("/etc/ntpsec/ntp.conf", "/etc/ntp.conf")),
    Competitor("openntpd", _services("openntpd"), ("/etc/openntpd/ntpd.conf", "/etc/ntpd.conf")),
    Competitor("ntpd-rs", _services("ntpd-rs"), ("/etc/ntpd-rs/ntp.toml",)),
    Competitor(
        "timesyncd",
        _services("systemd-timesyncd"),
        ("/etc/systemd/timesyncd.conf", "/usr/lib/systemd/timesyncd.conf"),
    ),
    Competitor("", _services("ntpdate sntp timemaster"), ()),
)
COMPETING_UNITS = tuple(unit for competitor in COMPETITORS for unit in competitor.units)
ONE_SHOT_UNITS = _services("ntpdate sntp")
"""They set the clock once, and keep no time."""

WAIT_LIMITS_S = {
    "chrony-wait.service": 180.0,
    "ntpsec-wait.service": 30_000.0,
    "ntp-wait.service": 30_000.0,
    "systemd-time-wait-sync.service": math.inf,
}
"""The units that hold the boot until the clock is set, and how long each does so as it is shipped."""
_WAITS = {"chrony": _services("chrony-wait"), "ntpd": _services("ntpsec-wait ntp-wait")}


def family_of(unit: str) -> set[str]:
    """Every name of this unit's daemon, and of the unit that comes with it to wait for the time."""
    families = ({*each.units, *_WAITS.get(each.dialect, ())} for each in COMPETITORS)
    return next((family for family in families if unit in family), set())


# The kernel cuts a process's name to 15 characters.
_ALWAYS_STEER = {"ntpd", "openntpd", "ntp-daemon", "systemd-timesyn", "timemaster", "htpdate", "sfptpd"}


class CompetingProcess(NamedTuple):
    pid: int
    name: str
    unit: str
    """The service that it belongs to, if any."""
    follows_ptp: bool = False

    def __str__(self) -> str:
        return f"{self.name} (process {self.pid})"

    @property
    def cure(self) -> str:
        return f"sudo systemctl disable --now {self.unit}" if self.unit else f"stop process {self.pid}"


def competing_processes() -> Iterator[CompetingProcess]:
    for process in psutil.process_iter(["name", "cmdline", "status"]):
        name = process.info["name"] or ""
        arguments = (process.info["cmdline"] or [])[1:]
        if process.info["status"] != psutil.STATUS_ZOMBIE and steers(name, arguments):
            follows = name in linuxptp.PROGRAMS and linuxptp.role(name, arguments).follows
            yield CompetingProcess(process.pid, printable(name), _unit_of(process.pid), follows)


def steers(name: str, arguments: list[str]) -> bool:
    """Whether a process writes to the system clock, as far as its command line tells."""
    if name in linuxptp.PROGRAMS:
        return linuxptp.role(name, arguments).steers
    if name == "chronyd":
        flags = {
            letter for word in arguments if word[:1] == "-" and word[1:].isalpha() for letter in word[1:]
        }
        return not flags & {"x", "Q"}
    return name[:15] in _ALWAYS_STEER


def _unit_of(pid: int) -> str:
    try:
        groups = Path(f"/proc/{pid}/cgroup").read_text(errors="replace").split()
    except OSError:
        return ""
    names = (group.rpartition("/")[2] for group in groups if "/system.slice/" in group)
    return printable(next((name for name in names if name.endswith(".service")), ""))
