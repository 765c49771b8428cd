"""Symmetric keys: the old daemon's key file, and the sources that use it. No key is ever shown."""

import re
from pathlib import Path

from qsyncd.errors import ConfigError
from qsyncd.host.migrate import words
from qsyncd.host.migrate.draft import Draft, Table, checked, some
from qsyncd.host.migrate.reader import Directive, Reader
from qsyncd.storage.key_file import parse_keys

_MOST_OF_NTPD = 65_535
"""Its highest id."""
_RANGE = re.compile(r"\(\s*(\d{1,9})\s*\.\.\.\s*(\d{1,9})\s*\)|(\S+)", re.ASCII)
_UNSUPPORTED = "qsyncd lacks its type; use AES128"
_RESTRICTED = "it was for certain addresses only, which qsyncd cannot enforce; see keys.trusted"


class Keys:
    def __init__(self, reader: Reader, draft: Draft, *, needs_trust: bool) -> None:
        """With `needs_trust`, a key is used only if `trustedkey` names it."""
        self._reader, self._draft, self._needs_trust = reader, draft, needs_trust
        self._file: Directive | None = None
        self._trusted: set[int] = set()
        self._trusting: list[Directive] = []
        self._users: dict[str, Directive] = {}

    def take_file(self, directive: Directive) -> None:
        checked("keys", {"file": directive.arguments[0]})
        self._file = directive

    def take_trusted(self, directive: Directive) -> None:
        for low, high, single in _RANGE.findall(" ".join(directive.arguments)):
            first, last = words.whole(low or single), words.whole(high or single)
            self._trusted.update(range(max(1, first), min(last, _MOST_OF_NTPD) + 1))
        self._trusting.append(directive)

    def note_source(self, directive: Directive) -> bool:
        """Return whether the source that was added last has a key."""
        label, table = next(reversed(self._draft.sources.items()))
        if "key" in table:
            self._users[label] = directive
        return "key" in table

    def finish(self) -> None:
        """After the server's tables. A source whose key was unusable is dropped, and never made plain."""
        draft = self._draft
        for label, directive in self._users.items():
            if not self._file or (self._needs_trust and draft.sources[label]["key"] not in self._trusted):
                del draft.sources[label]
                lack = "no `trustedkey` names its key" if self._file else "no key file is named"
                draft.skip(directive, f"{lack}, so {draft.dialect} could not use this source either")
        used = {table["key"] for table in draft.sources.values() if "key" in table}
        offered = self._offered(self._file) if self._file and "ntp_server" in draft.tables else set()
        if not self._file or not (used or offered is None or offered):
            for directive in filter(None, (self._file, *self._trusting)):
                draft.skip(directive, "not needed: no source or client had a key that qsyncd can use")
            return
        table: Table = {"file": self._file.arguments[0], "format": draft.dialect}
        if self._needs_trust:
            table["trusted"] = sorted(used | (offered or set()))
        draft.set("keys", **table)

    def _offered(self, directive: Directive) -> set[int] | None:
        """The keys that clients may go on using. None stands for all, where only root could list them."""
        draft, tree, path = self._draft, self._reader.tree, Path(directive.arguments[0])
        try:
            tree.find(path).stat()
            found = parse_keys(Reader(tree).read(path) if tree.is_file(path) else "", draft.dialect)
        except FileNotFoundError:
            return set()
        except (OSError, ConfigError):
            return self._trusted if self._needs_trust else None
        except ValueError as error:
            draft.warn(f"clients cannot use the keys of {path}: {error}; mend it, and name it in keys.file")
            return set()
        trusted = self._trusted if self._needs_trust else found.keys.keys() | found.unsupported
        for lost, reason in ((found.unsupported, _UNSUPPORTED), (found.restricted, _RESTRICTED)):
            if numbers := sorted(lost & trusted):
                draft.warn(f"clients can no longer use key {some(map(str, numbers))} of {path}: {reason}")
        return (found.keys.keys() - found.restricted) & trusted
