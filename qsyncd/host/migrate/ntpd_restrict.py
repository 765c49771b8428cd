"""The `restrict` and `unrestrict` lines of ntp.conf(5)."""

from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from qsyncd.address import is_numeric, parse_address
from qsyncd.config.ntp import NTP_PORT
from qsyncd.host.migrate import access, serving
from qsyncd.host.migrate.access import Network, Served
from qsyncd.host.migrate.reader import Directive
from qsyncd.host.migrate.serving import Serving

_REFUSING = {"ignore", "noserve"}
_LIMITING = {*_REFUSING, "notrust"}
_LOSSES = {
    "mssntp": serving.NO_SIGNING,
    "version": "qsyncd answers NTP version 3 as well as 4",
    "flake": "not needed: it drops packets as a test",
}
_HARMLESS = {
    *("kod", "limited", "lowpriotrap", "noepeer", "nomodify", "nomrulist", "nopeer", "noquery", "notrap"),
    *("ntpport", "non-ntpport", "serverresponse", "fuzz"),
}
"""Most concern ntpq, peers and traps, none of which qsyncd answers."""


class _Line(NamedTuple):
    directive: Directive
    target: str
    versions: set[int]
    mask: str
    flags: set[str]


class Restrictions:
    """ntpd serves everyone whom no line restricts. The flags of lines for one network add up."""

    def __init__(self, served: Serving) -> None:
        self._serving = served
        self._lines: list[_Line] = []

    def take(self, directive: Directive) -> None:
        arguments = [word.lower() for word in directive.arguments]
        versions = {int(word[1]) for word in arguments if word in ("-4", "-6")} or {4, 6}
        target, *rest = [word for word in arguments if word not in ("-4", "-6")] or [""]
        flags, mask, remaining = set(), "", iter(rest)
        for word in remaining:
            if word == "mask":
                mask = next(remaining, "?")
            elif word == "ippeerlimit":
                next(remaining, "")
            else:
                flags.add(word)
        self._lines.append(_Line(directive, target.strip("[]"), versions, mask, flags))

    @property
    def admits_sources(self) -> bool:
        flags = [line.flags for line in self._lines if line.target == "source"]
        return bool(flags) and not flags[-1] & _LIMITING

    def finish(self, *, limited_by_default: bool) -> dict[Network, bool]:
        """Set the rules, and return whether each network that is served had a rate limit."""
        table: dict[Network, set[str]] = {
            n: {"limited"} if limited_by_default else set() for n in access.EVERYONE
        }
        from_port_123: dict[Network, set[str]] = {}
        for line in sorted(self._lines, key=lambda line: line.target == "source"):
            if (networks := self._networks_or_loss(line, table)) is None:
                continue
            self._serving.lines.append(line.directive)
            self._report(line)
            for network in networks:
                _apply(line, network, from_port_123 if "ntpport" in line.flags else table)
        rules = {network: _served(flags) for network, flags in table.items()}
        # qsyncd does not look at a client's port, so it serves those who were served from any.
        self._serving.rules = access.strictest(
            rules, rules | {n: _served(f) for n, f in from_port_123.items()}
        )
        return {network: "limited" in flags for network, flags in table.items() if rules[network]}

    def _networks_or_loss(self, line: _Line, table: dict[Network, set[str]]) -> list[Network] | None:
        served = self._serving
        try:
            if line.target == "source":
                return [network for network in self._sources(line) if network not in table]
            return [network for network in self._networks(line) if network.version in line.versions]
        except ValueError as error:
            if line.flags & _LIMITING:
                served.lose_limit(line.directive, str(error))
                served.lines.append(line.directive)
            elif line.target in self._source_hosts():
                served.draft.skip(line.directive, "not needed: qsyncd always takes its sources' replies")
            else:
                served.draft.skip(line.directive, f"{error}; if it is a client, add it to ntp_server.allow")
            return None

    def _networks(self, line: _Line) -> list[Network]:
        if line.target == "default":
            return list(access.EVERYONE)
        if "/" in line.target or "%" in line.target:
            return [access.parse_network(line.target)]
        addresses = self._serving.addresses.of_name(line.target)
        if not line.mask:
            return list(map(ip_network, addresses))
        with suppress(ValueError):
            mask = ip_address(line.mask)
            bits = f"{int(mask):0{mask.max_prefixlen}b}".rstrip("0")
            fitting = [address for address in addresses if address.version == mask.version]
            if fitting and "0" not in bits:
                return [access.parse_network(f"{address}/{len(bits)}") for address in fitting]
        raise ValueError(f"the mask {line.mask} is not that of a prefix")

    def _source_hosts(self) -> list[str]:
        tables = self._serving.draft.of_kind("ntp", "pool", "nts")
        return [parse_address(table["address"], NTP_PORT).host for table in tables]

    def _sources(self, line: _Line) -> list[Network]:
        """A line that lets the sources in is there for their replies, and makes no clients of them."""
        if not line.flags & _LIMITING:
            return []
        hosts = self._source_hosts()
        numeric = [host for host in hosts if is_numeric(host) and "%" not in host]
        if len(numeric) < len(hosts):
            self._serving.lose(line.directive, "a source that is given by name is served like any other host")
        return list(map(ip_network, numeric))

    def _report(self, line: _Line) -> None:
        if "ntpport" in line.flags:
            reason = "qsyncd ignores a client's port, and serves only those who were served from any port"
            self._serving.lose(line.directive, reason, "ntpport")
        for flag in sorted(line.flags - _LIMITING - _HARMLESS) if line.directive.name == "restrict" else ():
            if flag in _LOSSES:
                self._serving.lose(line.directive, _LOSSES[flag], flag)
            else:
                self._serving.lose_limit(line.directive, f"the flag {flag} is unknown; check its spelling")


def _apply(line: _Line, network: Network, table: dict[Network, set[str]]) -> None:
    if line.directive.name == "restrict":
        table.setdefault(network, set()).update(line.flags)
    elif line.flags:
        table.get(network, set()).difference_update(line.flags)
    elif network.prefixlen:
        table.pop(network, None)


def _served(flags: set[str]) -> Served:
    if flags & _REFUSING:
        return Served.NEVER
    return Served.IF_AUTHENTICATED if "notrust" in flags else Served.ALWAYS
