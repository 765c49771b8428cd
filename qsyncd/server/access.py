"""Who may be served. An address is a 128-bit integer here, with IPv4 mapped into IPv6."""

import ipaddress
from bisect import bisect_right
from collections.abc import Iterable

MAPPED = 0xFFFF << 32
"""::ffff:0.0.0.0"""
IPV4_COUNT = 1 << 32


def address_number(host: str) -> int:
    address = ipaddress.ip_address(host)
    return int(address) | (MAPPED if address.version == 4 else 0)


def address_text(number: int) -> str:
    address = ipaddress.IPv6Address(number)
    return str(address.ipv4_mapped or address)


class AccessList:
    """Nested networks, flattened into runs of addresses that are alternately refused and allowed."""

    def __init__(self, allow: Iterable[str], deny: Iterable[str]) -> None:
        # The first rule keeps ::/0 from allowing IPv4.
        rules = {(MAPPED, IPV4_COUNT): False}
        for texts, allowed in ((allow, True), (deny, False)):
            for network in map(ipaddress.ip_network, texts):
                rules[address_number(str(network.network_address)), network.num_addresses] = allowed
        verdicts: dict[int, bool] = {}
        enclosing = [(1 << 129, False)]
        for start, size in [*sorted(rules, key=lambda rule: (rule[0], -rule[1])), (1 << 128, 0)]:
            while enclosing[-1][0] <= start:
                end = enclosing.pop()[0]
                verdicts[end] = enclosing[-1][1]
            verdicts[start] = rules.get((start, size), False)
            enclosing.append((start + size, verdicts[start]))
        self.edges: list[int] = []
        """The first address of each run, starting with an allowed one."""
        for start, allowed in sorted(verdicts.items()):
            if allowed != len(self.edges) % 2 and start < 1 << 128:
                self.edges.append(start)

    def allows(self, address: int) -> bool:
        return bisect_right(self.edges, address) % 2 == 1
