"""The closed forms against plain iteration of the daemon's law."""

import math
from collections import Counter
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.analysis import Loop, Ramp, State, find_cycle
from qsyncd.analysis.invariant import HALF, in_entry_region, sign, split, steps_to_switch
from qsyncd.servo import rho


def multiples(denominator, low, high):
    return st.integers(low, high).map(lambda numerator: Fraction(numerator, denominator))


loops = st.builds(
    Loop,
    disturbance=multiples(12, -40, 40) | multiples(7, -20, 20),
    alpha=multiples(16, 17, 23) | multiples(8, 9, 18),
    error=multiples(10, -30, 30),
    control=multiples(10, -30, 30),
    controller=st.sampled_from(["switched", "switched", "pi"]),
)


@given(loops)
def test_a_cycle_describes_what_the_loop_goes_on_to_do(loop):
    cycle = find_cycle(loop)
    run = loop.run(cycle.transient_steps + 2 + 2 * cycle.period)
    first, second = run[-2 * cycle.period : -cycle.period], run[-cycle.period :]
    errors = [state.error for state in first]
    counts = Counter(state.quantized for state in first)

    assert first == second
    assert len(set(first)) == cycle.period
    assert cycle.shares == {pair: Fraction(count, cycle.period) for pair, count in counts.items()}
    assert (cycle.visited.low, cycle.visited.high) == (min(errors), max(errors))
    assert all(error in cycle.band for error in errors)
    assert cycle.mean_error == sum(errors) / cycle.period
    assert cycle.rms_error**2 == pytest.approx(sum(error**2 for error in errors) / cycle.period)


@given(multiples(40, 41, 70), multiples(4, -2, 2), multiples(4, -3, 3), multiples(40, -24, 24))
def test_the_entry_region_is_the_theorems_hypothesis(alpha, delta, error, residual):
    hypothesis = abs(error) < HALF and abs(residual) < HALF and 1 <= alpha - residual * sign(delta) < 1.5
    assert in_entry_region(State(error, residual), alpha, delta) == (hypothesis and alpha < 1.5)


@given(multiples(20, -9, 9), multiples(30, -15, 15).filter(bool))
def test_steps_to_switch(error, delta):
    run = Loop(delta, error=error).run(31)
    assert steps_to_switch(error, delta) == next(k for k, state in enumerate(run) if rho(state.error))


@pytest.mark.parametrize(("disturbance", "parts"), [(0.5, (0, 0.5)), (-0.5, (0, -0.5)), (2.5, (3, -0.5))])
def test_split_at_ties(disturbance, parts):
    assert split(disturbance) == parts


def test_a_period_of_a_billion_steps_is_not_walked():
    cycle = find_cycle(Loop(Fraction("0.123456789")), max_steps=10)
    assert (cycle.period, cycle.switches) == (10**9, 123456789)


def test_a_slow_transient_is_not_passed_off_as_a_cycle():
    loop = Loop(Fraction("-0.4999"), error=Fraction("0.2"), control=Fraction("0.6"))
    hasty = find_cycle(loop, max_steps=200)
    assert (hasty.evidence, hasty.amplitude, hasty.period) == ("observation", 2, None)
    assert find_cycle(loop).amplitude == 1


@pytest.mark.parametrize(("controller", "factor"), [("switched", 1), ("pi", 2)])
def test_the_long_run_rms_for_an_irrational_disturbance(controller, factor):
    delta = math.sqrt(2) - 1
    cycle = find_cycle(Loop(delta, controller=controller), max_steps=4000)
    assert cycle.rms_quantized_error == pytest.approx(math.sqrt(factor * delta), abs=0.002)


def test_nonsense_is_refused():
    with pytest.raises(ValueError, match="constant disturbance"):
        find_cycle(Loop(Ramp(0, 1)))
    with pytest.raises(ValueError, match="before it ends"):
        Ramp(0, 1, begin=5, end=5)
    with pytest.raises(ValueError, match="switched or pi"):
        Loop(0, controller="pid")
