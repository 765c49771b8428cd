import math
from random import Random

import pytest

from qsyncd.clock.protocol import Reading, Setting
from qsyncd.estimate.estimate import Estimate
from qsyncd.servo.steering import Servo, Tuning


class Loop:
    """A servo on an ideal clock, with an estimate that is exact."""

    def __init__(self, actuator, drift_ppm=37.0, error_s=0.0, controller="switched", jitter_ns=0):
        self.servo = Servo(Tuning(actuator, controller, 1.375, False, None, None, 50_000.0))
        self.rate, self.error_s, self.jitter_ns = -drift_ppm * 1e-6, error_s, jitter_ns
        self.sigma_s, self.rate_sigma = 2e-6, 0.02e-6
        self.raw_s, self.setting, self.random = 0.0, Setting(), Random(1)
        self.errors_s, self.settings, self.inside = [], [], []

    def run(self, seconds):
        self.errors_s, self.settings, self.inside = [], [], []
        end_s = self.raw_s + seconds
        while self.raw_s < end_s:
            raw_ns, reference_ns = round(self.raw_s * 1e9), round(self.raw_s * (1 + self.rate) * 1e9)
            clock_ns = reference_ns + round(self.error_s * 1e9 + self.random.gauss(0, self.jitter_ns))
            estimate = Estimate(raw_ns, reference_ns, self.rate, self.sigma_s, self.rate_sigma, 0, 0)
            self.setting = self.servo.steer(
                Reading(raw_ns, clock_ns, clock_ns, 0, self.setting), estimate, 16.0
            )
            self.raw_s += self.servo.period_s
            self.error_s += (self.setting.rate - self.rate) * self.servo.period_s
            self.errors_s.append(self.error_s)
            self.settings.append(self.setting)
            self.inside.append(self.servo.in_invariant_set)
        return self

    def rms_s(self):
        return math.sqrt(sum(error_s**2 for error_s in self.errors_s) / len(self.errors_s))


@pytest.mark.parametrize("drift_ppm", [0.7, 10.3, -37.1, 49.9, 50.1, -149.8, 5049.9])
def test_ticks_reach_the_floor_on_two_values(drift_ppm):
    loop = Loop("tick", drift_ppm, 0.1).run(30).run(2000)
    assert loop.rms_s() < 29.5e-6
    assert len(set(loop.settings)) == 2
    assert all(loop.inside)


def test_exactly_half_a_tick_does_not_swing():
    loop = Loop("tick", 50, 0.1).run(30).run(500)
    assert max(map(abs, loop.errors_s)) < 51e-6
    assert len(set(loop.settings)) == 2


def test_the_plain_pi_swings_wider():
    assert Loop("tick", controller="pi").run(30).run(2000).rms_s() > 50e-6


@pytest.mark.parametrize("actuator", ["fine", "tick"])
@pytest.mark.parametrize("error_s", [0.1, -0.9])
def test_a_slew_is_prompt_and_neither_too_fast_nor_too_far(actuator, error_s):
    loop = Loop(actuator, error_s=error_s).run(abs(error_s) / 0.05 + (1 if actuator == "fine" else 5))
    assert abs(loop.error_s) < 1e-3
    assert max(abs(setting.rate - loop.rate) for setting in loop.settings) <= 0.05
    assert min(math.copysign(1, error_s) * e for e in loop.errors_s + loop.run(100).errors_s) > -100e-6


def test_every_rate_is_the_output_of_the_law():
    loop = Loop("fine", error_s=0.01)
    for _ in range(100):
        servo = loop.run(1e-3).servo
        wanted = servo.law.quantized_control * servo.quantum_s / servo.period_s
        assert loop.setting == Setting.nearest(wanted)


def test_the_fine_actuator_adds_little_to_the_estimate_s_errors():
    loop = Loop("fine", error_s=0.1).run(200).run(2000)
    assert loop.rms_s() < loop.sigma_s / 16
    assert max(abs(setting.rate - loop.rate) for setting in loop.settings) < loop.rate_sigma


def test_a_small_gap_is_closed_gently_however_significant():
    loop = Loop("fine").run(200)
    loop.error_s += 100e-6
    assert max(abs(setting.rate - loop.rate) for setting in loop.run(100).settings) < 20e-6
    assert abs(loop.error_s) < 0.1e-6


def test_the_quantum_stays_above_the_noise_of_a_reading():
    loop = Loop("fine", jitter_ns=100).run(1000).run(4000)
    assert loop.servo.quantum_s > 100e-9
    assert sum(loop.inside) > 0.6 * len(loop.inside)


def test_the_period_is_short_while_the_rate_is_in_doubt():
    loop = Loop("fine")
    assert loop.run(20).servo.period_s == 4
    loop.rate_sigma = 100e-6
    assert loop.run(20).servo.period_s == 0.25
