"""Finding the majority among sources, by their intervals of possible time.

An honest source's interval contains true time. So if more than half of the sources are honest, true
time is among the instants that more than half of the intervals contain (Marzullo's argument). The span
of those instants is the error bound; the sources that share the most popular one are the winners.
"""

from collections.abc import Sequence
from typing import NamedTuple

from qsyncd.estimate.estimate import Estimate


class Majority(NamedTuple):
    earliest_ns: int
    latest_ns: int
    core: tuple[int, int]
    """The stretch that most intervals contain."""

    def admits(self, estimate: Estimate) -> bool:
        return estimate.earliest_ns <= self.core[1] and estimate.latest_ns >= self.core[0]

    def confine(self, combined: Estimate, voters: Sequence[Estimate]) -> Estimate:
        """Give `combined` the majority's bounds, which widen as fast as those of any voter within them."""
        near = [v for v in voters if v.earliest_ns <= self.latest_ns and v.latest_ns >= self.earliest_ns]
        return combined._replace(
            reference_ns=max(self.earliest_ns, min(self.latest_ns, combined.reference_ns)),
            earliest_ns=self.earliest_ns,
            latest_ns=self.latest_ns,
            earliest_drift=max(combined.rate - v.rate + v.earliest_drift for v in near),
            latest_drift=max(v.rate + v.latest_drift - combined.rate for v in near),
        )


def find_majority(voters: Sequence[Estimate], believed_ns: int) -> Majority | None:
    """Vote among estimates of one instant. A tie goes to the stretch nearest `believed_ns`."""
    needed = len(voters) // 2 + 1
    edges = sorted([(v.earliest_ns, -1) for v in voters] + [(v.latest_ns, 1) for v in voters])
    stretches = []
    depth = previous_ns = 0
    for instant_ns, closing in edges:
        if depth >= needed:
            stretches.append((depth, previous_ns, instant_ns))
        depth -= closing
        previous_ns = instant_ns
    if not stretches:
        return None
    _, low_ns, high_ns = min(stretches, key=lambda s: (-s[0], max(s[1] - believed_ns, believed_ns - s[2])))
    return Majority(stretches[0][1], stretches[-1][2], (low_ns, high_ns))
