"""The socket filters, as the kernel runs them. A Unix socket takes a filter too, and needs no privilege."""

import socket
from contextlib import suppress
from itertools import pairwise

import pytest

from qsyncd.sources.ptp.messages import NO_INTERVAL, Kind, Message
from qsyncd.transport.ptp_filter import filter_frames, filter_udp
from tests.sources.ptp.rig import port


def passed(sender, receiver, messages):
    found = []
    for message in messages:
        sender.send(message.encode())
        with suppress(BlockingIOError):
            found.append(Message.decode(receiver.recv(1500, socket.MSG_DONTWAIT)))
    return found


def through_frames(messages, negotiated=None, event=None):
    sender, receiver = socket.socketpair(type=socket.SOCK_DGRAM)
    with sender, receiver:
        filter_frames(receiver, negotiated, event=event)
        return passed(sender, receiver, messages)


def one_of_each():
    return [Message(kind, port(1), 0, bytes(30)) for kind in Kind]


@pytest.mark.parametrize("stride", [1, 2, 3, 8])
@pytest.mark.parametrize(("interval", "negotiated"), [(-7, None), (NO_INTERVAL, -7)])
def test_128_syncs_a_second_become_16_each_with_its_follow_up(interval, negotiated, stride):
    """A master with several unicast clients may number their messages in turn."""
    sequences = [(65_000 + n * stride) & 0xFFFF for n in range(512)]
    syncs, follow_ups = (
        [
            m.sequence
            for m in through_frames(
                (Message(kind, port(1), n, bytes(10), log_interval=interval) for n in sequences), negotiated
            )
        ]
        for kind in (Kind.SYNC, Kind.FOLLOW_UP)
    )
    assert syncs == follow_ups
    assert 56 <= len(syncs) <= 72
    assert max(b - a for a, b in pairwise(map(sequences.index, syncs))) < 32


@pytest.mark.parametrize(
    ("kind", "interval"), [(Kind.SYNC, n) for n in (-4, 0, 127, -128)] + [(Kind.ANNOUNCE, -7)]
)
def test_nothing_else_is_thinned(kind, interval):
    messages = [Message(kind, port(1), n, bytes(30), log_interval=interval) for n in range(20)]
    assert through_frames(messages) == messages


@pytest.mark.parametrize("event", [True, False])
def test_layer_2_is_divided_as_udp_is(event):
    assert through_frames(one_of_each(), event=event) == [
        m for m in one_of_each() if m.kind.is_event == event
    ]


@pytest.mark.parametrize(
    ("negotiated", "kinds"),
    [(None, [Kind.DELAY_REQ, Kind.DELAY_RESP, Kind.SIGNALING, Kind.MANAGEMENT]), (0, list(Kind))],
)
def test_time_comes_by_unicast_only_if_negotiated(negotiated, kinds):
    with socket.socket(type=socket.SOCK_DGRAM) as sender, socket.socket(type=socket.SOCK_DGRAM) as receiver:
        filter_udp(receiver, negotiated)
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(10)
        sender.connect(receiver.getsockname())
        for data in [*(message.encode() for message in one_of_each()), b"end"]:
            sender.send(data)
        assert [Message.decode(data).kind for data in iter(lambda: receiver.recv(1500), b"end")] == kinds
