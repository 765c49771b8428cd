"""Which interface has a local address. Netlink would need a wider sandbox."""

import ctypes
import fcntl
import socket
import struct
from pathlib import Path

from qsyncd.errors import QsyncdError

SIOCGIFCONF = 0x8912
IFCONF = struct.Struct("@iP")
IFREQ = struct.Struct("@16s4x4s2L")
"""`struct ifreq` with an IPv4 address. The rest pads it to the largest member of its union."""
_MOST_ADDRESSES = 4096
"""More than a Kubernetes node has, with an address for each service."""
_IPV6_ADDRESSES = Path("/proc/self/net/if_inet6")


def interface_with(host: str) -> str:
    host, _, zone = host.partition("%")
    if name := zone or (_with_ipv6(host) if ":" in host else _with_ipv4(host)):
        return name
    raise QsyncdError(f"no interface has the local address {host}; set timestamping_interface")


def _with_ipv4(host: str) -> str:
    table = ctypes.create_string_buffer(_MOST_ADDRESSES * IFREQ.size)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        answer = fcntl.ioctl(sock.fileno(), SIOCGIFCONF, IFCONF.pack(len(table), ctypes.addressof(table)))
    for name, address, *_ in IFREQ.iter_unpack(table.raw[: IFCONF.unpack(answer)[0]]):
        if address == socket.inet_aton(host):
            return str(name.partition(b"\0")[0].partition(b":")[0], errors="replace")  # eth0:1 is eth0
    return ""


def _with_ipv6(host: str) -> str:
    wanted = socket.inet_pton(socket.AF_INET6, host).hex()
    rows = (line.split() for line in _IPV6_ADDRESSES.read_text(errors="replace").splitlines())
    return next((row[-1] for row in rows if row[0] == wanted), "")
