from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.analysis import Loop, State, find_cycle
from qsyncd.analysis.attraction import fates
from qsyncd.analysis.grid import GRIDS, Grid
from qsyncd.analysis.invariant import HALF, in_entry_region, second_set_alpha
from qsyncd.analysis.lattice import Lattice
from qsyncd.analysis.reach import reach_map
from qsyncd.errors import ConfigError


@pytest.fixture(scope="module")
def quick_map():
    return reach_map(GRIDS["quick"])


@given(st.integers(17, 23), st.integers(-6, 6), st.integers(0, 2**32))
def test_the_vectorized_step_is_the_daemons(alpha, delta, seed):
    """Twelfths and sixteenths, so that many of the states are ties or on the edge of the entry region."""
    lattice = Lattice(error_scale=12, control_scale=16, alpha=alpha)
    errors, controls = np.random.default_rng(seed).integers(-24, 25, (2, 20))
    deltas = np.full(20, delta)
    stepped = zip(*lattice.step(errors, controls, deltas), strict=True)
    entered = lattice.in_entry_region(errors, controls, deltas)

    def exact(error, control):
        return State(Fraction(int(error), 12), Fraction(int(control), 16))

    for error, control, following, inside in zip(errors, controls, stepped, entered, strict=True):
        loop = Loop(Fraction(delta, 12), Fraction(alpha, 16), *exact(error, control))
        assert exact(*following) == loop.run(2)[1]
        assert inside == in_entry_region(exact(error, control), loop.alpha, loop.disturbance)


@pytest.mark.parametrize("alpha", [Fraction("1.05"), Fraction("1.2"), Fraction("1.375")])
def test_the_map_agrees_with_following_each_start_alone(alpha):
    grid = Grid(1, 8, 7, alpha, alpha)
    reach = reach_map(grid)
    for column, delta in enumerate(grid.deltas):
        cycles = [find_cycle(Loop(delta, alpha, *start)) for start in product(grid.starts, repeat=2)]
        others = [cycle.amplitude for cycle in cycles if cycle.evidence == "repetition"]
        longest = max((cycle.transient_steps for cycle in cycles if cycle.evidence == "theorem"), default=0)
        assert reach.captured[0, column] == len(others)
        assert reach.amplitude[0, column] == max(others, default=0)
        assert reach.longest_transient[0, column] == longest


def test_attraction_is_global_exactly_from_five_quarters_up(quick_map):
    assert quick_map.attractive_alphas() == [alpha for alpha in quick_map.grid.alphas if alpha >= 1.25]


def test_the_second_set_fills_the_area_under_its_formula(quick_map):
    grid = quick_map.grid
    expected = [[bool(d) and alpha < second_set_alpha(d) for d in grid.deltas[1:-1]] for alpha in grid.alphas]
    assert quick_map.amplitude[:, 1:-1].tolist() == expected


def test_amplitude_two_lies_at_one_half_and_takes_only_some_starts(quick_map):
    assert set(np.nonzero(quick_map.amplitude == 2)[1]) == {0, quick_map.grid.delta_count - 1}
    assert 0 < quick_map.captured_share[-1, 0] < 1


def test_starts_on_ties_show_the_cycle_at_zero_without_condemning_alpha():
    alpha = Fraction(11, 8)
    reach = reach_map(Grid(1, 5, 41, alpha, alpha))
    assert reach.amplitude.tolist() == [[2, 0, 2, 0, 2]]
    assert reach.attractive_alphas() == [alpha]


def test_a_slow_transient_is_told_from_a_cycle():
    found = fates(Fraction(11, 8), [HALF - Fraction(1, 2000), HALF], Grid(start_count=14).starts)
    assert found.amplitude.tolist() == [0, 2]
    assert found.longest_transient[0] > 1500


def test_a_cycle_of_long_period_is_told_from_a_transient():
    found = fates(Fraction("1.1"), [Fraction(401, 1000)], Grid(start_count=6).starts)
    assert found.amplitude.tolist() == [1]


def test_two_processes_give_the_same_map_and_report_progress(monkeypatch):
    grid, shares = Grid(3, 9, 6, first_alpha=Fraction("1.1")), []
    alone = reach_map(grid)
    monkeypatch.setattr("qsyncd.analysis.reach.TASK_TRAJECTORIES", 72)
    shared = reach_map(grid, jobs=2, progress=shares.append)
    assert np.array_equal(shared.captured, alone.captured)
    assert np.array_equal(shared.longest_transient, alone.longest_transient)
    assert len(shares) == 9
    assert shares == sorted(set(shares))
    assert shares[-1] == pytest.approx(1)


def test_the_papers_grid():
    grid = GRIDS["paper"]
    assert grid.trajectories == 500 * 1000**3
    assert (grid.alphas[0], grid.alphas[-1]) == (Fraction("1.001"), Fraction("1.499"))
    assert (grid.deltas[0], grid.deltas[-1], grid.starts[0], grid.starts[-1]) == (-HALF, HALF, -10, 10)


def test_a_grid_that_would_overflow_is_refused():
    with pytest.raises(ConfigError, match="too fine"):
        reach_map(Grid(2, 3, 2, first_alpha=Fraction("1.3000000000000001")))
