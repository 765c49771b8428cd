"""The options that a host starts its time daemon with, from the unit and /etc/default or /etc/sysconfig."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from qsyncd.host.migrate.reader import MAX_LINE_CHARACTERS, Directive, Reader
from qsyncd.host.migrate.systemd_files import SYSTEM_DIRS, assignments


class _Service(NamedTuple):
    units: str
    settings: str
    """The shell files in which distributions keep its options."""
    valued: str
    """The options that take a value."""
    config_option: str


_NTPD_VALUED = "cDfiIklpPrstuUwzZ"
_SERVICES = {
    "chrony": _Service(
        "chrony chronyd",
        "/etc/sysconfig/network /etc/default/chrony /etc/sysconfig/chronyd /etc/conf.d/chronyd",
        "fFlLNPtu",
        "f",
    ),
    "ntpsec": _Service("ntpsec", "/etc/default/ntpsec", _NTPD_VALUED, "c"),
    "ntpd": _Service(
        "ntpd ntp",
        "/etc/default/ntp /etc/sysconfig/ntp /etc/sysconfig/ntpd /etc/conf.d/ntpd",
        _NTPD_VALUED,
        "c",
    ),
    "openntpd": _Service("openntpd", "/etc/default/openntpd /etc/conf.d/openntpd", "fpP", "f"),
}
_PROGRAMS = ("chronyd", "ntpd", "openntpd")
_VARIABLES = ("DAEMON_OPTS", "NTPD_OPTS", "NTPD_OPTIONS", "OPTIONS", "ARGS")
_LONG_OPTIONS = {
    "ipv4": "4",
    "ipv6": "6",
    "configfile": "c",
    "panicgate": "g",
    "force-step-once": "G",
    "slew": "x",
    "interface": "I",
    "novirtualips": "L",
    "keyfile": "k",
    "trustedkey": "t",
}
_SETTING = re.compile(r"""^[ \t]*(?:export +)?(\w+) *= *(?:"([^"]*)"|'([^']*)'|([^#\n]*))""", re.MULTILINE)


@dataclass
class CommandLine:
    origin: Path = Path()
    """The file that gives the options."""
    options: dict[str, str] = field(default_factory=dict)
    """By letter."""
    repeated: list[tuple[str, str]] = field(default_factory=list)
    """Every letter that came with a value, and that value."""
    operands: list[str] = field(default_factory=list)
    variables: dict[str, str] = field(default_factory=dict)
    config: Path | None = None
    """The file that the daemon is told to read."""

    def given(self, letters: str) -> list[Directive]:
        """Those of these options that are there, in a form that can be reported."""
        return [Directive(self.origin, 0, f"-{letter}", ()) for letter in letters if letter in self.options]

    def values(self, letter: str) -> list[str]:
        return [value for given, value in self.repeated if given == letter and value]


def find_command_line(reader: Reader, dialect: str, path: Path) -> CommandLine:
    """A file outside /etc is taken for a copy, to which this host's options need not apply."""
    service = _SERVICES.get("ntpsec" if dialect == "ntpd" and "ntpsec" in path.parts else dialect)
    found = CommandLine()
    if service is None or not path.absolute().is_relative_to("/etc"):
        return found
    for file in filter(reader.tree.is_file, map(Path, service.settings.split())):
        for name, *forms in _SETTING.findall(reader.read(file)):
            found.variables[name] = _expand("".join(forms).strip(), found.variables)
            found.origin = file if name in _VARIABLES else found.origin
    start = _exec_start(reader, service)
    if start and start.arguments and Path(start.arguments[0]).name in _PROGRAMS:
        text = " ".join(start.arguments[1:])
        found.origin = found.origin if "$" in text and found.origin.name else start.path
    else:  # a script starts it, and passes the variable on
        text = " ".join(f"${name}" for name in _VARIABLES)
    _parse(found, _expand(text, found.variables).split(), service.valued)
    if name := found.options.get(service.config_option):
        found.config = Path(name)
    return found


def _exec_start(reader: Reader, service: _Service) -> Directive | None:
    folders = [folder / "system" for folder in SYSTEM_DIRS]
    names = [f"{unit}.service" for unit in service.units.split()]
    files = [folder / name for name in names for folder in folders if reader.tree.is_file(folder / name)][:1]
    files += reader.drop_ins((folder / f"{name}.d" for folder in folders for name in names), ".conf")
    lines = reader.counted(line for file in files for line in assignments(file, reader.read(file)))
    return next(reversed([line for line in lines if line.name == "ExecStart"]), None)


def _expand(text: str, variables: Mapping[str, str]) -> str:
    """Cut to length, as a variable that repeats itself would double with every line."""
    expanded = re.sub(r"\$\{?(\w+)\}?", lambda name: variables.get(name[1], ""), text[:MAX_LINE_CHARACTERS])
    return expanded[:MAX_LINE_CHARACTERS]


def _parse(found: CommandLine, arguments: Iterable[str], valued: str) -> None:
    """As getopt does, but no option is unknown."""
    rest = iter(arguments)
    for word in rest:
        if word.startswith("--"):
            name, _, value = word[2:].partition("=")
            letters = _LONG_OPTIONS[name] + value if name in _LONG_OPTIONS else ""
        elif word.startswith("-"):
            letters = word[1:]
        else:
            found.operands.append(word)
            continue
        for index, letter in enumerate(letters, 1):
            if letter in valued:
                found.options[letter] = letters[index:] or next(rest, "")
                found.repeated.append((letter, found.options[letter]))
                break
            found.options[letter] = ""
