"""A Gaussian belief about the reference and the path, updated by moment matching.

The state is the phase p (the reference's lead over the raw clock, as the midpoint of the two
directions' floors shows it), its rate r, the rate's drift a, and the floor f of the one-way delay.
An outbound leg reads p + f + a delay, and an inbound leg p - f - a delay. The delay is far from
Gaussian, so the update keeps the exact posterior's mean and covariance (assumed-density filtering).
The covariance is spelled out term by term, because this is the daemon's inner loop.
"""

from typing import NamedTuple

from qsyncd.estimate.law import Law

_CONDITION = 1e-12
"""No update may shrink a variance by more than this, or rounding would make it negative."""


class Wander(NamedTuple):
    """A model of the oscillator: the variance that its rate and its drift gain in a second."""

    rate: float
    drift: float = 0.0


class Belief(NamedTuple):
    """The mean and the upper triangle of the covariance, in seconds and their derivatives."""

    p: float
    r: float
    a: float
    f: float
    pp: float
    pr: float
    pa: float
    pf: float
    rr: float
    ra: float
    rf: float
    aa: float
    af: float
    ff: float


_new = tuple.__new__


def advanced(belief: Belief, t: float, wander: Wander, restless_s2: float) -> Belief:
    """The belief `t` seconds later, with the floor's variance grown by `restless_s2`."""
    p, r, a, f, pp, pr, pa, pf, rr, ra, rf, aa, af, ff = belief
    ff += restless_s2
    gained, bent = wander.rate * t, wander.drift * t
    if not bent:
        pp += t * (2 * pr + t * (rr + gained / 3))
        pr += t * (rr + gained / 2)
        terms = (p + t * r, r, 0.0, f, pp, pr, 0.0, pf + t * rf, rr + gained, 0.0, rf, 0.0, 0.0, ff)
        return _new(Belief, terms)
    half = t * t / 2
    pp += t * (2 * pr + t * (rr + pa + gained / 3 + t * (ra + t * (aa / 4 + bent / 20))))
    pr += t * (rr + pa + gained / 2 + t * (1.5 * ra + t * (aa / 2 + bent / 8)))
    pa += t * ra + half * (aa + bent / 3)
    pf += t * rf + half * af
    rr += gained + t * (2 * ra + t * (aa + bent / 3))
    ra += t * (aa + bent / 2)
    terms = (p + t * r + half * a, r + t * a, a, f, pp, pr, pa, pf, rr, ra, rf + t * af, aa + bent, af, ff)
    return _new(Belief, terms)


def excess(belief: Belief, offset_s: float, direction: int, lag_s: float) -> tuple[float, float]:
    """How far beyond the floor a leg from `lag_s` ago was delayed, and the variance of that."""
    p, r, _, f, pp, pr, _, pf, rr, _, rf, _, _, ff = belief
    sign = direction or 1
    variance = pp + ff + lag_s * (lag_s * rr - 2 * pr) + 2 * sign * (pf - lag_s * rf)
    return sign * (offset_s - p + lag_s * r) - f, abs(variance)


def updated(belief: Belief, offset_s: float, direction: int, lag_s: float, law: Law) -> tuple[Belief, float]:
    """The belief after a leg from `lag_s` ago, and the density that it had given that leg."""
    p, r, a, f, pp, pr, pa, pf, rr, ra, rf, aa, af, ff = belief
    sign = direction or 1.0
    kp = pp - lag_s * pr + sign * pf
    kr = pr - lag_s * rr + sign * rf
    ka = pa - lag_s * ra + sign * af
    kf = pf - lag_s * rf + sign * ff
    variance = abs(kp - lag_s * kr + sign * kf) + _CONDITION * (pp + ff)
    density, slope, curvature = law.score(sign * (offset_s - p + lag_s * r) - f, variance)
    step = -sign * slope
    # A leg that may or may not be a stray widens the belief, but by no more than double.
    change = curvature - slope * slope
    if not -1.0 < change * variance < 1.0:
        change = (1.0 if change > 0 else -1.0) / variance
    cp, cr, ca = change * kp, change * kr, change * ka
    terms = (
        p + step * kp, r + step * kr, a + step * ka, f + step * kf,
        pp + cp * kp, pr + cp * kr, pa + cp * ka, pf + cp * kf,
        rr + cr * kr, ra + cr * ka, rf + cr * kf,
        aa + ca * ka, af + ca * kf,
        ff + change * kf * kf,
    )  # fmt: skip
    return _new(Belief, terms), density


def with_moved_floor(belief: Belief, direction: int, rise_s: float, doubt_s: float) -> Belief:
    """The belief if one direction's floor has just risen by `rise_s`, give or take `doubt_s`."""
    if not direction:
        return belief._replace(pp=belief.pp + doubt_s * doubt_s)
    quarter = doubt_s * doubt_s / 4
    return belief._replace(
        p=belief.p + direction * rise_s / 2,
        f=belief.f + rise_s / 2,
        pp=belief.pp + quarter,
        pf=belief.pf + direction * quarter,
        ff=belief.ff + quarter,
    )


def with_moved_rate(belief: Belief, size_s: float, since_s: float) -> Belief:
    """The belief if the rate has jumped in about the last `since_s`, and built up about `size_s`."""
    variance = size_s * size_s
    return belief._replace(
        pp=belief.pp + variance, pr=belief.pr + 0.6 * variance / since_s, rr=belief.rr + variance / since_s**2
    )
