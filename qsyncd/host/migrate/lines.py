"""What the translators of chrony's and ntpd's files have in common."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from qsyncd.host.migrate.draft import Draft
from qsyncd.host.migrate.reader import Directive, Reader, split_directives

UNKNOWN = "unknown directive; check its spelling"
REWRITTEN = "{} is written anew at each boot, but the import is a fixed copy of what it says now"


class Translator:
    """Goes through a file and those that it includes, and accounts for every directive."""

    standalone: Collection[str] = ()
    """The directives that need no value."""

    def __init__(
        self,
        reader: Reader,
        draft: Draft,
        handlers: Mapping[str, Callable[[Directive], None]],
        reasons: Mapping[str, str],
    ) -> None:
        """A handler raises ValueError with the reason if it cannot carry its directive over."""
        self.reader = reader
        self.draft = draft
        self.seen: set[str] = set()
        """The names of the directives so far."""
        self._handlers = handlers
        self._reasons = reasons

    def translate(self, path: Path, text: str) -> None:
        with self.reader.inside(path):
            for directive in self.reader.counted(split_directives(path, text)):
                self._carry(directive)

    def follow(self, paths: list[Path]) -> None:
        for path in paths:
            if self.reader.is_volatile(path):
                self.draft.warn_of(str(path), REWRITTEN)
            self.translate(path, self.reader.read(path))

    def include(self, directive: Directive) -> None:
        pattern = directive.path.parent / directive.arguments[0]
        paths = self.reader.matching(pattern)
        if not paths and "*" not in str(pattern):
            raise ValueError(f"{pattern} is not a file here, so its settings are missing")
        self.follow(paths)

    def lease(self, path: Path) -> None:
        """Take the servers of a file that a DHCP client wrote. An authenticated one is no lease."""
        for line in self.reader.counted(split_directives(path, self.reader.read(path))):
            if line.name not in ("server", "pool", "peer"):
                continue
            if {"nts", "key"} & set(map(str.lower, line.arguments[1:])):
                self._carry(line)
            else:
                self.draft.leased += line.arguments[:1]

    def _carry(self, directive: Directive) -> None:
        try:
            self._apply(directive)
        except ValueError as error:
            is_key = directive.name.isdigit()  # a key file was included by mistake
            self.draft.skip(directive._replace(arguments=()) if is_key else directive, str(error))

    def _apply(self, directive: Directive) -> None:
        self.seen.add(directive.name)
        if directive.name not in self._handlers:
            raise ValueError(self._reasons.get(directive.name, UNKNOWN))
        # Those with a reason are handled only for their warning.
        if not directive.arguments and directive.name not in (*self._reasons, *self.standalone):
            raise ValueError("it lacks its value")
        self._handlers[directive.name](directive)
