import math
from random import Random

import pytest

from qsyncd.estimate.belief import Belief, Wander, advanced, updated
from qsyncd.estimate.fitting import fit_law
from qsyncd.estimate.law import IDLE, Law, Queue

LAWS = [
    Law(0.01, (Queue(1.0, 1.0),), 1.0),
    Law(0.25, (Queue(1.0, IDLE),), 1.0),
    Law(0.01, (Queue(1.0, -0.5),), 1.0),
    Law(0.04, (Queue(0.3, IDLE), Queue(0.6, 2.0), Queue(0.1, 0.4)), 1.0),
]
STEP = 0.01
GRID = [STEP * k for k in range(-400, 3000)]


@pytest.mark.parametrize("law", LAWS)
def test_a_law_is_a_density_with_the_derivatives_it_reports(law):
    assert sum(law.score(x, 0.02)[0] for x in GRID) * STEP == pytest.approx(1, abs=2e-3)
    for x in (-0.3, 0.01, 0.2, 1.0, 1.9):
        (low, _, _), (middle, slope, curvature), (high, _, _) = (
            law.score(x + d, 0.02) for d in (-1e-4, 0, 1e-4)
        )
        assert slope == pytest.approx((high - low) / 2e-4 / middle, rel=0.01, abs=0.01)
        assert curvature == pytest.approx((high - 2 * middle + low) / 1e-8 / middle, rel=0.01, abs=0.02)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("direction", [1, -1])
def test_an_update_has_the_moments_of_the_exact_posterior(law, direction):
    prior = Belief(0.0, 0, 0, 0.5, 0.09, *[0.0] * 9)
    offset = direction * 0.6
    weights = [math.exp(-p * p / 0.18) * law.score(direction * (offset - p) - 0.5, 0)[0] for p in GRID]
    mean, square = (sum(w * p**n for w, p in zip(weights, GRID, strict=True)) / sum(weights) for n in (1, 2))
    posterior, _ = updated(prior, offset, direction, 0.0, law)
    assert (posterior.p, posterior.pp) == pytest.approx((mean, square - mean**2), abs=2e-4)


@pytest.mark.parametrize("wander", [Wander(0.3), Wander(0.3, 0.2)])
def test_two_steps_in_time_equal_one(wander):
    belief = advanced(Belief(1, 0.5, 0.1, 2, 4, 1, 0.3, 0.2, 3, 0.4, 0.1, 2, 0.1, 1), 0.0, wander, 0.0)
    twice = advanced(advanced(belief, 2.0, wander, 0.0), 3.0, wander, 0.0)
    assert twice == pytest.approx(advanced(belief, 5.0, wander, 0.0))


@pytest.mark.parametrize(
    ("draw", "means_us", "blur_us"),
    [
        (lambda r: r.expovariate(0.01), [100], 0),
        (lambda r: r.gauss(0, 40), [0], 40),
        (lambda r: r.expovariate(0.01) + r.gauss(0, 30), [100], 30),
        (lambda r: r.expovariate(0.01 if r.random() < 0.8 else 1e-4), [100, 10_000], 0),
        (lambda r: r.expovariate(0.01) * (r.random() < 0.6), [0, 100], 0),
        (lambda r: r.uniform(0, 200), [-200, 400], 0),
    ],
)
def test_the_fit_finds_the_law_and_the_floor(draw, means_us, blur_us):
    random = Random(1)
    residuals = [((500 + draw(random) + random.gauss(0, 3)) * 1e-6, 9e-12) for _ in range(1000)]
    law, shift_s, _ = fit_law(residuals, 2.0)
    assert sorted(1e6 / decay for _, decay in law.queues) == pytest.approx(means_us, rel=0.2, abs=2)
    assert math.sqrt(law.blur_s2) * 1e6 == pytest.approx(blur_us, abs=5)
    assert shift_s == pytest.approx(500e-6, abs=6e-6)
