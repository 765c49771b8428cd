"""Network addresses as people write them."""

import ipaddress
import re
from typing import NamedTuple

_NAME = re.compile(r"(?!-)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?")
_ZONE = re.compile(r"[A-Za-z0-9_.-]{1,15}")
_FORMS = (
    "write a host name or an IP address and an optional port: ntp.example, 192.0.2.1:123, [2001:db8::1]:123"
)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def brief(self, usual_port: int) -> str:
        """The same text, without the port if it is the usual one."""
        return self.host if self.port == usual_port else str(self)


def is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def parse_address(text: str, default_port: int) -> Address:
    """Split `HOST`, `HOST:PORT`, `[IPV6]`, `[IPV6]:PORT` or bare `IPV6`. Raise ValueError otherwise."""
    text = text.strip()
    if bracketed := re.fullmatch(r"\[([^]]*)\](?::(.*))?", text):
        host, port = bracketed.groups()
    elif text.count(":") == 1 and "/" not in text:
        host, port = text.split(":")
    else:
        host, port = text, None
    if port is not None and not (re.fullmatch(r"\s*[0-9]{1,5}", port) and 0 < int(port) < 65_536):
        raise ValueError("the port must be a number from 1 to 65535")
    return Address(_canonical(host.strip()), default_port if port is None else int(port))


def _canonical(host: str) -> str:
    if is_numeric(host):
        _, percent, zone = host.partition("%")
        if percent and not _ZONE.fullmatch(zone):
            raise ValueError("what follows % must be the name of a network interface")
        return str(ipaddress.ip_address(host))
    try:
        name = (host if host.isascii() else host.encode("idna").decode()).lower()
    except UnicodeError:
        raise ValueError(_FORMS) from None
    # A last label of digits is a mistyped IPv4 address, which the resolver would read in its own way.
    if len(name) > 254 or not _NAME.fullmatch(name) or name.rstrip(".").rpartition(".")[2].isdigit():
        raise ValueError(_FORMS)
    return name
