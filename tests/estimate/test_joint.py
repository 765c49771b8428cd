"""The ensemble's algebra, which is spelled out for speed, against the textbook's matrices."""

import numpy as np
import pytest

from qsyncd.estimate.joint import JointState
from qsyncd.estimate.kalman import ProcessNoise, State, predict_excursion
from qsyncd.estimate.wander import Wander

SIZE, FIRST = 9, 6


def random_state(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(SIZE, SIZE))
    mean, covariance = random.normal(size=SIZE), root @ root.T
    return JointState(mean.tolist(), covariance.tolist()), mean, covariance


def wander_of(sigma_s, rate_sigma):
    wander = Wander()
    wander.sigma_s, wander.rate_sigma = sigma_s, rate_sigma
    return wander


def matrices(transition):
    ww, wv, vw, vv, noise_ww, noise_wv, noise_vv = transition
    return np.array([[ww, wv], [vw, vv]]), np.array([[noise_ww, noise_wv], [noise_wv, noise_vv]])


def assert_same(state, mean, covariance):
    np.testing.assert_allclose(state.mean, mean, atol=1e-9)
    np.testing.assert_allclose(state.covariance, covariance, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("aging", [0.0, 0.3])
def test_a_prediction_is_the_kalman_filters(seed, aging):
    state, mean, covariance = random_state(seed)
    t, walk, kept, transition = 1.5 + seed, 0.7, 0.6, wander_of(2.0, 0.5).transition(3.0)
    carry, noise = np.eye(SIZE), np.zeros((SIZE, SIZE))
    carry[:3, :3] = (
        [[1, t, t * t / 2], [0, 1, t], [0, 0, 1]] if aging else [[1, t, kept - 1], [0, 1, 0], [0, 0, kept]]
    )
    noise[:3, :3] = aging * np.array(
        [[t**5 / 20, t**4 / 8, t**3 / 6], [t**4 / 8, t**3 / 3, t**2 / 2], [t**3 / 6, t**2 / 2, t]]
    )
    noise[:2, :2] += walk * np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
    carry[7:, 7:], noise[7:, 7:] = matrices(transition)
    state.predict(t, ProcessNoise(walk, aging), FIRST, transition, kept)
    assert_same(state, carry @ mean, carry @ covariance @ carry.T + noise)


@pytest.mark.parametrize("seed", range(4))
def test_an_update_is_the_kalman_filters(seed):
    state, mean, covariance = random_state(seed)
    seen = np.zeros(SIZE)
    seen[[0, FIRST, FIRST + 1]] = 1
    gain = covariance @ seen / (seen @ covariance @ seen + 0.5)
    time_s, variance_s2, column = state.time(FIRST)
    state.update(column, (3.0 - time_s) / (variance_s2 + 0.5), -1 / (variance_s2 + 0.5))
    assert_same(state, mean + gain * (3.0 - seen @ mean), covariance - np.outer(gain, seen @ covariance))


@pytest.mark.parametrize("seed", range(4))
def test_both_filters_carry_an_excursion_alike(seed):
    state, mean, covariance = random_state(seed)
    own = predict_excursion(
        State(*mean[:3], *covariance[np.triu_indices(3)]), 2.0, ProcessNoise(0.7), 0.6, 5.0
    )
    state.predict(2.0, ProcessNoise(0.7), FIRST, wander_of(1.0, 1.0).transition(1.0), 0.6)
    state.excite((1 - 0.6**2) * 5.0)
    assert own == pytest.approx([*state.mean[:3], *np.array(state.covariance)[np.triu_indices(3)]])


@pytest.mark.parametrize("elapsed_s", [1e-6, 1.0, 19.0, 21.0, 1024.0, 1e7])
def test_a_wander_keeps_its_size_over_any_time(elapsed_s):
    carry, noise = matrices(wander_of(1e-3, 2.5e-7).transition(elapsed_s))
    size, scale = np.diag([1e-3, 2.5e-7]) ** 2, np.diag([1e3, 4e6])
    np.testing.assert_allclose(scale @ (carry @ size @ carry.T + noise) @ scale, np.eye(2), atol=1e-8)
    assert np.linalg.det(scale @ noise @ scale) > 0


def test_a_larger_wander_leaves_the_sources_time_as_well_known():
    state, _, _ = random_state(1)
    before, bias_s2 = state.time(FIRST)[:2], state.covariance[FIRST][FIRST]
    state.change_prior(FIRST + 1, 1.0, 9.0)
    assert state.time(FIRST)[:2] == pytest.approx(before)
    assert state.covariance[FIRST][FIRST] == pytest.approx(bias_s2 + 8)


def test_a_source_joins_where_it_is_and_leaves_no_trace():
    state, mean, covariance = random_state(2)
    state.append(7.0, 0.25, 4.0, 1.0)
    assert state.time(SIZE)[:2] == pytest.approx((7.0, 0.25))
    state.remove(SIZE)
    assert_same(state, mean, covariance)
