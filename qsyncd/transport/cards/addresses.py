"""Which interface has a local address. Netlink would need a wider sandbox."""

import ctypes
import fcntl
import socket
import struct
from pathlib import Path

from qsyncd.errors import QsyncdError

SIOCGIFCONF = 0x8912
IFCONF = struct.Struct("@iP")
IFREQ_BYTES = 16 + struct.calcsize("@LLHBBB0L")
"""The name, and the largest member of the union, which is `struct ifmap`."""
IFREQ_ADDRESS = slice(20, 24)
_MOST_ADDRESSES = 4096
"""More than a Kubernetes node has, with an address for each service."""
_IPV6_ADDRESSES = Path("/proc/self/net/if_inet6")


def interface_with(host: str) -> str:
    host, _, zone = host.partition("%")
    if name := zone or (_with_ipv6(host) if ":" in host else _with_ipv4(host)):
        return name
    raise QsyncdError(f"no interface has the local address {host}; set timestamping_interface")


def _with_ipv4(host: str) -> str:
    table = ctypes.create_string_buffer(_MOST_ADDRESSES * IFREQ_BYTES)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        answer = fcntl.ioctl(sock.fileno(), SIOCGIFCONF, IFCONF.pack(len(table), ctypes.addressof(table)))
    entries, wanted = table.raw, socket.inet_aton(host)
    for start in range(0, IFCONF.unpack(answer)[0], IFREQ_BYTES):
        entry = entries[start : start + IFREQ_BYTES]
        if entry[IFREQ_ADDRESS] == wanted:
            return entry[:16].partition(b"\0")[0].partition(b":")[0].decode(errors="replace")  # eth0:1
    return ""


def _with_ipv6(host: str) -> str:
    wanted = socket.inet_pton(socket.AF_INET6, host).hex()
    rows = (line.split() for line in _IPV6_ADDRESSES.read_text(errors="replace").splitlines())
    return next((row[-1] for row in rows if row[0] == wanted), "")
