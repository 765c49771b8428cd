"""The tracker against a modelled clock, whose true reading at each instant is known."""

import math
from random import Random

import pytest

from qsyncd.transport.cards.tracker import Tracker
from qsyncd.transport.devices.phc import Comparison

SECOND_NS = 10**9


class Model:
    """A read takes 300 ns there and 700 ns back, plus queues, and one in 50 is interrupted."""

    def __init__(self, seed=1, scale=1):
        self.random, self.scale = Random(seed), scale
        self.raw_ns, self.device_ns, self.rate = 10**12, 18 * 10**17, 80e-6
        self.samples = []
        self.tracker = Tracker(self.compare)
        self.tracker.prepare(self.raw_ns)

    def wait(self, time_ns):
        self.raw_ns += round(time_ns)
        self.device_ns += round(round(time_ns) * (1 + self.rate))

    def compare(self, samples):
        self.samples.append(samples)
        brackets = []
        for _ in range(samples):
            before_ns = self.raw_ns
            self.wait(
                self.scale * 300 + self.random.expovariate(1 / 50) + 30_000 * (self.random.random() < 0.02)
            )
            device_ns = self.device_ns
            self.wait(self.scale * 700 + self.random.expovariate(1 / 50))
            brackets.append((before_ns, device_ns, self.raw_ns))
        return Comparison(brackets)

    def packet(self, gap_s=1.0, step_ns=0):
        """The error of a packet's placing and its stated limit, or None. The step comes before it is read."""
        self.wait(gap_s * SECOND_NS)
        true_ns, device_ns = self.raw_ns, self.device_ns
        self.wait(200_000)
        self.device_ns += step_ns
        placed = self.tracker.place(device_ns)
        if placed.raw_ns is None:
            assert "jumps" in placed.problem
            return None
        assert abs(placed.raw_ns - true_ns) <= placed.error_s * SECOND_NS
        return placed.raw_ns - true_ns, placed.error_s * SECOND_NS


@pytest.mark.parametrize("gap_s", [1 / 128, 1, 16])
def test_the_error_is_the_reads_asymmetry_and_the_limit_half_its_width(gap_s):
    model = Model()
    errors_ns, limits_ns = zip(*[model.packet(gap_s) for _ in range(200)][100:], strict=True)
    assert math.sqrt(sum((error - 200) ** 2 for error in errors_ns) / 100) < 5
    assert max(limits_ns) < 560


def test_an_exchange_after_a_long_silence_and_a_step_is_placed():
    model = Model()
    for step_ns in (0, 0, 37 * SECOND_NS, 0, -3600 * SECOND_NS, 0):
        model.wait(1024 * SECOND_NS)
        model.device_ns += step_ns
        model.tracker.prepare(model.raw_ns)
        assert model.packet(0.0001)[1] < 700


@pytest.mark.parametrize("step_ns", [37 * SECOND_NS, -37 * SECOND_NS, 5_000_000, -5_000_000, -50_000])
@pytest.mark.parametrize("gap_s", [0.002, 1])
def test_a_step_costs_one_timestamp(step_ns, gap_s):
    model = Model()
    assert all(model.packet() for _ in range(5))
    assert model.packet(gap_s, step_ns) is None
    assert all(model.packet(gap_s)[1] < 700 for _ in range(5))


def test_a_clock_that_another_program_steers_is_followed_without_lag():
    model = Model()
    for _ in range(300):
        model.rate += model.random.gauss(0, 1e-6)
        assert model.packet(model.random.uniform(0.05, 1.5))[0] == pytest.approx(200, abs=60)


def test_a_small_step_is_counted_as_error():
    model = Model()
    for step_ns in range(-18_000, 18_001, 1500):
        assert all(model.packet() for _ in range(3))
        assert model.packet(1, step_ns)[1] == pytest.approx(abs(step_ns) + 500, abs=60)


def test_a_great_change_of_rate_is_followed():
    model = Model()
    assert all(model.packet() for _ in range(3))
    model.rate += 0.01
    assert [bool(model.packet()) for _ in range(4)] == [False, True, True, True]


def test_a_packet_that_waited_behind_others_is_placed_among_its_own_readings():
    model = Model()
    assert all(model.packet() for _ in range(3))
    model.wait(1000)
    true_ns, device_ns = model.raw_ns, model.device_ns
    for _ in range(5):
        model.rate += 1e-6
        model.packet(0.1)
    assert model.tracker.place(device_ns).raw_ns - true_ns == pytest.approx(200, abs=20)


def test_a_packet_from_before_the_first_reading_is_not_blamed_on_a_step():
    model = Model()
    assert "could not be read before" in Tracker(model.compare).place(model.device_ns).problem


def test_a_slow_bus_is_read_less():
    quick, slow = Model(), Model(scale=100)
    assert quick.packet()
    assert slow.packet()
    assert (quick.samples[-1], slow.samples[-1]) == (25, 3)
