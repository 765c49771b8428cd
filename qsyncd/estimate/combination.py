"""One estimate from those of several sources that agree."""

import math
from collections.abc import Sequence

from qsyncd.estimate.estimate import Estimate


def combine(estimates: Sequence[Estimate], raw_ns: int) -> tuple[Estimate, list[float]]:
    """Return the combined estimate at `raw_ns`, and each source's weight in it."""
    current = [estimate.at(raw_ns) for estimate in estimates]
    if len(current) == 1:
        return current[0], [1.0]
    precisions = [1 / (e.sigma_s**2 + 1e-20) for e in current]
    total = sum(precisions)
    weights = [precision / total for precision in precisions]
    pairs = list(zip(weights, current, strict=True))
    origin_ns = current[0].reference_ns
    rate = sum(w * e.rate for w, e in pairs)
    return Estimate(
        raw_ns,
        origin_ns + round(sum(w * (e.reference_ns - origin_ns) for w, e in pairs)),
        rate,
        math.sqrt(1 / total),
        math.sqrt(sum((w * e.rate_sigma) ** 2 for w, e in pairs)),
        min(e.earliest_ns for e in current),
        max(e.latest_ns for e in current),
        max(rate - e.rate + e.earliest_drift for e in current),
        max(e.rate + e.latest_drift - rate for e in current),
        sum(w * w * e.covariance_s for w, e in pairs),
        sum(w * e.wander_per_s for w, e in pairs),
    ), weights
