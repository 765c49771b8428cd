"""Reading ptp4l's file, and the options and interfaces with which this host starts ptp4l."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from qsyncd.host.migrate.ptp4l_options import RENAMED
from qsyncd.host.migrate.reader import Directive, Reader

GLOBAL, TABLE = "global", "unicast_master_table"

Options = dict[str, Directive]
"""By name, in lower case and under its present spelling."""

_SECTION = re.compile(r"\[\s*([^\s\]]*)\s*\]?")
_SETTINGS_FILES = (Path("/etc/sysconfig/ptp4l"), Path("/etc/default/ptp4l"))
_ENABLED_UNITS = Path("/etc/systemd/system/multi-user.target.wants")
_FLAGS = {
    "A": "delay_mechanism Auto",
    "E": "delay_mechanism E2E",
    "P": "delay_mechanism P2P",
    "2": "network_transport L2",
    "4": "network_transport UDPv4",
    "6": "network_transport UDPv6",
    "H": "time_stamping hardware",
    "S": "time_stamping software",
    "s": "clientonly 1",
}
_VALUED = "filp"


@dataclass
class Ptp4lFile:
    options: Options = field(default_factory=dict)
    ports: dict[str, Options] = field(default_factory=dict)
    tables: list[list[Directive]] = field(default_factory=list)
    replaced: list[Directive] = field(default_factory=list)
    """Those that a later line or the command line overrides."""

    def set(self, options: Options, directive: Directive) -> None:
        name = RENAMED.get(directive.name, directive.name)
        self.replaced += [options[name]] if name in options else []
        options[name] = directive


def lines(path: Path, text: str) -> Iterator[Directive]:
    """A section's heading has the name `[`. ptp4l takes no `=` and no late comment, but people write them."""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("#")[0].strip()
        if heading := _SECTION.match(line):
            yield Directive(path, number, "[", (heading[1],))
        elif parts := line.replace("=", " ", 1).split():
            yield Directive(path, number, parts[0].lower(), tuple(part.strip("\"'") for part in parts[1:]))


def read_file(reader: Reader, path: Path, text: str) -> Ptp4lFile:
    found = Ptp4lFile()
    section: Options | list[Directive] = found.options
    for directive in reader.counted(lines(path, text)):
        if directive.name != "[":
            if isinstance(section, list):
                section.append(directive)
            else:
                found.set(section, directive)
        elif (name := directive.arguments[0]).lower() == TABLE:
            found.tables.append(section := [])
        else:
            section = found.options if name.lower() == GLOBAL else found.ports.setdefault(name, {})
    return found


def add_command_line(reader: Reader, path: Path, found: Ptp4lFile) -> None:
    """A file outside /etc is taken for a copy, to which this host's options need not apply."""
    if not path.absolute().is_relative_to("/etc"):
        return
    for unit in reader.tree.children(_ENABLED_UNITS):
        if instance := re.fullmatch(r"ptp4l@(.+)\.service", unit.name):
            found.ports.setdefault(instance[1].replace(r"\x2d", "-"), {})
    for file in filter(reader.tree.is_file, _SETTINGS_FILES):
        for arguments in re.findall(r"^\s*OPTIONS=(.*)", reader.read(file), re.MULTILINE)[-1:]:
            for name, value in _options(arguments.partition("#")[0].strip().strip("\"'").split()):
                if name == "i":
                    found.ports.setdefault(value, {})
                elif len(name) > 1:
                    found.set(found.options, Directive(file, 0, name, (value,)))


def _options(arguments: list[str]) -> Iterator[tuple[str, str]]:
    """Each with its value. A flag comes as the option of the file that it stands for."""
    rest = iter(arguments)
    for word in rest:
        if word.startswith("--"):
            name, _, value = word[2:].partition("=")
            yield name.lower(), value or next(rest, "")
            continue
        for index, letter in enumerate(word[1:] if word.startswith("-") else "", 2):
            if letter in _VALUED:
                yield letter, word[index:] or next(rest, "")
                break
            name, _, value = _FLAGS.get(letter, letter).partition(" ")
            yield name, value
