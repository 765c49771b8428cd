"""Where chronyd answered `chronyc`."""

from ipaddress import IPv4Address, IPv6Address, ip_address

from qsyncd.address import Address
from qsyncd.config.chronyc import CHRONYC_PORT
from qsyncd.host.migrate import words
from qsyncd.host.migrate.draft import Draft
from qsyncd.host.migrate.reader import Directive

NAMES = ("cmdport", "bindcmdaddress", "cmdallow")

_LOOPBACK: dict[int, IPv4Address | IPv6Address] = {4: IPv4Address("127.0.0.1"), 6: IPv6Address("::1")}


class CommandPort:
    """chronyd binds one address of each family, and the last one given counts."""

    def __init__(self) -> None:
        self._port = CHRONYC_PORT
        self._bound = dict(_LOOPBACK)
        self._allowed = ""

    def take(self, directive: Directive) -> None:
        if directive.name == "cmdallow":
            self._allowed = self._allowed or directive.text
            raise ValueError(words.NO_REMOTE_CHRONYC)
        word = directive.arguments[0]
        if directive.name == "cmdport":
            self._port = words.port(word)
        elif word.startswith("/"):
            raise ValueError("not needed: chronyc falls back to UDP, where qsyncd answers")
        else:
            address = ip_address(word)
            self._bound[address.version] = address

    def finish(self, draft: Draft) -> None:
        local = [_LOOPBACK[a.version] if a.is_unspecified else a for a in self._bound.values()]
        listen = [str(Address(str(a), self._port)) for a in local if a.is_loopback and self._port]
        if listen:
            draft.set("chronyc", listen=listen)
        else:
            draft.warn(
                "chronyc will not work: chronyd had no command port on loopback, and qsyncd has no Unix "
                f'socket for it; to answer it, set listen = ["127.0.0.1:{CHRONYC_PORT}"] in [chronyc]'
            )
        if self._port and self._allowed and not all(a.is_loopback for a in self._bound.values()):
            draft.warn(
                f"other hosts could monitor chronyd ({self._allowed}), but qsyncd answers chronyc on "
                "loopback only; let them scrape its metrics instead, with listen in [metrics]"
            )
