"""From peer delay to the outbound legs that the estimator needs.

With peer delay, the correction of a Sync covers its whole path but for the last link, and nothing ever goes
to the master. The neighbour's timestamps may be on any timescale, so they give only the link's round trip.
A Sync that took no longer than that round trip caps the master's time, just as a Delay_Req would. So each
round trip is added to the latest Sync, with as much as the recent ones show that Sync to have been late.
"""

from collections import deque
from statistics import median

from qsyncd.measurement import Leg

_TREND_LEGS = 32
_CANDIDATES, _FEWEST_CANDIDATES = 8, 4
"""That all eight were late by a round trip is rare even if a typical wait is as long as the link."""


class Trend:
    """The recent legs from one clock."""

    def __init__(self) -> None:
        self.legs: deque[Leg] = deque(maxlen=_TREND_LEGS)

    def add(self, leg: Leg) -> None:
        self.legs.append(leg)

    def rate(self) -> float | None:
        """How much faster that clock runs than the raw one. A jump spoils only a third of these slopes."""
        legs = list(self.legs)
        slopes = [
            (b.reference_ns - a.reference_ns) / (b.raw_ns - a.raw_ns) - 1
            for a, b in zip(legs, legs[max(1, len(legs) // 4) :], strict=False)
            if b.raw_ns > a.raw_ns
        ]
        return median(slopes) if len(slopes) >= _FEWEST_CANDIDATES - 1 else None


def outbound_leg(
    syncs: Trend, elapsed_ns: int, turnaround_ns: int, neighbour_rate: float | None
) -> Leg | None:
    """None until there have been Syncs enough. A neighbour of unknown rate is taken to have the master's."""
    if (rate := syncs.rate()) is None:
        return None
    recent = list(syncs.legs)[-_CANDIDATES:]
    raw_ns, reference_ns = recent[-1]
    lateness_ns = max(leg.reference_ns - reference_ns - (leg.raw_ns - raw_ns) * (1 + rate) for leg in recent)
    round_trip_ns = elapsed_ns * (1 + (rate if neighbour_rate is None else neighbour_rate)) - turnaround_ns
    return Leg(raw_ns, reference_ns + round(lateness_ns + round_trip_ns))
