"""From peer delay to the outbound legs that the estimator needs.

With peer delay, the correction of a Sync covers its whole path but for the last link, and nothing ever goes
to the master. The neighbour's timestamps may be on any timescale, so they give only the link's round trip.
But a Sync's time plus a round trip is what a Delay_Req would have been told, if that Sync and the response
of that round trip were equally late. So each is first cleared of what it lost against the recent best.

If the neighbour is the master itself, and its timestamps agree with that, the request is a true outbound leg.
"""

from collections import deque
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from qsyncd.measurement import Leg

_KEPT = 32
_CANDIDATES = 8
"""That all eight were late by a round trip is rare even if a typical wait is as long as the link."""
_LATEST_ROUND_TRIPS, _LEAST_LIMIT_NS = 4, 100_000
"""A leg is seldom late by so many of the longest round trips, or by the noise of software timestamps."""
_JUMP_MISFITS = 6
"""In median misfits: four standard deviations of Gaussian noise."""
_FEWEST_STEPS = 3
"""The fewest of which one may be wrong."""


class Trend:
    """The recent legs from one clock."""

    def __init__(self) -> None:
        self.legs: deque[Leg] = deque(maxlen=_KEPT)

    def rate(self) -> float | None:
        """How much faster that clock runs than the raw one, over the steps between legs that are no jumps."""
        steps = [(a, b) for a, b in pairwise(self.legs) if b.raw_ns > a.raw_ns]
        if len(steps) < _FEWEST_STEPS:
            return None
        rough = median(_lead_ns(b, a, 0.0) / (b.raw_ns - a.raw_ns) for a, b in steps)
        misfits = [(_lead_ns(b, a, rough), b.raw_ns - a.raw_ns) for a, b in steps]
        limit_ns = _JUMP_MISFITS * median(abs(misfit_ns) for misfit_ns, _ in misfits)
        # In a sum of successive steps the noise of all but the first leg and the last cancels.
        misfits_ns, spans_ns = zip(*(each for each in misfits if abs(each[0]) <= limit_ns), strict=True)
        return rough + float(sum(misfits_ns) / sum(spans_ns))

    def lateness_ns(self, rate: float, limit_ns: float) -> float | None:
        """How much longer the latest leg took than the quickest of the last few.

        Beyond the limit, the clock may have jumped back. One such leg gives None, and two are believed.
        """
        leads_ns = [_lead_ns(leg, self.legs[-1], rate) for leg in list(self.legs)[-_CANDIDATES:]]
        return None if leads_ns[-2] > limit_ns else max(lead for lead in leads_ns if lead <= limit_ns)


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
        longest_ns = max(self._round_trips_ns)
        limit_ns = max(_LATEST_ROUND_TRIPS * longest_ns, _LEAST_LIMIT_NS)
        if neighbour_rate is not None:
            # If the neighbour's clock wanders, its lateness is wrong. The shortest trip limits the harm.
            cleared_ns = trip_ns - (self._responses.lateness_ns(neighbour_rate, limit_ns) or 0)
            trip_ns = max(cleared_ns, min(self._round_trips_ns))
        lateness_ns = self._syncs.lateness_ns(rate, limit_ns)
        inferred = Leg(raw_ns, reference_ns + round((lateness_ns or 0) + trip_ns))
        if to_utc_ns is not None and trip.request:
            direct = Leg(trip.request.raw_ns, trip.request.reference_ns + to_utc_ns)
            if abs(_lead_ns(direct, inferred, rate)) <= longest_ns:
                return direct
        return None if lateness_ns is None else inferred


def _lead_ns(leg: Leg, other: Leg, rate: float) -> float:
    """How far one leg's time is ahead of the other's, carried to the same instant."""
    return leg.reference_ns - other.reference_ns - (leg.raw_ns - other.raw_ns) * (1 + rate)
