"""ntp.toml(5), of ntpd-rs."""

from pathlib import Path
from typing import Any

from qsyncd.config.explain import parse_toml
from qsyncd.host.migrate import draft as words
from qsyncd.host.migrate.draft import Draft, Table
from qsyncd.host.migrate.reader import Directive, Reader

_KINDS = {"server": "ntp", "pool": "pool", "nts": "nts", "nts-pool": "nts"}
_SOURCE_KEYS = {"address": "address", "certificate-authority": "ca_file"}


def translate(reader: Reader, draft: Draft, path: Path, text: str) -> None:
    """TOML's parser keeps no line numbers, so they are reported as 0."""
    for name, value in parse_toml(text, str(path)).items():
        for table in value if isinstance(value, list) else [value]:
            keys = dict(table) if isinstance(table, dict) else {"=": table}
            directive = Directive(path, 0, name, tuple(f"{key} = {v}" for key, v in keys.items()))
            try:
                _carry(draft, directive, keys)
            except ValueError as error:
                draft.skip(directive, str(error))
                continue
            for key in keys:
                draft.skip(directive, words.NO_EQUIVALENT, key)


def _carry(draft: Draft, directive: Directive, keys: dict[str, Any]) -> None:
    """Takes from `keys` what it carries over."""
    if directive.name in ("server", "nts-ke-server"):
        draft.warn_of_clients(f"[[{directive.name}]]")
        raise ValueError(words.NO_SERVER)
    if directive.name == "synchronization" and "minimum-agreeing-sources" in keys:
        draft.set("selection", min_sources=keys.pop("minimum-agreeing-sources"))
    if directive.name == "source":
        if (kind := _KINDS.get(str(keys.pop("mode", "")).strip().lower())) is None:
            draft.lose_clock(directive)
        table: Table = {"kind": kind} | {
            new: keys.pop(old) for old, new in _SOURCE_KEYS.items() if old in keys
        }
        if kind == "pool" and "count" in keys:
            table["servers"] = keys.pop("count")
        draft.add_source(table)
