"""From peer delay to the outbound legs that the estimator needs.

With peer delay, the correction of a Sync covers its whole path but for the last link, and nothing ever goes
to the master. The neighbour's timestamps may be on any timescale, so they give only the link's round trip.
But a Sync's time plus a round trip is what a Delay_Req would have been told, if that Sync and the response
of that round trip were equally late. So each is first cleared of what it lost against the recent best.

If the neighbour is the master itself, and its timestamps agree with that, the request is a true outbound leg.
"""

from collections import deque
from statistics import median
from typing import NamedTuple

from qsyncd.measurement import Leg

_KEPT = 32
_CANDIDATES = 8
"""That all eight were late by a round trip is rare even if a typical wait is as long as the link."""
_FEWEST_SLOPES = 3
"""The fewest of which one may be wrong."""


class Trend:
    """The recent legs from one clock."""

    def __init__(self) -> None:
        self.legs: deque[Leg] = deque(maxlen=_KEPT)

    def rate(self) -> float | None:
        """How much faster that clock runs than the raw one. A jump spoils only a third of these slopes."""
        legs = list(self.legs)
        slopes = [
            (b.reference_ns - a.reference_ns) / (b.raw_ns - a.raw_ns) - 1
            for a, b in zip(legs, legs[max(1, len(legs) // 4) :], strict=False)
            if b.raw_ns > a.raw_ns
        ]
        return median(slopes) if len(slopes) >= _FEWEST_SLOPES else None

    def lateness_ns(self, rate: float) -> float:
        """How much longer the latest leg took than the quickest of the last few."""
        return max(_lead_ns(leg, self.legs[-1], rate) for leg in list(self.legs)[-_CANDIDATES:])


class RoundTrip(NamedTuple):
    """One peer delay exchange."""

    neighbour: bytes
    elapsed_ns: int
    """From the request to the response, on the raw clock."""
    turnaround_ns: int
    """How much of that the neighbour took, on its own clock."""
    request: Leg | None
    response: Leg | None
    """Each is None unless the neighbour's timestamps tell it."""


class Link:
    """The link to the neighbour, and the Syncs that have come over it."""

    def __init__(self) -> None:
        self._syncs, self._responses = Trend(), Trend()
        self._round_trips_ns: deque[float] = deque(maxlen=_KEPT)
        self._neighbour = b""
        self._has_news = False

    def add_sync(self, leg: Leg) -> None:
        self._syncs.legs.append(leg)
        self._has_news = True

    def forget_syncs(self) -> None:
        self._syncs.legs.clear()

    def outbound(self, trip: RoundTrip, to_utc_ns: int | None) -> Leg | None:
        """None until there have been Syncs enough, and if there is none since the last round trip.

        `to_utc_ns` is what to add to the neighbour's timestamps, if they should be the master's own.
        """
        if trip.neighbour != self._neighbour or not trip.response:
            self._neighbour, self._responses = trip.neighbour, Trend()
        if trip.response:
            self._responses.legs.append(trip.response)
        had_news, self._has_news = self._has_news, False
        if not had_news or (rate := self._syncs.rate()) is None:
            return None
        raw_ns, reference_ns = self._syncs.legs[-1]
        neighbour_rate = self._responses.rate()
        trip_ns = (
            trip.elapsed_ns * (1 + (rate if neighbour_rate is None else neighbour_rate)) - trip.turnaround_ns
        )
        self._round_trips_ns.append(trip_ns)
        if neighbour_rate is not None:
            # If the neighbour's clock jumps or wanders, its lateness is wrong. This limits the harm.
            trip_ns = max(trip_ns - self._responses.lateness_ns(neighbour_rate), min(self._round_trips_ns))
        inferred = Leg(raw_ns, reference_ns + round(self._syncs.lateness_ns(rate) + trip_ns))
        if to_utc_ns is None or trip.request is None:
            return inferred
        direct = Leg(trip.request.raw_ns, trip.request.reference_ns + to_utc_ns)
        gap_ns = _lead_ns(direct, inferred, rate)
        return direct if abs(gap_ns) <= max(self._round_trips_ns) else inferred


def _lead_ns(leg: Leg, other: Leg, rate: float) -> float:
    """How far one leg's time is ahead of the other's, carried to the same instant."""
    return leg.reference_ns - other.reference_ns - (leg.raw_ns - other.raw_ns) * (1 + rate)
