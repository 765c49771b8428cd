"""Where ntpd listened: the `interface` lines of ntp.conf(5), and its options -I and -L."""

from fnmatch import fnmatchcase
from typing import NamedTuple

from qsyncd.address import is_numeric
from qsyncd.host.migrate import access
from qsyncd.host.migrate.access import Network
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.host_addresses import FROZEN, LOOPBACK, WILDCARDS, IpAddress
from qsyncd.host.migrate.reader import Directive
from qsyncd.host.migrate.serving import Serving

_CLASSES = ("all", "ipv4", "ipv6", "wildcard")


class _Rule(NamedTuple):
    directive: Directive
    action: str
    target: str
    network: Network | None = None

    def matches(self, address: IpAddress, interface: str) -> bool:
        if self.network:
            return address in self.network
        classes = {
            "all": not (address.is_loopback or address.is_unspecified),
            "wildcard": address.is_unspecified,
            "ipv4": address.version == 4,
            "ipv6": address.version == 6,
        }
        return classes.get(self.target, bool(interface) and fnmatchcase(interface.lower(), self.target))

    @property
    def names_addresses(self) -> bool:
        """As opposed to a class of them, or the wildcard."""
        return not self.network.is_unspecified if self.network else self.target not in _CLASSES

    @property
    def needs_the_host(self) -> bool:
        """Whether only the host's own addresses tell what it matches."""
        return self.network.num_addresses > 1 if self.network else self.target != "lo"


class Interfaces:
    """The last rule that matches an address decides. Once there is a rule, only loopback is the default."""

    def __init__(self, served: Serving, started: CommandLine) -> None:
        self._serving = served
        self._rules: list[_Rule] = []
        if "L" in started.options:
            (option,) = started.given("L")
            self._rules += [] if "I" in started.options else [_Rule(option, "listen", "all")]
            self._rules.append(_Rule(option, "ignore", "*:*"))
        for name in started.values("I"):
            self._add(Directive(started.origin, 0, "-I", (name,)), "listen", name)

    def take(self, directive: Directive) -> None:
        self._serving.lines.append(directive)
        action, target, *_ = (*map(str.lower, directive.arguments), "")
        if action in ("listen", "ignore", "drop") and target:
            self._add(directive, action, target)
        else:
            self._serving.lose_limit(directive, "write listen, ignore or drop, and then an interface")

    def _add(self, directive: Directive, action: str, target: str) -> None:
        try:
            numeric = is_numeric(target.partition("/")[0])
            network = access.parse_network(target.partition("%")[0]) if numeric else None
            self._rules.append(_Rule(directive, action, target.lower(), network))
        except ValueError as error:
            self._serving.lose_limit(directive, str(error))

    def finish(self) -> None:
        if self._rules:
            families = zip(WILDCARDS, LOOPBACK, strict=True)
            self._serving.hosts = [host for family in families for host in self._hosts(*family)]

    def _action(self, address: IpAddress, interface: str = "") -> str:
        default = "listen" if address.is_loopback else "ignore"
        return next((r.action for r in reversed(self._rules) if r.matches(address, interface)), default)

    def _hosts(self, wildcard: IpAddress, loopback: IpAddress) -> list[IpAddress]:
        served, family = self._serving, f"ipv{wildcard.version}"
        rules = [r for r in self._rules if not r.network or r.network.version == wildcard.version]
        # A rule for the whole family leaves nothing of those before it, but for loopback and the wildcard.
        whole = max((i for i, rule in enumerate(rules) if rule.target in ("all", family)), default=-1)
        general = rules[whole].action if whole >= 0 else ""
        # An open wildcard socket gets the packets for every address that has no socket of its own.
        is_open = general == "listen" or (general != "drop" and self._action(wildcard) == "listen")
        exceptions = [rule for rule in rules[whole + 1 :] if rule.names_addresses]
        if is_open and all(rule.action == "listen" for rule in exceptions):
            return [wildcard]

        named = [r.network.network_address for r in exceptions if r.network and not r.needs_the_host]
        names = dict.fromkeys(named, "") | {loopback: "lo"}
        own = served.addresses.interfaces
        names |= {address: name for name, addresses in own.items() for address in addresses}
        unsure = [r for r in exceptions if (r.action != "listen" if is_open else r.needs_the_host)]
        for rule in unsure if is_open or any(rule.action == "listen" for rule in exceptions) else ():
            if own:
                served.lose(rule.directive, FROZEN.format("the interfaces that ntpd used"))
            else:
                served.lose_limit(rule.directive, "qsyncd listens on addresses, which are not known here")
        return [
            address
            for address, name in names.items()
            if address.version == wildcard.version
            and self._action(address, name) == "listen"
            and not (address.version == 6 and address.is_link_local and "%" not in str(address))
        ]
