"""Telling whose file it is, and handing it to that daemon's translator."""

import re
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path

from qsyncd.errors import ConfigError
from qsyncd.host.migrate import chrony, ntpd, ntpd_rs, openntpd, ptp4l, timesyncd, words
from qsyncd.host.migrate.command_line import CommandLine, find_command_line
from qsyncd.host.migrate.draft import Draft
from qsyncd.host.migrate.reader import MAX_DIRECTIVES, Reader, split_directives
from qsyncd.host.tree import Tree

DIALECTS: dict[str, Callable[[Reader, Draft, Path, str, CommandLine], None]] = {
    "chrony": chrony.translate,
    "ntpd": ntpd.translate,
    "openntpd": openntpd.translate,
    "timesyncd": timesyncd.translate,
    "ntpd-rs": ntpd_rs.translate,
    "ptp4l": ptp4l.translate,
}


def convert(
    path: Path,
    tree: Tree,
    dialect: str | None = None,
    *,
    in_use: bool = False,
    interfaces: Sequence[str] = (),
) -> Draft:
    """With `in_use`, it reads the file that the daemon's options name, if that is another."""
    reader = Reader(tree)
    text = reader.read(path)
    dialect = dialect or _recognize(path, text)
    draft = Draft(str(path), dialect or "chrony")
    if not dialect:
        draft.warn(
            "this could be the file of chrony or of ntpd, which step the clock differently; it was read as "
            "chrony's, so give --format ntpd if that is wrong"
        )
    started = find_command_line(reader, draft.dialect, path)
    if (other := started.config) and tree.find(other).resolve() != tree.find(path).resolve():
        if in_use and tree.is_file(other):
            path, text, draft.origin = other, reader.read(other), str(other)
        else:
            draft.warn(f"{started.origin} tells {draft.dialect} to read {other}, and not this file")
    for option in started.given("46"):
        draft.skip(option, words.ONE_FAMILY)
    if draft.dialect == "ptp4l":
        ptp4l.translate(reader, draft, path, text, started, interfaces=interfaces)
    elif interfaces:
        raise ConfigError(f"{path} was read as {draft.dialect}'s, but only ptp4l's takes an --interface")
    else:
        DIALECTS[draft.dialect](reader, draft, path, text, started)
    draft.finish()
    return draft


def _recognize(path: Path, text: str) -> str | None:
    """By the content, and by the name where the content would suit several. None if neither tells."""
    if ptp4l.recognizes(path, text):
        return "ptp4l"
    directives = list(islice(split_directives(path, text), MAX_DIRECTIVES))
    names = {directive.name for directive in directives}
    keys = {re.split("[ =]", directive.text)[0] for directive in directives if "=" in directive.text}
    if (
        "[time]" in names
        or keys & {"ntp", "fallbackntp", "servers"}
        or (not names and "timesyncd" in path.name)
    ):
        return "timesyncd"
    if "[[server]]" in names or ("[[source]]" in names and "mode" in keys):
        return "ntpd-rs"
    if names & {"[[source]]", "[ntp_server]"}:
        raise ConfigError(f"{path} is a qsyncd file already; check it with: qsyncd check-config {path}")
    known = names & (chrony.NAMES | ntpd.NAMES | openntpd.NAMES) - keys
    if not known:
        raise ConfigError(
            f"{path} has no directive of chrony, ntpd or timesyncd; check that it is the file you meant, "
            "or name its --format"
        )
    if known <= openntpd.NAMES and (known != {"server"} or path.name == "ntpd.conf"):
        return "openntpd"
    if lead := len(known & chrony.NAMES) - len(known & ntpd.NAMES):
        return "chrony" if lead > 0 else "ntpd"
    for hint in (path.name, path.parent.name, *(d.text for d in directives if d.name == "driftfile")):
        if daemon := re.search("chrony|ntp", hint.lower()):
            return "chrony" if daemon[0] == "chrony" else "ntpd"
    return None
