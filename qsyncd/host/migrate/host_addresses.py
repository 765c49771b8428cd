"""The addresses behind the names in a file. DNS is never asked: its answer would be frozen unnoticed."""

import socket
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

import psutil

from qsyncd.address import is_numeric
from qsyncd.host.migrate.reader import Reader

IpAddress = IPv4Address | IPv6Address

LOOPBACK: tuple[IpAddress, IpAddress] = (IPv4Address("127.0.0.1"), IPv6Address("::1"))
WILDCARDS: tuple[IpAddress, IpAddress] = (IPv4Address("0.0.0.0"), IPv6Address("::"))
FROZEN = "qsyncd listens on addresses, so it got the present ones of {}; edit listen if they change"

_HOSTS = Path("/etc/hosts")


class HostAddresses:
    def __init__(self, reader: Reader, path: Path) -> None:
        """A file outside /etc is taken for a copy, to which this host's names need not apply."""
        self._reader = reader
        self._in_place = path.absolute().is_relative_to("/etc")

    def of_name(self, name: str) -> list[IpAddress]:
        if is_numeric(name):
            return [ip_address(name)]
        if name.lower() == "localhost":
            return list(LOOPBACK)
        if name.lower() not in self._hosts:
            raise ValueError(f"{name} is not an address, nor a name in {_HOSTS}")
        return self._hosts[name.lower()]

    @cached_property
    def _hosts(self) -> dict[str, list[IpAddress]]:
        found: dict[str, list[IpAddress]] = {}
        if self._in_place and self._reader.tree.is_file(_HOSTS):
            for line in Reader(self._reader.tree).read(_HOSTS).lower().split("\n"):
                address, *names = line.partition("#")[0].split() or [""]
                for name in names if is_numeric(address) else ():
                    found.setdefault(name, []).append(ip_address(address))
        return found

    @cached_property
    def interfaces(self) -> dict[str, list[IpAddress]]:
        """Those of the running system; an image's are unknown."""
        if not (self._in_place and self._reader.tree.is_host):
            return {}
        families = (socket.AF_INET, socket.AF_INET6)
        return {
            name: [ip_address(each.address) for each in addresses if each.family in families]
            for name, addresses in psutil.net_if_addrs().items()
        }
