"""The old daemon's server, in terms that all daemons share, and the tables that it becomes."""

import json
from collections.abc import Iterable
from ipaddress import ip_network
from pathlib import Path

from qsyncd.address import Address, is_numeric
from qsyncd.config.ntp import NTP_PORT
from qsyncd.config.ntp_server import NTS_KE_PORT
from qsyncd.host.migrate import access
from qsyncd.host.migrate.access import Rules, Served
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import Draft, Table, checked, some
from qsyncd.host.migrate.host_addresses import WILDCARDS, HostAddresses, IpAddress
from qsyncd.host.migrate.reader import Directive, Reader

NOT_SERVING = "not needed: no other host was served"
NO_NTS = "not needed: NTS was not served"
NO_BROADCAST = "qsyncd answers only unicast requests; give the clients this host's address"
NO_SIGNING = "qsyncd cannot sign replies for the members of a Windows domain"
NO_SMEARING = "qsyncd serves its best time, and smooths no step or leap second for its clients"
COOKIES_LOST = "The cookie keys are new, so each client repeats its key exchange once."

_ROTATIONS_S = (3600, 100_000_000)
"""The range of `nts_server.rotate_seconds`."""
_SLOWEST_RATE, _FASTEST_RATE = 1e-4, 1e6
"""The range of `ntp_server.rate_limit_per_second`."""


class Serving:
    """A translator fills it in. Where a limit cannot be carried over, fewer are served and never more."""

    def __init__(self, reader: Reader, draft: Draft, path: Path) -> None:
        self.draft = draft
        self.addresses = HostAddresses(reader, path)
        self.rules: Rules = {}
        self.hosts: list[IpAddress] = list(WILDCARDS)
        self.port = NTP_PORT
        self.lines: list[Directive] = []
        self.warnings: list[str] = []
        """These two matter only if someone is served."""
        self._ntp: Table = {"rate_limit_per_second": 0}
        self._nts: Table = {}
        self._losses: list[tuple[Directive, str, str]] = []
        self._lost_limits: list[str] = []

    def set(self, **keys: object) -> None:
        self._ntp = checked("ntp_server", self._ntp | keys)

    def set_local(self, stratum: int, *, orphan: bool) -> None:
        self._ntp.pop("orphan", None)
        self.set(local_stratum=stratum, **{"orphan": True} if orphan else {})

    def limit_rate(self, per_second: float, burst: float) -> None:
        rate = float(f"{max(_SLOWEST_RATE, min(per_second, _FASTEST_RATE)):.6g}")
        self.set(rate_limit_per_second=rate, rate_limit_burst=int(max(1, min(burst, _FASTEST_RATE))))

    def set_nts(self, certificate: str, key: str, rotate_s: float, **keys: object) -> None:
        rotate_s = int(max(_ROTATIONS_S[0], min(rotate_s, _ROTATIONS_S[1])))
        files = {"certificate_file": certificate, "private_key_file": key, "rotate_seconds": rotate_s}
        self._nts = checked("nts_server", files | keys)

    def lose(self, directive: Directive, reason: str, part: str = "") -> None:
        """Like `Draft.skip`, for a loss that is one only if someone is served."""
        self._losses.append((directive, reason, part))

    def lose_limit(self, directive: Directive, reason: str) -> None:
        """Without this directive qsyncd might serve someone whom the old daemon did not."""
        self._lost_limits.append(f"`{directive.text}`")
        self.lose(directive, reason)

    def take_peers(self, peers: dict[str, bool], *, were_served: bool) -> None:
        """`peers` says of each whether it had a key. A rule for a peer's very address stays in force."""
        for host, keyed in peers.items():
            numeric = is_numeric(host) and "%" not in host
            self.draft.warn_of(
                host,
                "{} was a peer and is now a server; qsyncd has no symmetric mode, so on that host change "
                "`peer` to `server`" + ("" if numeric else ", and see that ntp_server.allow has its address"),
            )
            if numeric and were_served:
                level, network = Served.IF_AUTHENTICATED if keyed else Served.ALWAYS, ip_network(host)
                self.rules.setdefault(network, max(level, access.served(network, self.rules)))

    def keep_to_families(self, started: CommandLine) -> None:
        """The options -4 and -6."""
        if versions := {int(letter) for letter in "46" if letter in started.options}:
            self.hosts = [host for host in self.hosts if host.version in versions]

    def endpoints(self, port: int) -> list[str]:
        return [str(Address(str(host), port)) for host in self.hosts]

    def finish(self, listen: Iterable[str] | None = None) -> None:
        """`listen` stands in for `hosts` and `port`."""
        draft = self.draft
        listen = self.endpoints(self.port) if listen is None else list(listen)
        if not (self.port and any(self.rules.values()) and (listen or self._lost_limits)):
            for directive in self.lines:
                draft.skip(directive, NOT_SERVING)
            return
        for loss in dict.fromkeys(self._losses):
            draft.skip(*loss)
        for warning in self.warnings:
            draft.warn(warning)
        table = self._access() | self._ntp
        try:
            checked("ntp_server", {"listen": listen})
        except ValueError as error:
            self._lost_limits.append(f"the addresses to listen on ({error})")
        else:
            table = ({} if listen in ([], _everywhere(NTP_PORT)) else {"listen": listen}) | table
        if self._lost_limits:
            self._withhold(table)
        elif table["allow"] == ["all"] and "deny" not in table and "listen" not in table:
            draft.warn(
                f"{draft.dialect} served time to anyone who could reach it, and so will qsyncd; narrow "
                "ntp_server.allow, or remove [ntp_server] if this host has no clients"
            )
        draft.set("ntp_server", **table)
        draft.note("ntp_server", f"Whom {draft.dialect} served, and how often each.")
        if self._nts:
            usual = self._nts.get("listen") == _everywhere(NTS_KE_PORT)
            draft.set("nts_server", **{k: v for k, v in self._nts.items() if k != "listen" or not usual})
            draft.note("nts_server", COOKIES_LOST)

    def _access(self) -> Table:
        levels = access.remote_levels(self.rules)
        only_authenticated = levels == {Served.IF_AUTHENTICATED}
        least = Served.IF_AUTHENTICATED if only_authenticated else Served.ALWAYS
        if len(levels) > 1:
            guarded = (str(n) for n, level in self.rules.items() if level is Served.IF_AUTHENTICATED)
            self.draft.warn(
                f"only authenticated requests from {some(guarded)} were answered, and now none are: "
                "ntp_server.require_authentication applies to all clients or to none"
            )
        allow, deny = access.allow_and_deny(self.rules, least)
        table = {"allow": allow, "deny": deny, "require_authentication": only_authenticated}
        return {key: value for key, value in table.items() if value or key == "allow"}

    def _withhold(self, table: Table) -> None:
        self.draft.warn(
            f"NOBODY IS SERVED, as {some(self._lost_limits)} could not be carried over, and qsyncd must not "
            "serve more widely; put that limit in ntp_server.deny or ntp_server.listen, and then set "
            f"allow = {json.dumps(table['allow'])}"
        )
        table["allow"] = []


def _everywhere(port: int) -> list[str]:
    return [str(Address(str(host), port)) for host in WILDCARDS]
