"""A configuration under construction, with an account of what did not make it in."""

import json
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NoReturn

from qsyncd.config.explain import validate
from qsyncd.config.model import MAX_SOURCES, AnySource, Config, SourceFile
from qsyncd.errors import ConfigError
from qsyncd.host.layout import DHCP_DIR
from qsyncd.host.migrate import words
from qsyncd.host.migrate.reader import Directive
from qsyncd.text import printable

Table = dict[str, Any]

PUBLIC_POOL = "pool.ntp.org"

_SOURCE_DIRECTIVES = ("server", "servers", "pool", "peer", "refclock", "sensor", "source", "broadcastclient")
_EXAMPLES = 5
"""How many subjects one warning names."""


@dataclass(frozen=True)
class Skipped:
    """The field names are keys of `qsyncd import-config --json`."""

    file: str
    line: int
    directive: str
    reason: str

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        return f"{place}: {self.directive}: {self.reason}"


@dataclass
class Draft:
    """Whatever is put in is validated at once, so that the result is always a valid configuration.

    A method that refuses its input raises ValueError with the reason.
    """

    origin: str = ""
    dialect: str = ""
    tables: dict[str, Table] = field(default_factory=dict)
    sources: dict[str, Table] = field(default_factory=dict)
    """By label."""
    leased: list[str] = field(default_factory=list)
    """Servers that the old daemon has from DHCP at present, which do not belong in a lasting file."""
    skipped: list[Skipped] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: dict[str, list[str]] = field(default_factory=dict)
    """By table: where the values come from that the old file does not show."""
    _subjects: dict[str, list[str]] = field(default_factory=dict)

    def set(self, table: str, **keys: object) -> None:
        self.tables[table] = checked(table, self.tables.get(table, {}) | keys)

    def add_source(self, table: Table) -> None:
        source = _source(table)
        if source.label in self.sources:
            raise ValueError("this source is already listed")
        if len(self.sources) == MAX_SOURCES:
            raise ConfigError(f"{self.origin} has more than {MAX_SOURCES} sources; remove some")
        self.sources[source.label] = {key: getattr(source, key) for key in table}

    def add_server(self, directive: Directive, address: str, **keys: object) -> None:
        """Add one of several servers of a line, so that a bad one does not take the others with it."""
        try:
            self.add_source({"kind": "ntp", "address": words.plain_host(address)} | keys)
        except ValueError as error:
            self.skip(directive, str(error), address)

    def of_kind(self, *kinds: str) -> list[Table]:
        return [table for table in self.sources.values() if table["kind"] in kinds]

    @property
    def lost_a_source(self) -> bool:
        """If not, a configuration without sources is meant to have none."""
        named = (
            entry.directive.split() for entry in self.skipped if not entry.reason.startswith("not needed")
        )
        return any(name in _SOURCE_DIRECTIVES and "..." not in rest for name, *rest in filter(None, named))

    def use_dhcp(self) -> None:
        self.set("daemon", source_dirs=["sources.d", str(DHCP_DIR)])
        self.note("daemon", f"{self.dialect} took servers from DHCP, and so does qsyncd.")

    def note(self, table: str, text: str) -> None:
        if text not in self.notes.setdefault(table, []):
            self.notes[table].append(text)

    def skip(self, directive: Directive, reason: str, part: str = "") -> None:
        """Note that a directive, or just a part of it, is not carried over."""
        text = f"{directive.name} ... {part}" if part else directive.text
        self.skipped.append(
            Skipped(printable(str(directive.path)), directive.line, printable(text, 200), printable(reason))
        )

    def warn(self, text: str) -> None:
        if (safe := printable(text, 1000)) not in self.warnings:
            self.warnings.append(safe)

    def warn_of(self, subject: str, text: str) -> None:
        """One warning for all subjects with the same text, which has `{}` where they go."""
        self._subjects.setdefault(text, []).append(subject)

    def lose_clock(self, directive: Directive) -> NoReturn:
        self.warn_of(directive.text, "a source of time is lost: {}; " + words.NO_SUCH_CLOCK)
        raise ValueError(words.NO_SUCH_CLOCK)

    def finish(self) -> None:
        """Warn of every loss that has no warning yet."""
        for text, subjects in self._subjects.items():
            each = "each of " if text.startswith("{}") and len(set(subjects)) > 1 else ""
            self.warn(each + text.replace("{}", some(subjects), 1))
        losses: dict[str, list[str]] = {}
        for entry in self.skipped:
            if words.needs_warning(entry.reason):
                losses.setdefault(entry.reason, []).append(f"`{entry.directive}`")
        for reason, directives in losses.items():
            self.warn(f"not carried over: {some(directives)}: {reason}")
        for warning in self.config().warnings():
            self.warn(warning)

    def config(self) -> Config:
        return validate(Config, self.tables | {"source": list(self.sources.values())}, self.origin)

    def toml(self) -> str:
        heading = f"Imported from {self.origin} ({self.dialect})." if self.origin else "Sources of time."
        blocks = [_comment(heading), *(_comment(f"WARNING: {warning}") for warning in self.warnings)]
        for name in Config.model_fields:
            lines = [_comment(note) for note in self.notes.get(name, [])]
            lines += [_table(f"[{name}]", self.tables[name])] if name in self.tables else []
            blocks += ["\n".join(lines)] if lines else []
        blocks += [_table("[[source]]", keys) for keys in self.sources.values()]
        if self.skipped:
            blocks.append("\n".join(["# Not carried over:", *(f"#   {entry}" for entry in self.skipped)]))
        return "\n\n".join(blocks) + "\n"


def some(subjects: Iterable[str]) -> str:
    """A list that is short enough to read."""
    names = list(dict.fromkeys(subjects))
    more = f" and {len(names) - _EXAMPLES} more" if len(names) > _EXAMPLES else ""
    return ", ".join(printable(name, 120) for name in names[:_EXAMPLES]) + more


def checked(table: str, keys: Table) -> Table:
    """Validate one table, whatever others it will need."""
    try:
        validate(Config, {"ntp_server": {}} | {table: _readable(keys)}, "")
    except ConfigError as error:
        raise ValueError(str(error)) from None
    return keys


def nts_keys(keys: Table) -> Table:
    """Validate keys that are meant for NTS sources which may not be known yet."""
    _source({"kind": "nts", "address": "localhost"} | keys)
    return keys


def _readable(keys: Table) -> Table:
    return {key: words.plain_text(v) if isinstance(v, str) else v for key, v in keys.items()}


def _source(table: Table) -> AnySource:
    try:
        return validate(SourceFile, {"source": [_readable(table)]}, "").source[0]
    except ConfigError as error:
        raise ValueError(str(error).replace("source[1].", "").replace("source[1]: ", "")) from None


def _comment(text: str) -> str:
    return textwrap.fill(
        printable(text, 1100),
        110,
        initial_indent="# ",
        subsequent_indent="# ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _table(heading: str, keys: Table) -> str:
    # JSON writes numbers, booleans, printable strings and lists of them just as TOML does.
    return "\n".join([heading, *(f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in keys.items())])
