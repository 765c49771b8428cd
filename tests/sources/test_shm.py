"""The shared-memory protocol. Real segments are made only in an IPC namespace, in tests/system."""

import struct
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsyncd.clock.protocol import Leap
from qsyncd.config.refclock import ShmSettings
from qsyncd.measurement import SECOND_NS, Leg, Measurement
from qsyncd.sources.base import Answered, Context, Failed, ToRaw
from qsyncd.sources.shm import LAYOUTS, SEGMENT_BYTES, Sample, ShmSource
from tests.sim.runs import Run, event
from tests.sources.ptp.rig import EPOCH_NS, reading

EMPTY = bytes(SEGMENT_BYTES)
END_NS = (1 << 32) * SECOND_NS


class Reader:
    """A source that has already had its first look, at `found`."""

    def __init__(self, found=EMPTY, **keys):
        self.source = ShmSource(ShmSettings(**{"unit": 1} | keys), Context(Random(1)))
        self.health, self.raw_ns, self.step_ns = self.source.health, 0, 0
        assert not self.look(found)

    def look(self, first, second=None):
        """Wait for its next reading, and return the measurements."""
        self.raw_ns = self.source.wake_at_ns
        now = reading(self.raw_ns)._replace(system_ns=EPOCH_NS + self.raw_ns + self.step_ns)
        (ask,) = self.source.wake(now)
        event = (
            Failed(ask.channel, first)
            if isinstance(first, str)
            else Answered(ask.channel, (first, second or first))
        )
        outputs = self.source.handle(now, event)
        if outputs and isinstance(query := outputs[0].query, ToRaw):
            age_ns = now.system_ns - query.system_ns
            placed_ns = self.raw_ns - age_ns if 0 <= age_ns < 16 * SECOND_NS else None
            outputs = self.source.handle(now, Answered(outputs[0].channel, placed_ns))
        return [output for output in outputs if isinstance(output, Measurement)]


def segment(at_s=0.5, **fields):
    system_ns = EPOCH_NS + round(at_s * SECOND_NS)
    return Sample(system_ns, system_ns + 123, **fields).encode()


@given(
    st.integers(10**6 * SECOND_NS, END_NS - 1),  # any earlier, and microseconds could pass for its seconds
    st.integers(0, END_NS - 1),
    st.integers(0, 3),
    st.integers(-30, 1),
    st.integers(0, 1),
    st.sampled_from(list(LAYOUTS)),
)
def test_any_sample_is_read_in_its_own_layout(system_ns, time_ns, leap, precision, mode, layout):
    sample = Sample(system_ns, time_ns, leap, precision, mode, 7, layout)
    assert Sample.decode(sample.encode(), system_ns + 1000) == sample


@settings(max_examples=40)
@given(
    st.lists(
        st.sampled_from([0, 1, 1, 3, -1, 999_999, EPOCH_NS // SECOND_NS, 2**31 - 1]), min_size=24, max_size=24
    )
)
def test_no_content_raises_or_gives_a_time_out_of_range(words):
    reader, content = Reader(), struct.pack("=24i", *words)
    for measurement in reader.look(content) + reader.look(content):
        assert 0 <= measurement.inbound.reference_ns < END_NS


def test_a_sample_is_used_once():
    reader = Reader()
    (sample,) = reader.look(segment(leap=1))
    assert sample.inbound == sample.outbound == Leg(500_000_000, EPOCH_NS + 500_000_123)
    assert reader.health.leap is Leap.INSERT
    assert not reader.look(segment(leap=1))


def test_an_old_writer_gives_only_microseconds():
    data = bytearray(Sample(EPOCH_NS + 5_678, EPOCH_NS + 1_234).encode())
    data[52:60] = b"leftover"
    assert Sample.decode(bytes(data), EPOCH_NS)[:2] == (EPOCH_NS + 5_000, EPOCH_NS + 1_000)


def test_what_was_there_before_it_looked_is_not_used():
    assert not Reader(segment(-0.5)).look(segment(-0.5))
    reader = Reader("there is none")
    assert reader.health.problem == "there is none"
    assert not reader.look(segment())
    assert reader.look(segment(1.5))
    assert not reader.health.problem


def test_a_torn_sample_is_read_again_at_once():
    reader = Reader()
    assert not reader.look(segment(0.4), segment())
    assert reader.look(segment())
    assert reader.raw_ns < 1.1 * SECOND_NS
    assert reader.health.dropped == {"torn": 1}


def test_in_mode_0_a_sample_must_stay_as_it_is():
    reader, whole = Reader(), segment(mode=0)
    half_written = whole[:8] + segment(-7, mode=0)[8:16] + whole[16:]
    assert not reader.look(half_written)
    assert not reader.look(whole)
    (sample,) = reader.look(whole)
    assert sample.inbound.reference_ns == EPOCH_NS + 500_000_123


def test_a_sample_from_around_a_step_is_dropped():
    reader = Reader()
    reader.step_ns = 3 * SECOND_NS
    assert not reader.look(segment())
    assert reader.health.dropped == {"stepped": 1}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda s: EMPTY, "no samples come"),
        (lambda s: segment(0.5)[:48] + bytes(48), "no samples come"),
        (lambda s: segment(s, leap=3), "not synchronized"),
        (lambda s: segment(s, mode=2), "neither mode 0 nor mode 1"),
        (lambda s: segment(s - 60), "present time"),
        (lambda s: segment(s + 60), "present time"),
    ],
)
def test_says_why_it_has_no_samples(content, words):
    reader = Reader()
    assert not any(reader.look(content(second)) for second in range(13))
    assert words in reader.health.problem


@pytest.mark.parametrize(
    ("keys", "precision", "distance_s"),
    [
        ({"unit": 0}, -20, 0.5),
        ({"unit": 1}, -30, 1e-6),
        ({"unit": 1}, -10, 2**-10),
        ({"unit": 2, "accuracy_seconds": 1e-7}, -1, 1e-7),
    ],
)
def test_its_accuracy_is_by_its_unit_and_its_precision(keys, precision, distance_s):
    (sample,) = Reader(**keys).look(segment(precision=precision))
    assert sample.root_distance_s == distance_s


@pytest.mark.parametrize(
    "writer", [{"interval_seconds": 0.1}, {"interval_seconds": 16}, {"mode": 0}, {"torn_share": 0.3}]
)
def test_follows_any_writer(writer):
    seconds = 30 + 6 * writer.get("interval_seconds", 1)
    run = Run(duration_seconds=seconds, server=[{"kind": "shm", "unit": 1} | writer]).run()
    assert run.snapshot().state == "synchronized"
    assert abs(run.row().error_s) < 5e-6


def test_holds_over_while_the_segment_is_made_anew():
    events = [event("server", at_s, change={"present": at_s > 30}) for at_s in (30, 50)]
    run = Run(duration_seconds=70, event=events, server=[{"kind": "shm", "unit": 1}]).run()
    assert run.states(35, 50) == {"holdover"}
    assert run.states(60) == {"synchronized"}
    assert run.worst_s(30) < 5e-6


def test_the_two_units_of_one_receiver_are_one_witness_of_a_jump():
    receiver = [{"kind": "shm", "unit": unit} for unit in (0, 1)]
    run = Run(duration_seconds=90, server=receiver, event=[event("server", 30, change={"offset_seconds": 9})])
    assert run.run().worst_s(20) < 1e-3
