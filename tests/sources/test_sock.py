import math
import struct
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.clock.protocol import Leap
from qsyncd.config.refclock import SockSettings
from qsyncd.measurement import SECOND_NS, Leg
from qsyncd.sources.base import Answered, Context, Failed, Open, Received
from qsyncd.sources.sock import Sample, SockSource
from tests.sources.ptp.rig import EPOCH_NS, reading, simulation

EPOCH_S = EPOCH_NS // SECOND_NS


def new_source(path="/run/gps.sock", **keys):
    source = SockSource(SockSettings(path=path, **keys), Context(Random(1)))
    source.wake(reading(0))
    return source


def feed(source, data, raw_ns=0):
    now, outputs = reading(raw_ns), []
    for ask in source.handle(now, Received("sock", data, raw_ns)):
        placed_ns = ask.query.system_ns - EPOCH_NS
        outputs += source.handle(now, Answered(ask.channel, placed_ns if 0 <= placed_ns <= raw_ns else None))
    return outputs


@pytest.mark.parametrize("layout", ["=qqdiiii", "=iidiiii"])
def test_reads_either_width(layout):
    source = new_source()
    (sample,) = feed(source, struct.pack(layout, EPOCH_S, 250, -1.5, 0, 1, 0, 0x534F434B), 10**6)
    assert sample.inbound == sample.outbound == Leg(250_000, EPOCH_NS + 250_000 - 1_500_000_000)
    assert source.health.leap is Leap.INSERT


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (Sample(EPOCH_NS, 0).encode()[:-1], "malformed"),
        (Sample(EPOCH_NS, 0).encode()[:-4] + b"NOPE", "malformed"),
        (Sample(EPOCH_NS, math.nan).encode(), "malformed"),
        (Sample(EPOCH_NS, 0, leap=3).encode(), "unsynchronized"),
        (Sample(EPOCH_NS, 1e300).encode(), "range"),
        (Sample(EPOCH_NS, -2e9).encode(), "range"),
        (Sample(0, 0).encode(), "late"),
        (Sample(EPOCH_NS, 0.4, pulse=True).encode(), "irregular"),
    ],
)
def test_a_bad_sample_is_counted_and_explained(data, reason):
    source = new_source()
    assert not feed(source, data)
    assert source.health.dropped == {reason: 1}
    source.wake(reading(11 * SECOND_NS))
    assert source.health.problem
    assert "no samples come" not in source.health.problem


@given(st.binary(min_size=20, max_size=20))
def test_any_payload_is_measured_or_counted(payload):
    source, honest = new_source(), Sample(EPOCH_NS, 0).encode()
    assert len(feed(source, honest[:16] + payload + honest[36:])) + source.health.dropped.total() == 1


@pytest.mark.parametrize("offset_s", [0.003, -0.997, 7.003])
def test_a_pulse_gives_how_far_past_the_second_the_clock_was(offset_s):
    source = new_source()
    feed(source, Sample(EPOCH_NS, offset_s, pulse=True).encode())
    assert source.pulse.nearest_ns(EPOCH_NS) == EPOCH_NS - 3_000_000


@pytest.mark.parametrize(
    ("path", "keys", "distance_s"),
    [
        ("/run/chrony.clk.ttyS0.sock", {}, 0.5),
        ("/a.clk.d/pps.sock", {}, 1e-6),
        ("/a.clk.b", {"accuracy_seconds": 0}, 0),
    ],
)
def test_serial_time_counts_as_coarse(path, keys, distance_s):
    (sample,) = feed(new_source(path, **keys), Sample(EPOCH_NS, 0).encode())
    assert sample.root_distance_s == distance_s


def test_tries_again_to_make_the_socket():
    source = new_source()
    source.handle(reading(0), Failed("sock", "no folder"))
    assert source.health.problem == "no folder"
    assert [type(output) for output in source.wake(reading(source.wake_at_ns))] == [Open]


@pytest.mark.parametrize("interval_s", [0.01, 1, 16])
def test_follows_a_receiver_at_any_pace(interval_s):
    run = simulation({"kind": "sock", "interval_seconds": interval_s}, seconds=31 + 12 * interval_s).run()
    assert run.snapshot().state == "synchronized"
    assert abs(run.row().error_s) < 5e-6


def test_bare_pulses_sharpen_ntp_but_set_no_clock_alone():
    pulses = {"kind": "sock", "pulse": True}
    server = {"kind": "ntp", "address": "192.0.2.1", "network": {"up": {"delay_seconds": 0.002}}}
    far_off = {"offset_seconds": 3.05}
    alone = simulation(pulses, oscillator=far_off).run().snapshot()
    assert "which second" in alone.sources[0].reason
    assert abs(simulation(pulses, server, oscillator=far_off, poll=2).run().row().error_s) < 10e-6


def test_pulses_win_over_the_late_serial_time_of_the_same_receiver():
    serial = {
        "kind": "sock",
        "path": "/run/chrony.clk.ttyS0.sock",
        "offset_seconds": -0.12,
        "noise_seconds": 0.003,
    }
    summary = simulation(serial, {"kind": "sock"}).run().summary()
    assert summary.max_error_seconds < 5e-6
    assert summary.rows_outside_bound == 0


def test_a_missed_pulse_shows_in_the_reach_within_half_an_interval():
    source = new_source()
    feed(source, Sample(EPOCH_NS, 0).encode())
    assert source.wake_at_ns == 1.5 * SECOND_NS
    source.wake(reading(source.wake_at_ns))
    assert source.health.reach == 0b10
