from itertools import pairwise
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsyncd.address import Address
from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS, Leg
from qsyncd.sources.base import (
    Answered,
    Close,
    Failed,
    Open,
    Received,
    ReferenceChanged,
    Traffic,
    Transmitted,
)
from qsyncd.sources.ptp.exchange import DelayRequests
from qsyncd.sources.ptp.masters import MAX_MASTERS
from qsyncd.sources.ptp.messages import (
    ALTERNATE_MASTER,
    TWO_STEP,
    UNICAST,
    Announcement,
    Kind,
    Message,
    encode_timestamp,
)
from tests.sources.ptp.rig import EPOCH_NS, Rig, measurements, port, reading

NS = 1 << 16


@pytest.fixture
def rig():
    rig = Rig()
    rig.announce()
    return rig


def forgets(outputs):
    return any(isinstance(output, ReferenceChanged) for output in outputs)


def serve(rig, seconds, *, answer=lambda request: True, senders=(1,)):
    """Act as masters that send a Sync a second, and return the requests."""
    requests = []
    for tick in range(seconds * 20):
        for sender in senders if tick % 20 == 0 else ():
            rig.announce(sender, times=1)
            rig.sync(rig.raw_ns // SECOND_NS, EPOCH_NS + rig.raw_ns, sender=sender)
        for send in rig.wait(0.05):
            requests.append(request := Message.decode(send.data))
            if answer(request):
                body = encode_timestamp(EPOCH_NS + rig.raw_ns) + request.sender
                rig.receive(Kind.DELAY_RESP, request.sequence, body, rig.master)
    return requests


def test_one_step_sync_adds_its_correction(rig):
    (sample,) = rig.sync(7, correction=1500 * NS)
    assert (sample.outbound, sample.inbound) == (None, Leg(0, EPOCH_NS + 1500))


@pytest.mark.parametrize("overtakes", [False, True])
def test_two_step_adds_both_corrections_in_either_order(rig, overtakes):
    halves = [
        lambda: rig.sync(7, 0, flags=TWO_STEP, correction=100 * NS),
        lambda: rig.sync(7, kind=Kind.FOLLOW_UP, correction=-30 * NS),
    ]
    assert not halves[overtakes]()
    rig.raw_ns = 5000
    (sample,) = halves[not overtakes]()
    assert sample.inbound == Leg(5000 if overtakes else 0, EPOCH_NS + 70)


@settings(max_examples=40)
@given(st.permutations(list(range(12)) * 2), st.sampled_from([0, 65_533]))
def test_any_order_with_duplicates_pairs_each_once_across_the_wrap(order, first):
    rig, found = Rig(), []
    rig.announce()
    for half in order:
        rig.raw_ns += 50_000_000
        sequence = (first + half // 2) & 0xFFFF
        if half % 2:
            found += rig.sync(sequence, EPOCH_NS + half // 2, kind=Kind.FOLLOW_UP)
        else:
            found += rig.sync(sequence, 0, flags=TWO_STEP)
    legs = {sample.inbound.reference_ns - EPOCH_NS: sample.inbound.raw_ns for sample in found}
    assert legs == {n: (order.index(2 * n) + 1) * 50_000_000 for n in range(6)}
    assert rig.health.dropped == {"duplicate": 12}


def test_an_old_follow_up_does_not_complete_a_restarted_sequence(rig):
    rig.sync(0, kind=Kind.FOLLOW_UP)
    rig.wait(3)
    assert not rig.sync(0, 0, flags=TWO_STEP)


def test_delay_response_uses_the_kernel_timestamp_and_subtracts_its_correction(rig):
    send = rig.wait(1)[-1]
    request = Message.decode(send.data)
    assert (send.to, request.kind, request.timestamp_ns()) == (Address("224.0.1.129", 319), Kind.DELAY_REQ, 0)
    rig.handle(Transmitted("event", 123))

    def respond(requester):
        body = encode_timestamp(EPOCH_NS) + requester
        return measurements(rig.receive(Kind.DELAY_RESP, request.sequence, body, correction=40 * NS))

    assert not respond(port(5))
    assert [sample[:2] for sample in respond(request.sender)] == [(Leg(123, EPOCH_NS - 40), None)]
    assert not respond(request.sender)
    assert rig.health.dropped == {"other_client": 1, "unexpected": 1}


def test_unicast_request_over_ipv6_goes_to_the_master_with_two_spare_bytes():
    rig = Rig(transport="udpv6", delay_requests="unicast")
    rig.announce()
    send = rig.wait(1)[0]
    assert (send.to, len(send.data), Message.decode(send.data).flags) == (("192.0.2.9", 319), 46, UNICAST)


@pytest.mark.parametrize(
    ("interval", "mean_s"), [(0, 1), (2, 4), (-1, 0.5), (-7, 0.25), (0x7F, 1), (-128, 1)]
)
def test_requests_keep_to_the_masters_interval(interval, mean_s):
    requests, times = DelayRequests(PtpSettings(interface="eth0"), port(9), Random(1), 0), []
    for _ in range(3000):
        times.append(raw_ns := requests.due_ns)
        sequence, body = requests.request(raw_ns).sequence, encode_timestamp(raw_ns) + port(9)
        requests.take(Message(Kind.DELAY_RESP, port(1), sequence, body, log_interval=interval), raw_ns)
    gaps = [(b - a) / SECOND_NS for a, b in pairwise(times)]
    assert mean_s <= sum(gaps) / len(gaps) < 1.05 * mean_s
    assert max(gaps) > 2 * min(gaps)


def test_unanswered_unicast_gives_way_to_multicast_and_comes_back():
    rig = Rig(delay_requests="unicast")
    requests = serve(rig, 40, answer=lambda request: not request.flags)
    assert sum(bool(request.flags) for request in requests) <= 6
    assert not rig.health.problem
    assert all(request.flags for request in serve(rig, 45)[-5:])


def test_a_fast_stream_is_thinned(rig):
    count = 0
    for sequence in range(128):
        rig.raw_ns += SECOND_NS // 128
        count += len(rig.sync(sequence, log_interval=-7))
    assert 16 <= count <= 26


def test_a_sync_too_old_for_its_kernel_timestamp_is_dropped(rig):
    rig.sync(1)
    data = Message(Kind.SYNC, port(1), 2, encode_timestamp(EPOCH_NS)).encode()
    rig.raw_ns += SECOND_NS
    assert not rig.datagram(data, "event", kernel_timestamp=False)
    assert rig.health.dropped == {"late": 1}


def test_one_announce_is_not_enough():
    rig = Rig()
    rig.announce(times=1)
    rig.wait(9)
    rig.announce(times=1)
    assert rig.master is None
    assert forgets(rig.announce(times=1))
    assert rig.master == 1


RANKING = ["priority1", "clock_class", "accuracy", "variance", "priority2", "grandmaster", "steps_removed"]


@pytest.mark.parametrize("deciding", range(len(RANKING)))
def test_each_quality_outranks_all_after_it(deciding):
    def qualities(at_deciding, later):
        values = [5] * deciding + [at_deciding] + [later] * (len(RANKING) - deciding - 1)
        return {k: port(v)[:8] if k == "grandmaster" else v for k, v in zip(RANKING, values, strict=True)}

    rig = Rig()
    rig.announce(1, **qualities(6, 1))
    assert forgets(rig.announce(2, **qualities(5, 9)))
    assert rig.master == 2


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ({"priority1": 1, "clock_class": 7}, {"clock_class": 6}, {}),
        ({"priority2": 9}, {"priority2": 8}, {"preferred_masters": ["000000.0000.000001"]}),
        ({}, {"steps_removed": 9}, {"preferred_masters": ["000000.0000.000002"]}),
        ({"clock_class": 6, "steps_removed": 2}, {"clock_class": 6, "steps_removed": 1}, {}),
        ({"grandmaster": port(9)[:8]}, {"steps_removed": 5}, {}),
    ],
    ids=["no priority1", "priority2", "local priority", "nearest if traceable", "identity if not"],
)
def test_g_8275_chooses_the_second(first, second, keys):
    rig = Rig(profile="g.8275.1", **keys)
    rig.announce(1, **first)
    rig.announce(2, **second)
    assert rig.master == 2


def test_802_1as_takes_one_announce_unless_there_is_no_grandmaster():
    rig = Rig(profile="802.1as")
    rig.announce(times=1)
    assert rig.master == 1
    rig.announce(times=1, priority1=255)
    rig.wait(1)
    assert rig.master is None
    assert "priority1 is 255" in rig.health.problem


def test_layer_2_sends_to_the_profiles_group_and_asks_the_card_only_for_event_messages():
    rig = Rig(profile="g.8275.1", timestamping="auto")
    cards = {output.channel: output.card for output in rig.open()}
    assert cards == {"event": (Traffic.PTP_LAYER_2, "eth0"), "general": None, "udpv4": None, "udpv6": None}
    rig.announce()
    send = rig.wait(1)[0]
    assert (send.to.host, Message.decode(send.data).domain) == ("01:80:c2:00:00:0e", 24)


def test_fails_over_after_the_announce_timeout(rig):
    for _ in range(5):
        rig.announce(2, times=1)
        rig.wait(1.19)
    assert rig.master == 1
    rig.wait(0.1)
    assert rig.master == 2


def test_syncs_bridge_lost_announcements_but_not_for_ever(rig):
    for second in range(30):
        assert rig.master == (1 if second < 24 else None)
        rig.sync(second)
        rig.wait(1)


def test_a_daemon_that_was_held_up_reads_its_queue_before_it_gives_the_master_up(rig):
    resumed = reading(10 * SECOND_NS)
    rig.client.wake(resumed)
    for second in range(2, 10, 2):
        data = Message(Kind.ANNOUNCE, port(1), 100 + second, Announcement().encode()).encode()
        rig.client.handle(resumed, Received("general", data, second * SECOND_NS, Address("192.0.2.9", 320)))
        assert rig.master == 1
    rig.raw_ns = resumed.raw_ns
    rig.wait(3)
    assert rig.master == 1
    rig.wait(2)
    assert rig.master is None


def test_symptoms_from_before_a_master_do_not_explain_its_loss():
    rig = Rig()
    rig.sync(0)
    rig.announce()
    rig.wait(7)
    assert "no PTP master" in rig.health.problem


def test_a_master_that_returns_keeps_its_history(rig):
    rig.wait(7)
    assert "no PTP master is heard on eth0" in rig.health.problem
    assert not forgets(rig.announce())
    assert (rig.master, rig.health.problem) == (1, "")


def test_a_flood_of_strangers_neither_grows_the_table_nor_displaces_the_master(rig):
    for stranger in range(2000, 100, -1):
        rig.announce(stranger, times=1, priority1=0)
    assert (len(rig.client.masters), rig.master) == (MAX_MASTERS, 1)


def test_a_better_master_gets_into_a_full_table():
    rig = Rig()
    for sender in range(1, 40):
        rig.announce(sender)
    rig.announce(99, priority1=1)
    assert (len(rig.client.masters), rig.master) == (MAX_MASTERS, 99)
    assert rig.health.dropped["table_full"]


def test_a_master_that_never_answers_gives_way(rig):
    serve(rig, 20, answer=lambda request: rig.master == 2, senders=(1, 2))
    assert (rig.master, rig.health.problem) == (2, "")


def test_a_rejected_master_gives_way_only_if_there_is_another(rig):
    rig.client.reject(reading(0))
    rig.announce(2)
    assert rig.master == 1
    assert forgets(rig.client.reject(reading(0)))
    assert rig.master == 2


@pytest.mark.parametrize(
    ("keys", "announce", "dropped", "cure"),
    [
        ({}, {"header": {"domain": 24}}, "domain", "set domain = 24"),
        ({}, {"header": {"profile": 2}}, "profile", "majorSdoId 2"),
        ({}, {"header": {"flags": ALTERNATE_MASTER}}, "unexpected", "no PTP master"),
        ({}, {"steps_removed": 255}, "malformed", "no PTP master"),
        ({"max_steps_removed": 2}, {"steps_removed": 2}, "steps_removed", "raise max_steps_removed"),
        ({"max_clock_class": 7}, {"clock_class": 52}, "clock_class", "class is 52"),
        ({"masters": ["00:00:00:00:00:00:00:02"]}, {}, "unlisted", "000000.0000.000001 is not in"),
    ],
)
def test_a_master_that_is_not_followed_is_counted_and_explained(keys, announce, dropped, cure):
    rig = Rig(**keys)
    rig.announce(**announce)
    assert not rig.wait(15)
    assert rig.health.dropped == {dropped: 2}
    assert cure in rig.health.problem


def test_a_master_whose_class_falls_is_left_at_once():
    rig = Rig(max_clock_class=7)
    rig.announce(1, clock_class=6, priority1=1)
    rig.announce(2, clock_class=7)
    rig.announce(1, times=1, clock_class=248, priority1=1)
    assert rig.master == 2


@pytest.mark.parametrize(
    ("channel", "data", "cure"),
    [
        ("event", b"\x00\x01" + bytes(122), "version 1"),
        ("event", Message(Kind.SYNC, port(1), 0, bytes(10)).encode(), "UDP port 320"),
        ("l2", Message(Kind.SYNC, port(1), 0, bytes(10)).encode(), "over layer 2"),
        ("udpv6", Message(Kind.FOLLOW_UP, port(1), 0, bytes(10)).encode(), "udpv6"),
    ],
)
def test_other_traffic_explains_the_silence_until_it_is_old(channel, data, cure):
    rig = Rig()
    rig.datagram(data, channel)
    rig.wait(15)
    assert cure in rig.health.problem
    rig.wait(30)
    assert "no PTP master" in rig.health.problem


@pytest.mark.parametrize(("syncs", "cure"), [(False, "UDP port 319"), (True, "Follow_Up")])
def test_a_master_that_gives_no_time_is_explained(rig, syncs, cure):
    for second in range(20):
        rig.announce(times=1)
        if syncs:
            rig.sync(second, flags=TWO_STEP)
        rig.wait(1)
    assert cure in rig.health.problem


def test_bad_fields_give_no_sample(rig):
    assert not rig.receive(Kind.SYNC, 1, bytes(6) + b"\xff" * 4)
    assert not rig.sync(2, correction=2**63 - 1)
    assert not rig.sync(3, 2**47 * SECOND_NS)
    assert not rig.sync(4, sender=2)
    assert rig.health.dropped == {"malformed": 2, "timescale": 1, "other_master": 1}


def test_sockets_are_opened_again_only_after_a_failure_or_for_a_new_interface():
    rig = Rig()

    def opened(index):
        return {
            output.channel for output in rig.handle(Answered("interface", index)) if isinstance(output, Open)
        }

    assert opened(2) == {"event", "general", "udpv6", "l2"}
    rig.handle(Failed("l2", "operation not permitted"))
    assert not opened(2)
    assert rig.handle(Failed("event", "no port")) == [Close("event"), Close("general")]
    assert rig.health.problem == "no port"
    assert opened(2) == {"event", "general"}
    rig.wait(15)
    assert "CAP_NET_RAW" in rig.health.problem
    assert len(opened(3)) == 4
