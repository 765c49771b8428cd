"""A reference clock's timestamps come late by an interrupt's delay, and never early."""

from random import Random

import pytest

from qsyncd.estimate.filter import SourceFilter
from qsyncd.measurement import SECOND_NS, Leg, Measurement

TOLERANCE = 15e-6


def busy_host_s(random):
    return (
        random.gauss(0, 0.2e-6) + random.expovariate(1e6) + (random.random() < 0.05) * random.expovariate(5e4)
    )


def errors_s(delay_s, seconds, raw_lead_s=lambda second: 0.0):
    """The estimate's error at each pulse. Its interval must hold the truth once the noise is known."""
    source, random, found = SourceFilter(TOLERANCE), Random(1), []
    for second in range(seconds):
        true_ns = second * SECOND_NS
        raw_ns = true_ns + round(raw_lead_s(second) * SECOND_NS)
        leg = Leg(raw_ns + round(delay_s(random) * SECOND_NS), true_ns)
        source.add(Measurement(leg, leg))
        estimate = (known := source.estimate()) and known.at(raw_ns)
        assert second < 100 or estimate.earliest_ns <= true_ns <= estimate.latest_ns
        found.append(estimate and abs(estimate.reference_ns - true_ns) / SECOND_NS)
    return found


def test_the_estimate_rests_on_the_quickest_timestamps():
    assert max(errors_s(busy_host_s, 400)[300:]) < 0.5e-6  # their mean delay is 2 µs


def test_a_symmetric_noise_gives_no_bias():
    assert max(errors_s(lambda random: random.gauss(0, 1e-6), 400)[300:]) < 0.7e-6


@pytest.mark.parametrize("rate", [2e-6, -2e-6])
def test_a_step_of_the_rate_is_not_taken_for_delays(rate):
    found = errors_s(busy_host_s, 400, lambda second: max(second - 300, 0) * rate)
    assert max(found[300:]) < 25e-6
    assert max(found[350:]) < 2e-6
