"""Whom the old daemon served, as rules in which the longest prefix decides, like `allow` and `deny`."""

from collections.abc import Iterator, Mapping
from enum import IntEnum
from ipaddress import IPv4Network, IPv6Network, ip_network

Network = IPv4Network | IPv6Network

EVERYONE: tuple[Network, Network] = (IPv4Network("0.0.0.0/0"), IPv6Network("::/0"))


class Served(IntEnum):
    NEVER = 0
    IF_AUTHENTICATED = 1
    ALWAYS = 2


Rules = dict[Network, Served]


def parse_network(text: str) -> Network:
    """Host bits are ignored, as every daemon does."""
    if "%" in text:
        raise ValueError("qsyncd's networks cannot name an interface")
    try:
        return ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text} is not an address or a network") from None


def covering(network: Network, rules: Mapping[Network, object]) -> Iterator[Network]:
    """The rules that apply to all of a network, from the longest prefix to the shortest."""
    wider = (network.supernet(new_prefix=length) for length in range(network.prefixlen, -1, -1))
    return (each for each in wider if each in rules)


def served(network: Network, rules: Rules) -> Served:
    """But for any exceptions within it."""
    return next((rules[each] for each in covering(network, rules)), Served.NEVER)


def strictest(first: Rules, second: Rules) -> Rules:
    """Rules that serve only those whom both serve."""
    return {network: min(served(network, first), served(network, second)) for network in first | second}


def remote_levels(rules: Rules) -> set[Served]:
    """The ways in which other hosts are served."""
    return {level for network, level in rules.items() if level and not network.is_loopback}


def allow_and_deny(rules: Rules, least: Served) -> tuple[list[str], list[str]]:
    """For those served at `least` so. A rule that only repeats a wider one is left out."""
    allow, deny = [], []
    for network, level in rules.items():
        inherited = served(network.supernet(), rules) if network.prefixlen else Served.NEVER
        if inherited < least <= level:
            allow.append(network)
        elif level < least <= inherited:
            deny.append(network)
    everyone = ["all"] if set(EVERYONE) <= set(allow) else []
    return everyone + [_text(n) for n in allow if n.prefixlen or not everyone], list(map(_text, deny))


def _text(network: Network) -> str:
    return str(network.network_address if network.num_addresses == 1 else network)
