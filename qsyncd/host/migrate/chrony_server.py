"""The directives of chrony.conf(5) that concern its NTP and NTS servers."""

import math
import re
from collections.abc import Callable
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from qsyncd.address import Address
from qsyncd.config.ntp import NTP_PORT
from qsyncd.config.ntp_server import NTS_KE_PORT, NtpServerSettings
from qsyncd.host.migrate import access, serving, words
from qsyncd.host.migrate.access import Network, Served
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import Table
from qsyncd.host.migrate.host_addresses import FROZEN
from qsyncd.host.migrate.reader import Directive
from qsyncd.host.migrate.servers import Options
from qsyncd.host.migrate.serving import Serving

STANDALONE = ("allow", "deny", "local", "ratelimit", "ntsratelimit", "noclientlog")
_LOSSES = words.reasons(
    {
        serving.NO_BROADCAST: "broadcast",
        serving.NO_SIGNING: "ntpsigndsocket",
        serving.NO_SMEARING: "smoothtime",
        "qsyncd has no setting for the rate of key exchanges": "ntsratelimit",
        "not needed: qsyncd sizes its key exchange itself": "ntsprocesses maxntsconnections",
        "not needed: qsyncd remembers up to ntp_server.max_clients": "noclientlog",
    }
)
_NTS = ("ntsservercert", "ntsserverkey", "ntsport", "ntsrotate", "ntsntpserver")
_LIMITS = ("deny", "port", "bindaddress", "binddevice")
NAMES = {*STANDALONE, *_LOSSES, *_NTS, *_LIMITS, "clientloglimit"}

_LOCAL_REASONS = words.reasons(
    {
        "qsyncd serves its own time once it has had no source for selection.holdover_seconds": "distance "
        "waitsynced waitunsynced",
        "qsyncd serves its own time even if it has never been synchronized": "activate",
    }
)
_RATE_REASONS = {
    "leak": "qsyncd gives no time in reply to requests over the limit, where chronyd answered some",
    "kod": "not needed: qsyncd sends RATE sparingly by itself",
}
_LOCAL_STRATUM, _INTERVAL, _BURST, _ROTATE_S = "10", "3", "8", 604_800
"""chronyd's defaults."""
_INTERVALS = (-19, 12)
"""The range that chronyd keeps the interval in."""
_CLIENT_BYTES = 128
"""What `clientloglimit` allowed for each client."""
_BITS_OF_A_LEVEL = 4
"""chronyd keeps its rules in a tree with this many bits a level."""
_SHORT_IPV4 = re.compile(r"(\d{1,3}(?:\.\d{1,3}){0,2})(?:/(\d+))?", re.ASCII)


class _Rule(NamedTuple):
    network: Network
    served: Served
    sweeps: bool
    """With `all`, it cancels every earlier rule within its network."""


class ChronyServer:
    def __init__(self, served: Serving) -> None:
        self._serving = served
        self._rules: list[_Rule] = []
        self._device: Directive | None = None
        self._nts: dict[str, list[Directive]] = {name: [] for name in _NTS}
        self._handlers: dict[str, Callable[[Directive], None]] = {
            **dict.fromkeys(_LOSSES, lambda line: served.lose(line, _LOSSES[line.name])),
            **dict.fromkeys(_NTS, lambda line: self._nts[line.name].append(line)),
            **dict.fromkeys(("allow", "deny"), self._rule),
            "port": self._port,
            "bindaddress": self._bind,
            "binddevice": self._bind_device,
            "ratelimit": self._ratelimit,
            "clientloglimit": self._client_log,
            "local": self._local,
        }

    def take(self, directive: Directive) -> None:
        try:
            self._handlers[directive.name](directive)
        except ValueError as error:
            if directive.name not in _LIMITS:
                raise
            self._serving.lose_limit(directive, str(error))
        self._serving.lines.append(directive)

    def finish(self, started: CommandLine, peers: dict[str, bool]) -> None:
        """`peers` says of each whether it had a key."""
        served = self._serving
        served.rules = _in_force(self._rules)
        served.take_peers(peers, were_served=True)
        if self._device:
            self._keep_to_device(self._device)
        served.keep_to_families(started)
        if lines := [line for lines in self._nts.values() for line in lines]:
            try:
                self._finish_nts()
            except ValueError as error:
                for line in lines:
                    served.lose(line, str(error))
        if not served.port and self._nts["ntsntpserver"]:
            served.draft.warn("chronyd served only NTS key exchanges, which qsyncd cannot do without NTP")
        served.finish()

    def _rule(self, directive: Directive) -> None:
        sweeps = [word.lower() for word in directive.arguments[:1]] == ["all"]
        subnets = directive.arguments[sweeps:]
        if len(subnets) > 1:
            raise ValueError("chrony takes one network a line")
        level = Served.ALWAYS if directive.name == "allow" else Served.NEVER
        networks = self._networks(subnets[0]) if subnets else access.EVERYONE
        self._rules += [_Rule(network, level, sweeps) for network in networks]

    def _networks(self, text: str) -> list[Network]:
        if short := _SHORT_IPV4.fullmatch(text):  # 10.1 is 10.1.0.0/16
            parts = [str(int(part)) for part in short[1].split(".")]
            text = f"{'.'.join([*parts, '0', '0', '0'][:4])}/{short[2] or 8 * len(parts)}"
        if "/" in text or "%" in text:
            return [access.parse_network(text)]
        return [ip_network(address) for address in self._serving.addresses.of_name(text)]

    def _port(self, directive: Directive) -> None:
        self._serving.port = words.port(directive.arguments[0])

    def _bind(self, directive: Directive) -> None:
        """chronyd binds one address of each family, and the last one given counts."""
        bound = ip_address(directive.arguments[0])
        self._serving.hosts = [bound if h.version == bound.version else h for h in self._serving.hosts]

    def _bind_device(self, directive: Directive) -> None:
        self._device = directive

    def _keep_to_device(self, directive: Directive) -> None:
        served, name = self._serving, directive.arguments[0]
        if not (own := served.addresses.interfaces.get(name)):
            served.lose_limit(
                directive, f"qsyncd listens on addresses, and those of {name} are not known here"
            )
            return
        bound = {host.version: host for host in served.hosts}
        served.hosts = [a for a in own if bound[a.version].is_unspecified or bound[a.version] == a]
        served.lose(directive, FROZEN.format(name))

    def _ratelimit(self, directive: Directive) -> None:
        options = Options.parse(directive.arguments, {"interval", "burst", *_RATE_REASONS})
        interval = max(
            _INTERVALS[0], min(words.whole(options.left.pop("interval", _INTERVAL)), _INTERVALS[1])
        )
        self._serving.limit_rate(2.0**-interval, words.whole(options.left.pop("burst", _BURST)))
        self._report(directive, options, _RATE_REASONS)

    def _client_log(self, directive: Directive) -> None:
        clients = words.whole(directive.arguments[0]) // _CLIENT_BYTES
        if clients > NtpServerSettings().max_clients:
            self._serving.set(max_clients=clients)
        else:
            self._serving.lose(directive, "not needed: qsyncd remembers more clients than that")

    def _local(self, directive: Directive) -> None:
        options = Options.parse(directive.arguments, {"stratum", *_LOCAL_REASONS})
        stratum = words.whole(options.left.pop("stratum", _LOCAL_STRATUM))
        self._serving.set_local(stratum, orphan=options.flag("orphan"))
        self._report(directive, options, _LOCAL_REASONS)

    def _report(self, directive: Directive, options: Options, reasons: dict[str, str]) -> None:
        for name, value in options.left.items():
            self._serving.lose(directive, reasons.get(name, words.NO_EQUIVALENT), f"{name} {value}".strip())

    def _finish_nts(self) -> None:
        served, certificates, keys = self._serving, self._nts["ntsservercert"], self._nts["ntsserverkey"]
        last = {name: lines[-1].arguments[0] for name, lines in self._nts.items() if lines}
        port = words.port(last.get("ntsport", str(NTS_KE_PORT)))
        if not (certificates and keys and port):
            raise ValueError(serving.NO_NTS)
        more: Table = {"listen": served.endpoints(port)}
        if name := last.get("ntsntpserver"):
            more["ntp_address"] = Address(name, served.port or NTP_PORT).brief(NTP_PORT)
        rotate_s = words.whole(last.get("ntsrotate", str(_ROTATE_S)))
        files = certificates[0].arguments[0], keys[0].arguments[0]
        served.set_nts(*files, rotate_s if rotate_s > 0 else _ROTATE_S, **more)
        if rotate_s <= 0:
            reason = "another server's keys are not read; give all servers one nts_server.cookie_key_file"
            served.lose(self._nts["ntsrotate"][-1], reason)
        for line in (*certificates[1:], *keys[1:]):
            served.lose(line, "qsyncd has one certificate; get one that has all of the server's names")


def _in_force(rules: list[_Rule]) -> access.Rules:
    """Even without `all`, a rule overwrites the narrower ones that lie on its own level of the tree."""

    def level(network: Network) -> int:
        return math.ceil(network.prefixlen / _BITS_OF_A_LEVEL)

    sweeps: dict[Network, bool] = {}
    kept = []
    for rule in reversed(rules):
        later = access.covering(rule.network, sweeps)
        if not any(sweeps[wider] or level(wider) == level(rule.network) for wider in later):
            kept.append(rule)
        sweeps[rule.network] = rule.sweeps or sweeps.get(rule.network, False)
    return {rule.network: rule.served for rule in reversed(kept)}
