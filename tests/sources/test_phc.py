from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.config.refclock import PhcSettings
from qsyncd.sources.base import Received
from qsyncd.sources.ptp.management import LAYOUTS, MANAGEMENT_TLV, PREAMBLE, RESPONSE, DataSet, Ptp4l
from qsyncd.sources.ptp.messages import DroppedError, Kind, Message, random_port
from tests.sources.ptp.rig import simulation

PORT = random_port(Random(1))
ALONE = {"kind": "phc", "ptp4l_socket": ""}


def source(**keys):
    return [{"kind": "phc", "device": "/dev/ptp0", **keys}]


@pytest.mark.parametrize(
    ("clock", "keys"),
    [
        ({"kind": "phc"}, {"ptp4l_socket": "/run/ptp4l"}),
        ({"kind": "phc", "utc_offset_valid": False}, {"ptp4l_socket": "/run/ptp4l", "poll": 3}),
        (ALONE, {"timescale": "tai"}),
        (ALONE | {"timescale": "utc", "read_seconds": 0}, {}),
    ],
)
def test_follows_in_tai_or_utc(clock, keys):
    summary = simulation(clock, source=source(**keys)).run().summary()
    assert summary.max_error_seconds < 2e-6
    assert summary.rows_outside_bound == 0


def test_does_not_guess_that_a_clock_37_s_ahead_is_utc():
    run = simulation(ALONE, source=source()).run()
    assert 'timescale = "tai"' in run.snapshot().sources[0].reason
    assert abs(run.row().error_s) < 1


def test_distrusts_a_clock_that_has_lost_its_master_and_trusts_it_again():
    events = [
        {"kind": "server", "at_seconds": 40, "change": {"locked": False}},
        {"kind": "server", "at_seconds": 42, "change": {"offset_seconds": 5}},
        {"kind": "server", "at_seconds": 60, "change": {"locked": True, "offset_seconds": 0}},
    ]
    run = simulation(
        {"kind": "phc"}, seconds=70, source=source(ptp4l_socket="/run/ptp4l", poll=4), event=events
    )
    assert "port state LISTENING" in run.run(46).snapshot().sources[0].reason
    assert run.run().snapshot().sources[0].state == "selected"
    assert run.summary().max_error_seconds < 5e-6


@pytest.mark.parametrize(
    ("clock", "keys", "cure"),
    [({"domain": 1}, {}, "domainNumber is 0"), ({"clock_class": 52}, {"max_clock_class": 7}, "class is 52")],
)
def test_explains_why_ptp4l_does_not_vouch_for_it(clock, keys, cure):
    run = simulation({"kind": "phc", **clock}, source=source(ptp4l_socket="/run/ptp4l", **keys))
    state = run.run(10).snapshot().sources[0]
    assert cure in state.reason
    assert state.accepted == 0


def test_picks_up_a_device_that_appears_later():
    outage = {"kind": "outage", "at_seconds": 0, "duration_seconds": 20}
    run = simulation(ALONE, source=source(timescale="tai", poll=6), event=[outage])
    assert "no such device" in run.run(19).snapshot().sources[0].reason
    assert run.run(26).snapshot().sources[0].state == "selected"


def hear(ptp4l, data_set, payload):
    body = PREAMBLE.pack(PORT, RESPONSE, MANAGEMENT_TLV, 2 + len(payload), data_set) + payload
    ptp4l.handle(Received("ptp4l", Message(Kind.MANAGEMENT, bytes(10), 0, body).encode(), 0))


@pytest.mark.parametrize(
    ("states", "steps", "clock_class", "trusted"),
    [([6, 9, 6], 1, 248, True), ([6], 0, 6, True), ([6], 0, 248, False), ([8], 1, 6, False)],
)
def test_a_boundary_clock_needs_one_locked_port_and_a_grandmaster_its_reference(
    states, steps, clock_class, trusted
):
    ptp4l = Ptp4l(PhcSettings(device="eth0"), PORT)
    answers = [
        (DataSet.CURRENT, (steps, -2000 << 16, 500 << 16)),
        (DataSet.PARENT, (clock_class, 0x21, bytes(8))),
        (DataSet.TIME_PROPERTIES, (37, 0)),
        *((DataSet.PORT, each) for each in enumerate(states, 1)),
    ]
    for data_set, fields in answers:
        hear(ptp4l, data_set, LAYOUTS[data_set].pack(*fields))
    assert (not ptp4l.problem(0)) == trusted
    assert ptp4l.distance_s == pytest.approx(2.6e-6)


@given(st.sampled_from(DataSet), st.binary(max_size=40))
def test_any_answer_is_taken_or_dropped_by_its_length(data_set, payload):
    ptp4l = Ptp4l(PhcSettings(device="eth0"), PORT)
    if len(payload) < LAYOUTS[data_set].size:
        with pytest.raises(DroppedError, match="truncated"):
            hear(ptp4l, data_set, payload)
    else:
        hear(ptp4l, data_set, payload)
    assert "does not answer" in ptp4l.problem(0)
