"""A Kalman filter of the oscillator, for measurement noise that is not Gaussian.

The update keeps the mean and covariance of the exact posterior (assumed-density filtering, or
Masreliez's filter). The covariance is spelled out term by term, because this is the daemon's inner loop.
"""

from typing import NamedTuple


class ProcessNoise(NamedTuple):
    """The variances that the rate and the aging gain in a second."""

    rate: float
    aging: float = 0.0


class State(NamedTuple):
    """The phase p (the reference's lead over the raw clock), its rate r and the rate's aging a.

    The rest is the upper triangle of their covariance. The units are seconds and their derivatives.
    """

    p: float
    r: float
    a: float
    pp: float
    pr: float
    pa: float
    rr: float
    ra: float
    aa: float


_new = tuple.__new__


def predict(state: State, t: float, noise: ProcessNoise) -> State:
    """The state `t` seconds later."""
    p, r, a, pp, pr, pa, rr, ra, aa = state
    walked, aged = noise[0] * t, noise[1] * t
    if not aged:
        pp += t * (2 * pr + t * (rr + walked / 3))
        return _new(State, (p + t * r, r, 0.0, pp, pr + t * (rr + walked / 2), 0.0, rr + walked, 0.0, 0.0))
    half = t * t / 2
    pp += t * (2 * pr + t * (rr + pa + walked / 3 + t * (ra + t * (aa / 4 + aged / 20))))
    pr += t * (rr + pa + walked / 2 + t * (1.5 * ra + t * (aa / 2 + aged / 8)))
    pa += t * ra + half * (aa + aged / 3)
    rr += walked + t * (2 * ra + t * (aa + aged / 3))
    ra += t * (aa + aged / 2)
    return _new(State, (p + t * r + half * a, r + t * a, a, pp, pr, pa, rr, ra, aa + aged))


def predict_excursion(state: State, t: float, noise: ProcessNoise, kept: float, size_s2: float) -> State:
    """The same if a is an excursion: a part of the phase, of this variance, of which this share is kept."""
    p, r, a, pp, pr, pa, rr, ra, aa = state
    walked, lost, drawn = noise[0] * t, 1 - kept, (1 - kept * kept) * size_s2
    pp += t * (2 * pr + t * (rr + walked / 3)) - lost * (2 * (pa + t * ra) - lost * aa) + drawn
    pr += t * (rr + walked / 2) - lost * ra
    pa = kept * (pa + t * ra - lost * aa) + drawn
    aa = kept * kept * aa + drawn
    return _new(State, (p + t * r - lost * a, r, kept * a, pp, pr, pa, rr + walked, kept * ra, aa))


def without_excursion(state: State) -> State:
    p, r, a, pp, pr, pa, rr, ra, aa = state
    return _new(State, (p - a, r, 0.0, pp - 2 * pa + aa, pr - ra, 0.0, rr, 0.0, 0.0))


def phase(state: State, lag_s: float) -> tuple[float, float]:
    """The phase `lag_s` ago, and its variance."""
    p, r, _, pp, pr, _, rr, _, _ = state
    return p - lag_s * r, abs(pp - lag_s * (2 * pr - lag_s * rr)) or pp


def update(state: State, lag_s: float, gradient: float, curvature: float) -> State:
    """The state after an observation of the phase `lag_s` ago.

    It is given by the first two derivatives of its log-likelihood with respect to the predicted phase.
    """
    p, r, a, pp, pr, pa, rr, ra, aa = state
    kp, kr = (pp - lag_s * pr, pr - lag_s * rr) if lag_s else (pp, pr)
    cp, cr = curvature * kp, curvature * kr
    p, r, pp, pr, rr = p + gradient * kp, r + gradient * kr, pp + cp * kp, pr + cp * kr, rr + cr * kr
    if aa:
        ka = pa - lag_s * ra
        a, pa, ra, aa = a + gradient * ka, pa + cp * ka, ra + cr * ka, aa + curvature * ka * ka
    return _new(State, (p, r, a, pp, pr, pa, rr, ra, aa))
