import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsyncd.measurement import SECOND_NS, Leg
from qsyncd.sources.base import Failed, Transmitted
from qsyncd.sources.ptp.link import Trend
from qsyncd.sources.ptp.messages import TWO_STEP, UNICAST, Kind, Message, encode_timestamp
from tests.sources.ptp.rig import EPOCH_NS, Rig, measurements, port, sent

NS = 1 << 16
ROUND_TRIP_NS, TURNAROUND_NS = 900, 5000


def following(late_ns=0, **keys):
    """A port whose Pdelay_Req has just left, after six Syncs of which the last was late."""
    rig = Rig(**keys or {"delay_mechanism": "p2p"})
    rig.open()
    rig.announce()
    for sequence in range(6):
        rig.raw_ns = sequence * SECOND_NS // 16
        rig.sync(sequence, EPOCH_NS + rig.raw_ns - late_ns * (sequence == 5))
    rig.sync_ns = rig.raw_ns
    (rig.request,) = sent(rig.wait(0))
    rig.handle(Transmitted("event", rig.raw_ns))
    rig.raw_ns += ROUND_TRIP_NS + TURNAROUND_NS
    return rig


def respond(rig, kind=Kind.PDELAY_RESP, time_ns=0, **fields):
    body = encode_timestamp(time_ns) + rig.request.sender
    return [each.outbound for each in measurements(rig.receive(kind, rig.request.sequence, body, **fields))]


def expected(rig):
    return [Leg(rig.sync_ns, EPOCH_NS + rig.sync_ns + ROUND_TRIP_NS)]


@pytest.mark.parametrize("late_ns", [0, 70_000])
def test_a_one_step_answer_caps_the_time_however_late_the_latest_sync_was(late_ns):
    rig = following(late_ns)
    assert respond(rig, correction=TURNAROUND_NS * NS) == expected(rig)
    assert not respond(rig, correction=TURNAROUND_NS * NS)


def test_one_very_late_sync_gives_no_leg_and_two_show_a_jump_back():
    rig = following(SECOND_NS)
    assert not respond(rig, correction=TURNAROUND_NS * NS)
    (rig.request,) = sent(rig.wait(1))
    rig.handle(Transmitted("event", sync_ns := rig.raw_ns))
    rig.sync(6, EPOCH_NS + sync_ns - SECOND_NS)
    rig.raw_ns += ROUND_TRIP_NS
    assert respond(rig) == [Leg(sync_ns, EPOCH_NS + sync_ns - SECOND_NS + ROUND_TRIP_NS)]


@given(st.sets(st.integers(1, 31), max_size=12), st.integers(-(2**40), 2**40))
def test_the_rate_of_a_trend_survives_many_jumps(places, jump_ns):
    trend = Trend()
    for n in range(32):
        trend.legs.append(
            Leg(n * SECOND_NS, n * (SECOND_NS + 5000) + jump_ns * sum(at <= n for at in places))
        )
    assert trend.rate() == pytest.approx(5e-6)


@settings(max_examples=30)
@given(
    st.integers(0, 2**59), st.integers(0, TURNAROUND_NS), st.integers(-99, 99), st.permutations([0, 1, 0, 1])
)
def test_two_steps_in_any_form_and_order_give_one_leg(arrived_ns, stamped_ns, first_ns, order):
    rig = following()
    halves = [
        {"time_ns": arrived_ns, "flags": TWO_STEP, "correction": first_ns * NS},
        {
            "kind": Kind.PDELAY_RESP_FOLLOW_UP,
            "time_ns": arrived_ns + stamped_ns,
            "correction": (TURNAROUND_NS - stamped_ns - first_ns) * NS,
        },
    ]
    assert [leg for half in order for leg in respond(rig, **halves[half])] == expected(rig)
    assert rig.health.dropped == {"duplicate": 2}


def test_in_802_1as_the_first_correction_belongs_to_the_arrival():
    rig = following(profile="802.1as")
    assert (rig.request.profile, rig.request.log_interval) == (1, 0)
    respond(rig, time_ns=100, flags=TWO_STEP, correction=7 * NS)
    assert respond(rig, Kind.PDELAY_RESP_FOLLOW_UP, 107 + TURNAROUND_NS) == expected(rig)


@pytest.mark.parametrize(
    ("sender", "apart_ns", "direct"), [(1, 100, True), (1, 10_000, False), (2, 100, False)]
)
def test_only_the_masters_own_timestamp_is_taken_as_it_is(sender, apart_ns, direct):
    rig = following()
    arrived_ns = EPOCH_NS + rig.sync_ns + ROUND_TRIP_NS + apart_ns
    respond(rig, time_ns=arrived_ns, flags=TWO_STEP, sender=sender)
    legs = respond(rig, Kind.PDELAY_RESP_FOLLOW_UP, arrived_ns + TURNAROUND_NS, sender=sender)
    assert legs == ([Leg(rig.sync_ns, arrived_ns)] if direct else expected(rig))


def test_of_several_neighbours_only_the_master_counts():
    rig = following()
    respond(rig, sender=2, flags=TWO_STEP)
    assert not respond(rig, sender=3)
    assert respond(rig, sender=1, correction=TURNAROUND_NS * NS) == expected(rig)


def test_an_exchange_without_the_cards_timestamp_is_not_used():
    rig = following()
    response = Message(Kind.PDELAY_RESP, port(1), rig.request.sequence, bytes(10) + rig.request.sender)
    assert not rig.datagram(response.encode(), "event", degraded=True)
    assert rig.health.dropped == {"mixed_timestamps": 1}


@pytest.mark.parametrize(
    ("responders", "cure"), [((), "does not answer peer delay"), ((2, 3), "several ports")]
)
def test_a_link_that_cannot_be_measured_is_explained(responders, cure):
    rig = following()
    for second in range(20):
        rig.announce(times=1)
        rig.sync(10 + second, EPOCH_NS + rig.raw_ns)
        (rig.request,) = sent(rig.wait(1))
        rig.handle(Transmitted("event", rig.raw_ns))
        for responder in responders:
            respond(rig, sender=responder)
    assert cure in rig.health.problem


@pytest.fixture
def idle():
    """A port with no master, whose own request has left."""
    rig = Rig(profile="802.1as")
    rig.open()
    rig.wait(0.1)
    return rig


def test_answers_in_two_steps_with_the_time_at_which_the_answer_left(idle):
    (response,) = sent(idle.receive(Kind.PDELAY_REQ, 7, bytes(20), correction=3 * NS))
    assert not idle.handle(Transmitted("event", idle.raw_ns + 10, kernel_timestamp=False))
    (send,) = idle.handle(Transmitted("event", idle.raw_ns + 250))
    follow_up = Message.decode(send.data)
    assert (send.channel, send.to.host) == ("general", "01:80:c2:00:00:0e")
    assert (response.kind, response.flags, follow_up.kind) == (
        Kind.PDELAY_RESP,
        TWO_STEP,
        Kind.PDELAY_RESP_FOLLOW_UP,
    )
    assert {(each.sequence, each.requester, each.profile) for each in (response, follow_up)} == {
        (7, port(1), 1)
    }
    assert follow_up.timestamp_ns() - response.timestamp_ns() == 250
    assert (response.correction, follow_up.correction) == (0, 3 * NS)


def test_each_answer_waits_for_the_timestamp_of_the_one_before(idle):
    idle.receive(Kind.PDELAY_REQ, 1, bytes(20))
    assert not idle.receive(Kind.PDELAY_REQ, 2, bytes(20))
    after = sent(idle.handle(Transmitted("event", idle.raw_ns)))
    assert [(each.kind, each.sequence) for each in after] == [
        (Kind.PDELAY_RESP_FOLLOW_UP, 1),
        (Kind.PDELAY_RESP, 2),
    ]


def test_without_the_kernels_timestamp_its_own_serves(idle):
    (response,) = sent(idle.receive(Kind.PDELAY_REQ, 1, bytes(20)))
    idle.handle(Transmitted("event", idle.raw_ns + 10, kernel_timestamp=False))
    (follow_up,) = sent(idle.wait(0.1))
    assert follow_up.timestamp_ns() - response.timestamp_ns() == 10


def test_an_answer_that_did_not_leave_is_not_followed_up(idle):
    idle.receive(Kind.PDELAY_REQ, 1, bytes(20))
    assert not idle.handle(Failed("event", "no buffer space"))
    assert not idle.wait(0.1)


def test_a_flood_a_unicast_request_and_another_domain_get_few_answers_or_none(idle):
    assert not idle.receive(Kind.PDELAY_REQ, 0, bytes(20), flags=UNICAST)
    assert not idle.receive(Kind.PDELAY_REQ, 0, bytes(20), domain=1)
    answers = 0
    for sequence in range(200):
        answers += len(idle.receive(Kind.PDELAY_REQ, sequence, bytes(20)))
        idle.handle(Transmitted("event", idle.raw_ns))
    assert (answers, idle.health.dropped["rate_limit"]) == (160, 40)
