"""Telling whose file it is, and handing it to that daemon's translator."""

import re
from itertools import islice
from pathlib import Path

from qsyncd.errors import ConfigError
from qsyncd.host.migrate import chrony, ntpd, ntpd_rs, timesyncd
from qsyncd.host.migrate.draft import Draft
from qsyncd.host.migrate.reader import MAX_DIRECTIVES, Reader, split_directives
from qsyncd.host.tree import Tree

DIALECTS = {
    "chrony": chrony.translate,
    "ntpd": ntpd.translate,
    "openntpd": ntpd.translate,
    "timesyncd": timesyncd.translate,
    "ntpd-rs": ntpd_rs.translate,
}


def convert(path: Path, tree: Tree, dialect: str | None = None) -> Draft:
    reader = Reader(tree)
    text = reader.read(path)
    draft = Draft(str(path), dialect or _recognize(path, text))
    DIALECTS[draft.dialect](reader, draft, path, text)
    for warning in draft.config().warnings():
        draft.warn(warning)
    return draft


def _recognize(path: Path, text: str) -> str:
    """By the content, and by the name where the content would suit several."""
    directives = list(islice(split_directives(path, text), MAX_DIRECTIVES))
    names = {directive.name for directive in directives}
    keys = {re.split("[ =]", directive.text)[0] for directive in directives if "=" in directive.text}
    if "[time]" in names or keys & {"ntp", "fallbackntp"} or (not names and "timesyncd" in path.name):
        return "timesyncd"
    if "[[source]]" in names:
        if "mode" in keys:
            return "ntpd-rs"
        raise ConfigError(f"{path} is a qsyncd file already; check it with: qsyncd check-config {path}")
    if not names & (chrony.NAMES | ntpd.NAMES) - keys:
        raise ConfigError(
            f"{path} has no directive of chrony, ntpd or timesyncd; check that it is the file you meant, "
            "or name its --format"
        )
    lead = len(names & chrony.NAMES) - len(names & ntpd.NAMES)
    if lead > 0 or (lead == 0 and not path.name.lower().startswith("ntp")):
        return "chrony"
    return "openntpd" if names & {"servers", "sensor", "listen"} or path.name == "ntpd.conf" else "ntpd"
