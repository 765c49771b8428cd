"""The socket filters with which the kernel drops unwanted PTP messages, before they cost a wake-up."""

import ctypes
import socket
import struct

from qsyncd.sources.ptp.messages import PEER_DELAY, Kind
from qsyncd.sources.ptp.session import SHORTEST_SYNC_INTERVAL

Step = tuple[int, int, str, str]
"""Of classic BPF: an operation, its operand, and the labels to go to if true and if false."""
Program = list[Step | str]
"""A text in it labels the next step. The labels `drop` and `accept` are added at the end."""

_SO_ATTACH_FILTER = 26
_LOAD, _LOAD_WORD, _LOAD_HALF, _LOAD_BYTE, _LOAD_LENGTH, _RETURN = 0x00, 0x20, 0x28, 0x30, 0x80, 0x06
_SUBTRACT, _MULTIPLY, _AND, _SHIFT_LEFT_BY_X, _A_TO_X = 0x14, 0x24, 0x54, 0x6C, 0x07
_NEGATE, _IF_EQUAL, _IF_AT_LEAST = 0x84, 0x15, 0x35
_IP_HEADER, _PACKET_TYPE = 0xFFF0_0000, 0xFFFF_F004  # SKF_NET_OFF, and SKF_AD_OFF + SKF_AD_PKTTYPE
_PACKET_OTHERHOST = 3
_UDP_HEADER_BYTES, _SHORTEST_MESSAGE_BYTES = 8, 44
_SEQUENCE_AT, _INTERVAL_AT = 30, 33
_SHORTEST_INTERVAL = -10
"""Anything less is absurd, and says nothing of the real rate."""
_GOLDEN = 40_503
"""2^16 over the golden ratio. Its multiples spread evenly, even if a master skips sequence numbers."""


def _do(operation: int, operand: int = 0, yes: str = "", no: str = "") -> Step:
    return operation, operand & 0xFFFF_FFFF, yes, no


def _kind(start: int) -> Program:
    """Load the kind of message. One that is too short for a kind is accepted, so that it is counted."""
    return [
        _do(_LOAD_LENGTH),
        _do(_IF_AT_LEAST, start + _SHORTEST_MESSAGE_BYTES, no="accept"),
        _do(_LOAD_BYTE, start),
        _do(_AND, 0x0F),
    ]


def _refuse_unicast(family: int) -> Program:
    """Drop time, and peer delay, that was not sent to a group.

    Any host with a route here could send it, and so become the master. Without negotiation only a Delay_Resp
    has a reason to be unicast, and it must echo a random identity.
    """
    destination, multicast = (24, 0xFF) if family == socket.AF_INET6 else (16, 0xE0)
    refused = (Kind.SYNC, Kind.FOLLOW_UP, Kind.ANNOUNCE, *sorted(PEER_DELAY))
    return [
        _do(_LOAD_BYTE, _IP_HEADER + destination),
        _do(_IF_AT_LEAST, multicast, yes="multicast"),
        *_kind(_UDP_HEADER_BYTES),
        *(_do(_IF_EQUAL, kind, yes="drop") for kind in refused),
        "multicast",
    ]


def _thin(start: int, negotiated: int | None) -> Program:
    """Pass about 16 Sync messages a second, each with its Follow_Up, by a hash of their sequence number.

    A multicast message names its interval. A unicast one does not, so that which was asked for is used.
    """
    if negotiated is None:
        excess: Program = [
            _do(_LOAD_BYTE, start + _INTERVAL_AT),
            _do(_IF_AT_LEAST, 256 + _SHORTEST_INTERVAL, no="accept"),
            _do(_IF_AT_LEAST, 256 + SHORTEST_SYNC_INTERVAL, yes="accept"),
            _do(_SUBTRACT, 256 + SHORTEST_SYNC_INTERVAL),
            _do(_NEGATE),
        ]
    else:
        excess = [_do(_LOAD, max(0, SHORTEST_SYNC_INTERVAL - negotiated))]
    return [
        *_kind(start),
        _do(_IF_EQUAL, Kind.SYNC, yes="thin"),
        _do(_IF_EQUAL, Kind.FOLLOW_UP, no="accept"),
        "thin",
        *excess,
        _do(_A_TO_X),
        _do(_LOAD_HALF, start + _SEQUENCE_AT),
        _do(_MULTIPLY, _GOLDEN),
        _do(_AND, 0xFFFF),
        _do(_SHIFT_LEFT_BY_X),
        _do(_IF_AT_LEAST, 0x1_0000, yes="drop", no="accept"),
    ]


def filter_udp(sock: socket.socket, negotiated: int | None) -> None:
    guard = _refuse_unicast(sock.family) if negotiated is None else []
    _attach(sock, guard + _thin(_UDP_HEADER_BYTES, negotiated))


def filter_frames(sock: socket.socket, negotiated: int | None, *, event: bool | None) -> None:
    """Take only event messages, only the others, or with None all.

    Frames for other hosts come while the card is promiscuous, and from VLANs that have no interface here.
    """
    program: Program = [_do(_LOAD_WORD, _PACKET_TYPE), _do(_IF_AT_LEAST, _PACKET_OTHERHOST, yes="drop")]
    if event is not None:
        general, other = ("drop", "") if event else ("", "drop")
        program += [_do(_LOAD_BYTE), _do(_AND, 0x0F), _do(_IF_AT_LEAST, Kind.FOLLOW_UP, general, other)]
    _attach(sock, program + _thin(0, negotiated))


def _attach(sock: socket.socket, program: Program) -> None:
    steps: list[Step] = []
    places: dict[str, int] = {}
    for item in [*program, "drop", _do(_RETURN, 0), "accept", _do(_RETURN, -1)]:
        if isinstance(item, str):
            places[item] = len(steps)
        else:
            steps.append(item)
    code = ctypes.create_string_buffer(
        b"".join(
            struct.pack("@HBBI", operation, *(places[to] - after if to else 0 for to in (yes, no)), operand)
            for after, (operation, operand, yes, no) in enumerate(steps, 1)
        )
    )
    sock.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("@HP", len(steps), ctypes.addressof(code))
    )
