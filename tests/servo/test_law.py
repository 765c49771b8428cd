"""The paper's results as properties of the daemon's laws, over exact fractions."""

import math
from decimal import ROUND_HALF_UP, Decimal
from fractions import Fraction
from itertools import pairwise

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from qsyncd.servo.law import PlainPI, SwitchedPI, check_alpha, rho

HALF = Fraction(1, 2)


def between(low, high, parts=40):
    """Fractions strictly inside an interval. They are coarse, so that rounding ties are common."""
    return st.integers(1, parts - 1).map(lambda part: low + (high - low) * Fraction(part, parts))


deltas = st.integers(2, 24).flatmap(lambda m: st.integers(-(m // 2), m // 2).map(lambda n: Fraction(n, m)))
inner_deltas = deltas.filter(lambda delta: abs(delta) < HALF)
far_values = between(-20, 20, 320)
wholes = st.integers(-50, 50)


def sign(z):
    return (z > 0) - (z < 0)


def run(law, alpha, disturbance, error, control, steps):
    servo = law(alpha, error=error, control=control)
    states = [(error, control)]
    for _ in range(steps):
        error += servo.quantized_control + disturbance
        assert servo.update(error) == servo.quantized_control
        states.append((error, servo.control))
    return states


def quantized(states):
    return {(rho(error), rho(control)) for error, control in states}


@st.composite
def runs_from_the_entry_region(draw):
    """(α, Δ, states as (e, ū)), run on the whole disturbance and long enough for two periods."""
    alpha, delta, whole = draw(between(1, 3 * HALF)), draw(deltas), draw(wholes)
    margin = 1 + Fraction(draw(st.integers(0, 19)), 40)  # α - ū sign(Δ), in [1, 3/2)
    residual = (alpha - margin) * sign(delta) if delta else draw(between(-HALF, HALF))
    error = draw(between(-HALF, HALF))
    states = run(SwitchedPI, alpha, whole + delta, error, residual - whole, 2 * delta.denominator + 3)
    return alpha, delta, [(error, control + whole) for error, control in states]


@given(st.floats(-1e15, 1e15) | st.integers(-99, 99).map(lambda n: n / 2))
def test_rho_agrees_with_decimal_rounding(z):
    assert rho(z) == rho(Fraction(z)) == int(Decimal(z).to_integral_value(ROUND_HALF_UP))


@pytest.mark.parametrize("tie", [0.5, 1.5, 2.5, 1e9 + 0.5])
def test_rho_changes_exactly_at_a_tie(tie):
    below = math.nextafter(tie, 0)
    assert (rho(below), rho(tie)) == (tie - 0.5, tie + 0.5)
    assert (rho(-below), rho(-tie)) == (0.5 - tie, -0.5 - tie)


@given(wholes, far_values)
def test_an_integer_moves_through_rho_except_across_zero_at_a_tie(whole, z):
    tie_changes_side = z.denominator == 2 and sign(z) != sign(whole + z)
    assert (rho(whole + z) == whole + rho(z)) != tie_changes_side


def test_the_papers_rounding_identity_fails_at_a_tie():
    assert (rho(rho(1) - HALF), rho(1) + rho(-HALF)) == (1, 0)


@given(between(1, 3), between(-3, 3, 24), between(-3, 3, 24), between(-3, 3, 24))
def test_one_step_is_the_papers_equation(alpha, error, control, following):
    plain, switched = (law(alpha, error=error, control=control) for law in (PlainPI, SwitchedPI))
    plain.update(following)
    switched.update(following)
    assert plain.control == control + rho(error) - alpha * rho(following)
    assert switched.control == (plain.control if rho(following) else rho(control) + rho(error))


@given(runs_from_the_entry_region())
def test_invariance_theorem(case):
    _, delta, states = case
    # Equality, because the theorem also says that no smaller set is invariant.
    assert quantized(states[1:]) == {(0, 0), (sign(delta), -sign(delta))}


@given(runs_from_the_entry_region())
def test_proposition_that_the_control_follows_from_the_quantized_error(case):
    alpha, _, states = case
    assert all(control == -alpha * rho(error) for error, control in states[2:])


@given(runs_from_the_entry_region())
def test_periodicity_theorem(case):
    _, delta, states = case
    period, cycle = delta.denominator, states[2:]
    assert cycle[period:] == cycle[:-period]
    assert len(set(cycle)) == period
    departures = [rho(now) == 0 != rho(then) for (now, _), (then, _) in pairwise(cycle[: period + 1])]
    assert sum(departures) == abs(delta.numerator)


@given(runs_from_the_entry_region())
def test_corollary_on_the_error_band(case):
    _, delta, states = case
    for error, _ in states[1:]:
        assert -HALF <= (error - delta) * (sign(delta) or 1) < HALF


def test_an_irrational_disturbance_never_repeats():
    errors = sorted(error for error, _ in run(SwitchedPI, 1.1, math.sqrt(2) / 3, 0.2, 0.6, 2000)[2:])
    assert min(after - before for before, after in pairwise(errors)) > 1e-5


@given(between(Fraction(5, 4), 3 * HALF, 8), inner_deltas, wholes, far_values, far_values)
def test_global_attraction(alpha, delta, whole, error, control):
    """On the whole disturbance, where ties round otherwise than in the paper's reduced system."""
    assume(delta or error.denominator != 2)  # the one exception: e alternates between the ties ±1/2
    transient = 40 + math.ceil(1 / (HALF - abs(delta)))
    states = run(SwitchedPI, alpha, whole + delta, error, control, transient + delta.denominator)
    assert quantized(states[transient:]) == {(0, -whole), (sign(delta), -whole - sign(delta))}


@given(st.sampled_from([PlainPI, SwitchedPI]), between(1, 3), far_values, far_values, far_values)
def test_negating_everything_negates_the_run(law, alpha, disturbance, error, control):
    mirrored = run(law, alpha, -disturbance, -error, -control, 12)
    assert run(law, alpha, disturbance, error, control, 12) == [(-e, -u) for e, u in mirrored]


@given(st.sampled_from([PlainPI, SwitchedPI]), far_values, far_values, far_values)
def test_floats_match_fractions_where_they_can_hold_the_numbers(law, disturbance, error, control):
    exact = (Fraction(11, 8), disturbance, error, control)
    assert run(law, *map(float, exact), 20) == run(law, *exact, 20)


@pytest.mark.parametrize("alpha", [1, 3, 0, -1.375, math.inf, math.nan])
def test_an_unstable_alpha_is_refused(alpha):
    with pytest.raises(ValueError, match="1 < alpha < 3"):
        SwitchedPI(alpha)


@pytest.mark.parametrize(("alpha", "loss"), [(1.25, "second cycle"), (1.5, "two neighbouring values")])
def test_a_poor_alpha_is_told_what_it_loses(alpha, loss):
    assert loss in check_alpha(alpha)


@pytest.mark.parametrize("alpha", [1.251, Fraction(11, 8), 1.499])
def test_a_good_alpha_gets_no_warning(alpha):
    assert check_alpha(alpha) is None
