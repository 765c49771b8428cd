"""The paper's table and worked examples, and the places where exact arithmetic disagrees with its text."""

import math
from dataclasses import replace
from fractions import Fraction

import pytest

from qsyncd.analysis import Loop, Ramp, find_cycle, rms_table
from qsyncd.analysis.examples import EXAMPLES
from qsyncd.analysis.invariant import HALF, second_set_alpha
from qsyncd.servo import rho


def quantized(name):
    return [state.quantized for state in EXAMPLES[name].loop.run(200)]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_table_is_reproduced(sign):
    rows = rms_table(sign=sign)
    assert [sign * row.disturbance for row in rows] == pytest.approx(
        [0.01, 0.02, 0.04, 0.05, 0.1, 0.2, 0.4, math.sqrt(2) - 1]
    )
    assert [row.pi for row in rows] == pytest.approx([row.published_pi for row in rows], abs=0.001)
    assert [row.switched for row in rows] == pytest.approx(
        [row.published_switched for row in rows], abs=0.001
    )
    truncated = [row.label for row in rows if round(row.pi, 3) != row.published_pi]
    assert truncated == ["0.05", "0.2"]


def test_published_values_are_not_set_beside_another_experiment():
    assert {row.published_pi for row in rms_table(1.3) + rms_table(steps=10)} == {None}


def test_the_plain_pi_swings_over_three_values():
    cycle = find_cycle(EXAMPLES["02-quantized-pi"].loop)
    assert {error for error, _ in cycle.shares} == {-1, 0, 1}


@pytest.mark.parametrize(
    ("name", "switches", "states"),
    [("09-one-periodic", 1, {(0, 0), (1, -1)}), ("10-two-periodic", 2, {(0, 0), (-1, 1)})],
)
def test_the_cycles_of_period_five(name, switches, states):
    cycle = find_cycle(EXAMPLES[name].loop)
    assert (cycle.period, cycle.switches, set(cycle.shares)) == (5, switches, states)
    run = EXAMPLES[name].loop.run(20)[5:]
    assert run[5:] == run[:-5]
    assert sum(rho(state.error) != 0 for state in run[:5]) == switches


def test_an_irrational_disturbance_has_the_set_but_no_period():
    cycle = find_cycle(EXAMPLES["08-aperiodic"].loop)
    assert (cycle.evidence, cycle.period, set(cycle.shares)) == ("theorem", None, {(0, 0), (1, -1)})


@pytest.mark.parametrize(("side", "states"), [(1, {(-1, 2), (1, -1)}), (-1, {(-1, 1), (1, -2)})])
def test_both_sets_of_amplitude_two(side, states):
    loop = Loop(-side * HALF, error=side * Fraction("0.2"), control=side * Fraction("0.6"))
    cycle = find_cycle(loop)
    assert (cycle.evidence, cycle.amplitude, cycle.period, set(cycle.shares)) == ("repetition", 2, 2, states)
    assert find_cycle(replace(loop, error=0, control=0)).amplitude == 1


def test_a_whole_disturbance_has_a_set_of_amplitude_two_on_the_ties():
    """An exception to the paper's statement of global attraction, which the slightest Δ or offset ends."""
    on_tie = Loop(0, error=HALF, control=-1)
    assert set(find_cycle(on_tie).shares) == {(-1, 1), (1, -1)}
    assert find_cycle(replace(on_tie, error=HALF + Fraction(1, 10**9))).evidence == "theorem"
    assert find_cycle(replace(on_tie, disturbance=Fraction(1, 10**9))).evidence == "theorem"


def test_the_second_set_needs_a_start_just_off_the_papers_tie():
    loop = EXAMPLES["07-second-set"].loop
    assert set(find_cycle(loop).shares) == {(0, 1), (1, 0)}
    as_printed = replace(loop, error=Fraction("-0.2"))
    assert as_printed.run(2)[1].error == HALF
    assert set(find_cycle(as_printed).shares) == {(0, 0), (-1, 1)}


@pytest.mark.parametrize("delta", [Fraction(text) for text in ("0.49", "1/3", "0.33", "1/4", "0.1", "0.03")])
def test_the_second_set_ends_at_its_formula(delta):
    limit = second_set_alpha(delta)
    below, at = (Loop(-delta, alpha, control=1) for alpha in (limit - Fraction(1, 10**6), limit))
    assert set(find_cycle(below).shares) == {(0, 1), (1, 0)}
    assert find_cycle(at).evidence == "theorem"


def test_a_whole_disturbance_changes_which_way_a_tie_falls():
    """The reduction to Δ is not exact: at α = 5/4 the second set exists for d = -3.4, not for -0.4."""
    reduced = Loop(Fraction("-0.4"), Fraction(5, 4), control=1)
    whole = Loop(Fraction("-3.4"), Fraction(5, 4), control=4)
    assert find_cycle(reduced).evidence == "theorem"
    assert set(find_cycle(whole).shares) == {(0, 4), (1, 3)}


@pytest.mark.parametrize("gap", [Fraction(1, 100), Fraction(1, 1000)])
def test_the_transient_grows_without_limit_near_one_half(gap):
    starts = [Fraction(tenths, 10) for tenths in range(-9, 10, 2)]
    cycles = [find_cycle(Loop(HALF - gap, error=error, control=Fraction("0.6"))) for error in starts]
    assert {cycle.evidence for cycle in cycles} == {"theorem"}
    assert 0.5 / gap < max(cycle.transient_steps for cycle in cycles) < 1.1 / gap


def test_a_ramp_across_the_threshold_changes_the_set_after_a_delay():
    run = quantized("12-ramp-switched")
    assert set(run[11:34]) == {(0, -3), (-1, -2)}
    assert set(run[34:43]) == {(-1, -1), (1, -4)}
    assert set(run[43:]) == {(0, -2), (1, -3)}
    assert next(k for k in range(11, 200) if run[k][0] == 1) == 35  # the paper's text has 37


def test_a_ramp_that_stops_short_keeps_the_set():
    assert set(quantized("14-ramp-short")[11:]) == {(0, -3), (-1, -2)}


def test_the_plain_pi_swings_before_during_and_after_the_ramp():
    run = quantized("13-ramp-pi")
    for stretch in (run[11:20], run[20:40], run[40:]):
        assert (min(stretch), max(stretch)) == ((-1, -1), (1, -4))


def test_without_quantizers_the_error_decays_by_two_minus_alpha():
    errors = [state.error for state in Loop(0.4, 1.375).run_unquantized(12)]
    assert errors[1:] == pytest.approx([0.4 * 0.625**k for k in range(11)])


@pytest.mark.parametrize("controller", ["pi", "switched"])
def test_either_law_nears_the_unquantized_loop_as_the_quantum_shrinks(controller):
    quanta = 10**6
    coarse = Loop(Ramp(2.6, 2.4), error=1, control=-2)
    fine = Loop(Ramp(2.6 * quanta, 2.4 * quanta), error=quanta, control=-2 * quanta, controller=controller)
    expected = [state.error for state in coarse.run_unquantized(60)]
    assert [state.error / quanta for state in fine.run(60)] == pytest.approx(expected, abs=1e-5)
