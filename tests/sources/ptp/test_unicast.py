from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Failed
from qsyncd.sources.ptp.messages import UNICAST, DroppedError, Kind
from qsyncd.sources.ptp.signaling import EVERY_PORT, Action, Tlv, decode_signaling, encode_signaling
from tests.sources.ptp.rig import Rig, port, sent

FIRST, SECOND = "192.0.2.1", "192.0.2.2"
HEADER = {"flags": UNICAST}

kinds, flags = st.integers(0, 15), st.integers(0, 15)
tlv_lists = st.lists(
    st.builds(
        Tlv,
        st.sampled_from([Action.REQUEST, Action.GRANT]),
        kinds,
        st.integers(-128, 127),
        st.integers(0, 2**32 - 1),
        flags,
    )
    | st.builds(
        Tlv, st.sampled_from([Action.CANCEL, Action.ACKNOWLEDGE_CANCEL]), kinds, st.just(0), st.just(0), flags
    ),
    max_size=4,
)


def test_reads_a_grant_and_passes_over_other_tlvs():
    # Laid out by hand from section 16.1.4.
    body = bytes.fromhex("001122fffe3344550001 0003 0002 abcd 0005 0008 90 fc 0000012c 00 01 0006 0002 b0 00")
    expected = [Tlv(Action.GRANT, Kind.DELAY_RESP, -4, 300), Tlv(Action.CANCEL, Kind.ANNOUNCE)]
    assert decode_signaling(body) == (body[:10], expected)


@given(tlv_lists)
def test_round_trip(tlvs):
    assert decode_signaling(encode_signaling(port(1), tlvs)) == (port(1), tlvs)


@given(tlv_lists, st.integers(1, 40))
def test_a_cut_never_changes_a_tlv(tlvs, cut):
    with suppress(DroppedError):
        found = decode_signaling(encode_signaling(port(1), tlvs)[:-cut])[1]
        assert found == tlvs[: len(found)]


@given(st.integers(4, 7), st.integers(0, 12), st.binary(max_size=24))
def test_a_wrong_length_raises_nothing_else(action, length, rest):
    with suppress(DroppedError):
        assert (
            decode_signaling(port(1) + action.to_bytes(2) + length.to_bytes(2) + rest)[1][0].action == action
        )


def signals(outputs):
    """As (host, action, kind)."""
    sends = [output for output in outputs if sent([output]) and sent([output])[0].kind is Kind.SIGNALING]
    return [
        (s.to.host, tlv.action, tlv.kind) for s in sends for tlv in decode_signaling(sent([s])[0].body)[1]
    ]


def tell(rig, action, *kinds, duration_s=60, sender=1, target=None, flags=0):
    rig.host = f"192.0.2.{sender}"
    body = encode_signaling(target or rig.client.port, [Tlv(action, k, -2, duration_s, flags) for k in kinds])
    return signals(rig.receive(Kind.SIGNALING, 0, body, sender, **HEADER))


def asking(*masters):
    rig = Rig(profile="g.8275.2", unicast_masters=masters, grant_seconds=60)
    rig.open()
    return rig


def times_of_requests(rig, seconds, react=lambda: None):
    found = []
    for _ in range(2 * seconds):
        if signals(rig.wait(0.5)):
            found.append(rig.raw_ns // SECOND_NS)
            react()
    return [b - a for a, b in pairwise(found)]


@pytest.fixture
def rig():
    """It follows the first of two masters, and has all its grants."""
    rig = asking(FIRST, SECOND)
    assert signals(rig.wait(0)) == [(host, Action.REQUEST, Kind.ANNOUNCE) for host in (FIRST, SECOND)]
    for sender in (1, 2):
        tell(rig, Action.GRANT, Kind.ANNOUNCE, sender=sender)
        rig.announce(sender, header=HEADER)
    outputs = rig.wait(0.5)
    assert signals(outputs) == [(FIRST, Action.REQUEST, Kind.SYNC), (FIRST, Action.REQUEST, Kind.DELAY_RESP)]
    assert len(outputs) == 1, "no Delay_Req before its grant"
    tell(rig, Action.GRANT, Kind.SYNC, Kind.DELAY_RESP)
    return rig


def test_asks_for_the_profiles_terms():
    (request,) = sent(asking(FIRST).wait(0))
    assert (request.domain, request.flags) == (44, UNICAST)
    assert decode_signaling(request.body) == (EVERY_PORT, [Tlv(Action.REQUEST, Kind.ANNOUNCE, 0, 60)])


def test_delay_requests_go_to_the_master_alone_even_if_unanswered(rig):
    sends = [send for send in rig.wait(2) if send.channel == "event"]
    assert len(sends) > 5
    assert {send.to for send in sends} == {(FIRST, 319)}


def test_silence_is_asked_again_ever_more_slowly_and_explained():
    rig = asking(FIRST)
    assert times_of_requests(rig, 50) == [1, 1, 2, 4, 8, 16, 16]
    assert f"{FIRST} does not answer requests for Announce" in rig.health.problem


def test_after_three_denials_it_waits_a_minute():
    rig = asking(FIRST)
    gaps = times_of_requests(rig, 70, lambda: tell(rig, Action.GRANT, Kind.ANNOUNCE, duration_s=0))
    assert gaps == [2, 2, 60]
    assert "denies Announce" in rig.health.problem


def test_a_grant_is_renewed_half_way_and_its_end_is_explained():
    rig = asking(FIRST)
    rig.wait(0)
    tell(rig, Action.GRANT, Kind.ANNOUNCE, duration_s=10)
    asked = []
    for _ in range(14):
        rig.announce(times=1, header=HEADER, steps_removed=255)  # heard, but never followed
        asked += [rig.raw_ns // SECOND_NS] * bool(signals(rig.wait(1)))
    assert asked == [4, 5, 6, 8, 12]
    assert "grant of Announce messages has expired" in rig.health.problem


def test_a_master_that_forgets_its_grants_is_asked_again():
    rig = asking(FIRST)
    assert times_of_requests(rig, 10, lambda: tell(rig, Action.GRANT, Kind.ANNOUNCE)) == [3, 3, 3]


def test_a_cancellation_is_acknowledged_and_the_next_master_is_asked(rig):
    replies = tell(rig, Action.CANCEL, Kind.SYNC)
    assert replies == [(FIRST, Action.ACKNOWLEDGE_CANCEL, Kind.SYNC), (FIRST, Action.CANCEL, Kind.DELAY_RESP)]
    assert rig.master == 2
    assert (SECOND, Action.REQUEST, Kind.SYNC) in signals(rig.wait(0))


def test_a_master_that_cancels_announce_is_left_at_once(rig):
    tell(rig, Action.CANCEL, Kind.ANNOUNCE)
    assert rig.master == 2


def test_a_denied_sync_turns_it_to_the_next_master_or_is_explained(rig):
    tell(rig, Action.CANCEL, Kind.SYNC)
    rig.wait(0)
    tell(rig, Action.GRANT, Kind.SYNC, duration_s=0, sender=2)
    assert rig.master == 2
    assert f"{SECOND} denies Sync" in rig.health.problem


def test_what_it_did_not_ask_for_changes_nothing(rig):
    tell(rig, Action.GRANT, Kind.SYNC, duration_s=0)
    tell(rig, Action.CANCEL, Kind.SYNC, flags=0x02)
    assert not tell(rig, Action.REQUEST, Kind.SYNC)
    assert not tell(rig, Action.CANCEL, Kind.SYNC, target=port(7))
    assert not tell(rig, Action.CANCEL, Kind.SYNC, sender=3)
    rig.announce(3, priority2=0, header=HEADER)
    rig.host = FIRST
    rig.announce(3, priority2=0, header=HEADER)
    assert not rig.sync(1)  # by multicast
    assert (rig.master, rig.health.problem) == (1, "")
    assert rig.health.dropped == {"other_client": 1, "unlisted": 4, "other_master": 2}
    assert rig.sync(2, **HEADER)


def test_a_master_with_two_addresses_keeps_the_first():
    rig = asking(FIRST, SECOND)
    rig.wait(0)
    for rig.host in (FIRST, SECOND):
        body = encode_signaling(rig.client.port, [Tlv(Action.GRANT, Kind.ANNOUNCE, 0, 60)])
        rig.receive(Kind.SIGNALING, 0, body, **HEADER)
        rig.announce(header=HEADER)
    assert {host for host, _, _ in signals(rig.wait(0))} == {FIRST}


def test_no_route_closes_no_socket_and_is_explained():
    rig = asking(FIRST)
    rig.wait(13)
    assert not rig.handle(Failed("general", "network is unreachable"))
    assert "cannot send to a unicast master: network is unreachable" in rig.health.problem


def test_a_stop_cancels_every_grant(rig):
    held = [(FIRST, Kind.ANNOUNCE), (FIRST, Kind.SYNC), (FIRST, Kind.DELAY_RESP), (SECOND, Kind.ANNOUNCE)]
    assert signals(rig.client.stop()) == [(host, Action.CANCEL, kind) for host, kind in held]
