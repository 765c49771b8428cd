"""How the daemon opens each kind of endpoint, and answers each kind of query.

A handler reports failure by raising OSError, or QsyncdError with a message that has the cure.
"""

import socket
from pathlib import Path
from typing import NamedTuple

from qsyncd.address import Address
from qsyncd.clock.host import HostClock
from qsyncd.daemon.datagram import open_udp
from qsyncd.sources.base import Endpoint, Query, Resolve, ToRaw, UdpPeer


class Host(NamedTuple):
    """What a handler may use. One that runs off the loop must not touch the clock."""

    clock: HostClock
    state_dir: Path


def resolve(name: Address) -> list[Address]:
    found = socket.getaddrinfo(name.host, name.port, type=socket.SOCK_DGRAM)
    return [
        Address(f"{peer[0]}%{peer[3]}" if len(peer) == 4 and peer[3] else str(peer[0]), name.port)
        for *_, peer in found
    ]


def open_endpoint(endpoint: Endpoint) -> socket.socket:
    if isinstance(endpoint, UdpPeer):
        return open_udp(endpoint)
    raise TypeError(f"no handler for {type(endpoint).__name__}")


def answer(query: Query, host: Host) -> object:
    if isinstance(query, Resolve):
        return resolve(query.name)
    if isinstance(query, ToRaw):
        return host.clock.raw_of(query.system_ns)
    raise TypeError(f"no handler for {type(query).__name__}")
