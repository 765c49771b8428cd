"""The dispatcher and the whole daemon, with a fake card under real sockets."""

import logging
import socket
import time
from contextlib import closing

import pytest

from qsyncd.address import Address
from qsyncd.cli.advice import actions
from qsyncd.clock.monitor import MonitorClock
from qsyncd.listeners.metrics import render_metrics
from qsyncd.sources.base import CardRequest, Close, Open, Received, Send, Traffic, Transmitted, UdpPeer
from qsyncd.transport.cards import card as cards
from qsyncd.transport.cards import link
from qsyncd.transport.cards.filters import Filter
from qsyncd.transport.dispatcher import Dispatcher
from qsyncd.transport.handlers import HostResources
from qsyncd.transport.poller import Poller
from tests.cards.fake import RECEIVE_LATENCY_NS, wait_for_receive_timestamps
from tests.daemon.loop import run_until, serving


class Rig:
    def __init__(self, dispatcher, poller, peer):
        self.dispatcher, self.poller, self.peer = dispatcher, poller, peer

    def ask(self, source=0):
        """Send a request, and have it answered at once."""
        endpoint = UdpPeer(Address(*self.peer.getsockname()))
        self.dispatcher.perform(source, Open("ntp", endpoint, CardRequest(Traffic.NTP)))
        self.dispatcher.perform(source, Send("ntp", bytes(48)))
        assert not self.dispatcher.events.pop()[1].kernel_timestamp
        self.peer.sendto(bytes(48), self.peer.recvfrom(100)[1])

    def turn(self, count=3):
        for _ in range(count):
            self.poller.run_once(0)
        return list(self.dispatcher.events)

    def outcome(self):
        deadline = time.monotonic() + 10
        while len(self.dispatcher.events) < 2:
            assert time.monotonic() < deadline
            self.poller.run_once(5)
        sent, reply = (self.dispatcher.events.popleft()[1] for _ in range(2))
        assert (type(sent), type(reply), self.turn()) == (Transmitted, Received, [])
        return sent, reply

    def exchange(self, source=0):
        self.ask(source)
        return self.outcome()


@pytest.fixture
def rig(card, tmp_path):
    poller = Poller()
    with (
        closing(Dispatcher(poller, HostResources(MonitorClock(), tmp_path))) as dispatcher,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as peer,
    ):
        peer.bind(("127.0.0.1", 0))
        wait_for_receive_timestamps()
        yield Rig(dispatcher, poller, peer)


def median_gap_ns(events):
    """From the kernel's timestamp to the card's. The median, as this machine may stall in a conversion."""
    return sorted(event.card.raw_ns - event.raw_ns for event in events)[len(events) // 2]


def test_both_timestamps_come_and_sources_share_one_clock(card, rig):
    sent, replies = zip(*(rig.exchange(source) for source in range(7)), strict=True)
    assert median_gap_ns(sent) == pytest.approx(0, abs=1000)
    assert median_gap_ns(replies) == pytest.approx(-RECEIVE_LATENCY_NS, abs=1000)
    assert all(400e-9 <= reply.card.error_s < 2e-6 for reply in replies)
    assert (card.opened, card.writes) == (1, [(0, 1, Filter.ALL)])


@pytest.mark.parametrize(("packet_info", "frame_bytes"), [(None, 94), ((1, 200), 204)])
def test_ntp_takes_the_end_of_the_frame(card, rig, packet_info, frame_bytes):
    card.speed, card.packet_info = 10, packet_info
    gap_ns = median_gap_ns([rig.exchange()[1] for _ in range(5)])
    assert gap_ns == pytest.approx(frame_bytes * 800 - RECEIVE_LATENCY_NS, abs=1000)


def test_a_reply_waits_for_a_late_transmit_timestamp(card, rig, monkeypatch):
    monkeypatch.setattr(link, "_WAIT_S", 60)
    card.late = True
    rig.ask()
    assert rig.turn() == []
    card.sockets[-1].release()
    assert rig.outcome()[0].card.raw_ns


def test_the_kernels_timestamp_serves_if_the_cards_never_comes(card, rig):
    card.sends = False
    start = time.monotonic()
    sent, reply = rig.exchange()
    assert 0.04 <= time.monotonic() - start < 4
    assert (sent.kernel_timestamp, sent.card.raw_ns) == (True, None)
    assert "no transmit timestamp within 40 ms" in sent.card.problem
    assert reply.card.raw_ns


def test_the_timestamp_of_an_earlier_send_is_not_taken_for_the_latest(card, rig):
    card.late = True
    rig.exchange()
    card.sends = False
    rig.dispatcher.perform(0, Send("ntp", bytes(48)))
    rig.dispatcher.events.clear()
    rig.turn(1)
    card.sockets[-1].release()
    rig.peer.sendto(bytes(48), rig.peer.recvfrom(100)[1])
    assert rig.outcome()[0].card.raw_ns is None


def test_closing_a_channel_ends_its_wait(card, rig):
    card.late = True
    rig.ask()
    rig.dispatcher.perform(0, Close("ntp"))
    time.sleep(0.05)
    assert rig.turn() == []
    card.late = False
    assert rig.exchange()[0].card.raw_ns


@pytest.mark.parametrize(
    ("fault", "problem"),
    [
        ({"has_clock": False}, "lo has no hardware timestamps"),
        ({"permitted": False}, "CAP_NET_ADMIN"),
        ({"readable": False}, "cannot read /dev/ptp7"),
        ({"receives": False}, "does not timestamp the packets that arrive"),
        ({"packet_info": (99_999, 90)}, "another card"),
        ({"timestamp_fault_ns": 37 * 10**9}, "jumps"),
        ({"timestamp_fault_ns": RECEIVE_LATENCY_NS + 12_000}, "contradict the kernel's"),
    ],
)
def test_a_fault_leaves_the_kernels_timestamps_and_is_named(card, rig, fault, problem):
    vars(card).update(fault)
    sent, reply = rig.exchange()
    assert (sent.kernel_timestamp, reply.kernel_timestamp, reply.card.raw_ns) == (True, True, None)
    assert problem in reply.card.problem


def test_timestamps_that_another_program_turns_off_are_turned_on_again(card, rig, monkeypatch):
    monkeypatch.setattr(cards, "_FRESH_NS", 0)
    rig.exchange()
    card.configuration = (0, 0, Filter.NONE)
    assert all(event.card.raw_ns for event in rig.exchange())


@pytest.mark.parametrize(("setting", "level"), [("hardware", logging.WARNING), ("auto", logging.INFO)])
def test_the_daemon_falls_back_visibly_and_returns(card, setup, caplog, setting, level):
    def using(kind):
        return lambda s: s.sources[0].accepted > 1 and s.sources[0].timestamping.in_use == kind

    with serving() as (port, _):
        source = f'[[source]]\naddress = "127.0.0.1:{port}"\ntimestamping = "{setting}"\nmaxpoll = -6'
        with setup(more=source)() as daemon:
            metrics = render_metrics(run_until(daemon, using("hardware"))).decode()
            assert f'hardware_timestamps{{direction="transmit",source="127.0.0.1:{port}"}} 1.0' in metrics
            card.receives = False
            snapshot = run_until(daemon, using("software"))
            assert snapshot.sources[0].timestamping.missed >= 4
            assert any("lacks hardware" in action for action in actions(snapshot)) == (setting == "hardware")
            card.receives = True
            run_until(daemon, using("hardware"))
    fall = [r for r in caplog.records if "using software timestamps: lo does not timestamp" in r.getMessage()]
    assert fall[-1].levelno == level
    assert "using hardware timestamps" in caplog.text
