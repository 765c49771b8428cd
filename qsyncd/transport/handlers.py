"""How the daemon opens each kind of endpoint, and answers each kind of query.

A handler reports failure by raising OSError, or QsyncdError with a message that has the cure.
Those of the rarer sources are imported on first use, to keep the daemon small.
"""

import socket
from pathlib import Path
from typing import NamedTuple

from qsyncd.clock.host import HostClock
from qsyncd.sources.base import Endpoint, Query, Resolve, ToRaw, UdpPeer
from qsyncd.sources.devices import (
    FindInterface,
    Ptp4lSocket,
    PtpFrames,
    PtpSocket,
    ReadPhc,
    ReadPps,
    ReadShm,
    SampleSocket,
)
from qsyncd.sources.nts.queries import NtsQuery
from qsyncd.transport.datagram import open_udp
from qsyncd.transport.resolver import resolve


class HostResources(NamedTuple):
    """What a handler may use. One that runs off the loop must not touch the clock."""

    clock: HostClock
    state_dir: Path


def open_endpoint(endpoint: Endpoint) -> socket.socket:
    if isinstance(endpoint, UdpPeer):
        return open_udp(endpoint)
    if isinstance(endpoint, PtpSocket | PtpFrames):
        from qsyncd.transport.ptp import open_frames, open_ptp

        return open_ptp(endpoint) if isinstance(endpoint, PtpSocket) else open_frames(endpoint)
    if isinstance(endpoint, SampleSocket | Ptp4lSocket):
        from qsyncd.transport.devices.refclock import open_ptp4l, open_samples

        return open_samples(endpoint) if isinstance(endpoint, SampleSocket) else open_ptp4l(endpoint)
    raise TypeError(f"no handler for {type(endpoint).__name__}")


def answer(query: Query, host: HostResources) -> object:
    if isinstance(query, Resolve):
        return resolve(query.name)
    if isinstance(query, ToRaw):
        return host.clock.raw_of(query.system_ns)
    if isinstance(query, NtsQuery):
        from qsyncd.transport.nts import answer_nts

        return answer_nts(query, host.state_dir)
    if isinstance(query, FindInterface):
        from qsyncd.transport.interface import find_interface

        return find_interface(query.name)
    if isinstance(query, ReadPhc):
        from qsyncd.transport.devices.phc import read_phc

        return read_phc(query, host.clock)
    if isinstance(query, ReadPps):
        from qsyncd.transport.devices.pps import read_pps

        return read_pps(query)
    if isinstance(query, ReadShm):
        from qsyncd.transport.devices.shm import read_shm

        return read_shm(query)
    raise TypeError(f"no handler for {type(query).__name__}")
