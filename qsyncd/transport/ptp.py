"""The UDP and layer-2 sockets of PTP."""

import errno
import socket
import struct
from contextlib import suppress
from typing import Any

from qsyncd.errors import QsyncdError, describe
from qsyncd.sources.devices import PortUse, PtpFrames, PtpSocket
from qsyncd.sources.ptp.network import EVENT_PORT
from qsyncd.transport.datagram import request_timestamps
from qsyncd.transport.interface import index_of
from qsyncd.transport.ptp_filter import filter_frames, filter_udp
from qsyncd.transport.sockets import closed_on_error, family_of

_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
_ETH_P_1588, _SOL_PACKET, _PACKET_ADD_MEMBERSHIP, _PACKET_MR_MULTICAST = 0x88F7, 263, 1, 0
_NOT_SHARED = "stop the program that will not share it (`ss -ulpn` names it)"
_NEEDS_WHOLE_PORT = (
    "unicast negotiation and peer delay cannot share it, so stop the other program (`ss -ulpn` names it), "
    "or remove the other source on this interface"
)


def open_ptp(endpoint: PtpSocket) -> socket.socket:
    family, index = family_of(endpoint.groups[0]), index_of(endpoint.interface)
    try:
        with closed_on_error(socket.socket(family, socket.SOCK_DGRAM)) as sock:
            request_timestamps(sock)
            _bind_to_device(sock, endpoint.interface)
            (_join_ipv6 if family == socket.AF_INET6 else _join_ipv4)(sock, endpoint, index)
            filter_udp(sock, endpoint.unicast_sync_interval)
            _bind(sock, endpoint)
            return sock
    except OSError as error:
        cure = {
            errno.EACCES: "grant CAP_NET_BIND_SERVICE (AmbientCapabilities= in the unit), or run as root",
            errno.EADDRINUSE: _NEEDS_WHOLE_PORT if endpoint.use is PortUse.WHOLE else _NOT_SHARED,
        }.get(error.errno or 0, f"check that it has multicast and IPv{6 if family == socket.AF_INET6 else 4}")
        raise QsyncdError(
            f"cannot listen on UDP port {endpoint.port} of {endpoint.interface}: {describe(error)}; {cure}"
        ) from None


def _bind_to_device(sock: socket.socket, interface: str) -> None:
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode() + b"\0")
    except PermissionError:
        raise QsyncdError(f"cannot bind to {interface}; before Linux 5.7, grant CAP_NET_RAW") from None


def _bind(sock: socket.socket, endpoint: PtpSocket) -> None:
    """Share the port without taking anything from ptp4l or another source.

    Every socket on a port gets the multicast, but only the last to bind gets the unicast. So if the port
    is taken already, bind to the group's address, which no unicast matches.
    """
    to_group = endpoint.use is PortUse.LISTENER
    try:
        if not to_group:
            sock.bind(("::" if sock.family == socket.AF_INET6 else "0.0.0.0", endpoint.port))
    except OSError as error:
        if error.errno != errno.EADDRINUSE or endpoint.use is PortUse.WHOLE:
            raise
        to_group = True
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if to_group:
        sock.bind((endpoint.groups[0], endpoint.port))


def _join_ipv4(sock: socket.socket, endpoint: PtpSocket, index: int) -> None:
    for group in endpoint.groups:
        membership = struct.pack("@4s4xi", socket.inet_aton(group), index)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, endpoint.ttl)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, endpoint.dscp << 2)


def _join_ipv6(sock: socket.socket, endpoint: PtpSocket, index: int) -> None:
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    for group in endpoint.groups:
        membership = struct.pack("@16sI", socket.inet_pton(socket.AF_INET6, group), index)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
    with suppress(OSError):  # before Linux 4.20
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, endpoint.ttl)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, endpoint.dscp << 2)


class _FrameSocket(socket.socket):
    """A packet socket whose addresses are a MAC address and a port, like those of UDP. The port is unused."""

    interface = ""

    def sendmsg(self, buffers: Any, ancillary: Any = (), flags: int = 0, address: Any = None, /) -> int:
        to = (self.interface, _ETH_P_1588, 0, 0, _mac_bytes(address[0]))
        return super().sendmsg(buffers, ancillary, flags, to)

    def recvmsg(self, size: int, ancillary_size: int = 0, flags: int = 0, /) -> tuple[bytes, Any, int, Any]:
        data, ancillary, flags, sender = super().recvmsg(size, ancillary_size, flags)
        # What comes from the error queue has no sender.
        return data, ancillary, flags, None if flags & socket.MSG_ERRQUEUE else (sender[4].hex(":"), 0)


def _mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def open_frames(endpoint: PtpFrames) -> socket.socket:
    index = index_of(endpoint.interface)
    try:
        # With no protocol it receives nothing, until it has its filter and is bound.
        frames = _FrameSocket(socket.AF_PACKET, socket.SOCK_DGRAM)
        frames.interface = endpoint.interface
        with closed_on_error(frames) as sock:
            request_timestamps(sock)
            event = endpoint.port == EVENT_PORT if endpoint.port else None
            filter_frames(sock, endpoint.unicast_sync_interval, event=event)
            sock.bind((endpoint.interface, _ETH_P_1588))
            for group in map(_mac_bytes, endpoint.groups):
                membership = struct.pack("@iHH8s", index, _PACKET_MR_MULTICAST, len(group), group)
                sock.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, membership)
            return sock
    except OSError as error:
        cure = (
            "grant CAP_NET_RAW and AF_PACKET, as `qsyncd install` does, or run as root"
            if error.errno in (errno.EPERM, errno.EACCES, errno.EAFNOSUPPORT)
            else "check that it is an Ethernet interface"
        )
        raise QsyncdError(
            f"cannot listen on layer 2 of {endpoint.interface}: {describe(error)}; {cure}"
        ) from None
