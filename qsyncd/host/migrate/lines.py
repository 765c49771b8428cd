"""What the translators of chrony's and ntpd's files have in common."""

from collections.abc import Callable, Mapping
from pathlib import Path

from qsyncd.host.migrate.draft import Draft
from qsyncd.host.migrate.reader import Directive, Reader, split_directives

UNKNOWN = "unknown directive; check its spelling"


class Translator:
    """Goes through a file and those that it includes, and accounts for every directive."""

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
        self._handlers = handlers
        self._reasons = reasons

    def translate(self, path: Path, text: str) -> None:
        with self.reader.inside(path):
            for directive in self.reader.counted(split_directives(path, text)):
                try:
                    self._apply(directive)
                except ValueError as error:
                    self.draft.skip(directive, str(error))

    def follow(self, paths: list[Path]) -> None:
        for path in paths:
            self.translate(path, self.reader.read(path))

    def include(self, directive: Directive) -> None:
        pattern = directive.path.parent / directive.arguments[0]
        paths = self.reader.matching(pattern)
        if not paths and "*" not in str(pattern):
            self.draft.warn(f"{pattern} is included but is not a file here, so its settings are missing")
            raise ValueError("no such file")
        self.follow(paths)

    def _apply(self, directive: Directive) -> None:
        if directive.name not in self._handlers:
            raise ValueError(self._reasons.get(directive.name, UNKNOWN))
        # Those with a reason are handled only for their warning, and some stand alone, as `allow` does.
        if not directive.arguments and directive.name not in self._reasons:
            raise ValueError("it lacks its value")
        self._handlers[directive.name](directive)
