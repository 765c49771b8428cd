"""The `server`, `pool` and `peer` lines, whose form chrony and ntpd share."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from qsyncd.address import Address, parse_address
from qsyncd.config.ntp import DEFAULT_MAXPOLL, DEFAULT_MINPOLL, NtpSettings
from qsyncd.config.nts import NtsSettings
from qsyncd.host.layout import RUNTIME_DIR
from qsyncd.host.migrate import words
from qsyncd.host.migrate.draft import Draft, Table
from qsyncd.host.migrate.reader import Directive

MIN_POLL, MAX_POLL = -6, 17
"""The range of `minpoll` and `maxpoll`."""
MOST_OF_A_POOL = 16
"""The most `servers` of a pool."""
NTS_POOL = "{} is an NTS pool, which gives qsyncd one server at a time; list a few more NTS servers"
OWN_AUTHORITY = (
    "NTS servers are now checked against {} alone, without the system's authorities; remove ca_file from "
    "any whose certificate comes from a public authority"
)

_FLAGS = {"prefer": "prefer", "noselect": "monitor_only"}
_REASONS = words.reasons(
    {
        words.NO_AUTOKEY: "autokey",
        "not needed: NTS authenticates this source": "key",
        "qsyncd serves its own stratum and reference id": "copy",
        words.ONE_FAMILY: "-4 -6 ipv4 ipv6",
        words.NO_RANK: "minstratum weight",
        words.OWN_POLLING: "auto_offline burst maxunreach polltarget preempt presend",
        words.OWN_TUNING: "asymmetry extfield filter maxsamples mindelay minsamples",
        "qsyncd discounts slow replies by itself; max_delay_seconds sets a fixed limit": "maxdelayratio "
        "maxdelaydevratio maxdelayquant",
        "any source can be outvoted, and the clock is steered without it; to follow it alone, set "
        "monitor_only = true on the others": "trust true require",
        "qsyncd polls every source from the start, without `chronyc online`": "offline",
        "qsyncd always checks the certificate; ca_file and certificate_name say how": "noval",
        "qsyncd sends NTP version 4": "version",
    }
)


@dataclass
class Options:
    """The options of one line. Whatever is never taken is reported as not carried over."""

    left: dict[str, str]

    @classmethod
    def parse(cls, arguments: Sequence[str], valued: Collection[str]) -> "Options":
        left, rest = {}, iter(arguments)
        for word in rest:
            name = word.lower()
            left[name] = next(rest, "") if name in valued else ""
        return cls(left)

    def flag(self, name: str) -> bool:
        return self.left.pop(name, None) is not None

    def common(self) -> Table:
        """The keys that every kind of source has."""
        table: Table = {key: True for name, key in _FLAGS.items() if self.flag(name)}
        for name in ("offset", "bias"):
            if name in self.left:
                table["offset_seconds"] = words.number(self.left.pop(name))
        return table

    def polls(self) -> tuple[int, int]:
        """`minpoll` and `maxpoll` as they are written. Each daemon has its own way to mend them."""
        return (
            words.whole(self.left.pop("minpoll", str(DEFAULT_MINPOLL))),
            words.whole(self.left.pop("maxpoll", str(DEFAULT_MAXPOLL))),
        )

    def report(self, draft: Draft, directive: Directive, reasons: Mapping[str, str] = {}) -> None:
        for name, value in self.left.items():
            reason = reasons.get(name) or _REASONS.get(name, words.NO_EQUIVALENT)
            draft.skip(directive, reason, f"{name} {value}".strip())


def polling(draft: Draft, directive: Directive, low: int, high: int) -> Table:
    """The keys for the range that the old daemon really used."""
    table: Table = {}
    for name, given, default in (("minpoll", low, DEFAULT_MINPOLL), ("maxpoll", high, DEFAULT_MAXPOLL)):
        if (poll := max(MIN_POLL, min(given, MAX_POLL))) != given:
            draft.skip(directive, f"out of qsyncd's range, so it is {poll}", f"{name} {given}")
        if poll != default:
            table[name] = poll
    return table


def add_server(draft: Draft, directive: Directive, host: str, options: Options, keys: Table) -> None:
    """Carry over one line. `keys` are those that only the dialect knows how to find."""
    secure = options.flag("nts")
    kind = "nts" if secure else "pool" if directive.name in ("pool", "servers") else "ntp"
    address = parse_address(words.plain_host(host), (NtsSettings if secure else NtpSettings).usual_port)
    if port := options.left.pop("ntsport" if secure else "port", ""):
        address = Address(address.host, words.whole(port))
    table: Table = {"kind": kind, "address": str(address)} | keys
    options.flag("iburst")  # qsyncd's default
    if options.left.get("version") == "4":
        options.flag("version")
    if options.flag("xleave"):
        table["interleaved"] = "always"
    if (count := options.left.pop("maxsources", "")) and kind == "pool":
        table["servers"] = min(words.whole(count), MOST_OF_A_POOL)
    if "key" in options.left and not secure:
        table["key"] = words.whole(options.left.pop("key"))
    draft.add_source(table | options.common())

    if "autokey" in options.left:
        draft.warn_of(
            host,
            "{} was authenticated with Autokey, which is lost: its replies will not be authenticated; "
            'use kind = "nts" if the server offers NTS, or else a symmetric key',
        )
    if directive.name == "pool" and secure and count != "1":
        draft.warn_of(host, NTS_POOL)
    options.report(draft, directive)


def add_socket(draft: Draft, old_path: str, keys: Table) -> None:
    """A socket to which gpsd sent its samples."""
    path = str(RUNTIME_DIR / Path(old_path).name) if old_path else ""
    draft.add_source({"kind": "sock", "path": path} | keys)
    draft.warn_of(
        old_path,
        f"{{}} moves to {RUNTIME_DIR}, where the service may make a socket; restart the program that "
        "feeds it (`qsyncd install` links gpsd's usual paths to the new one)",
    )
