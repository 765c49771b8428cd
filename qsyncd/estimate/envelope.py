"""Bounds on the reference's time that rest on causality alone.

A message arrives after it was sent. So each outbound leg caps the reference's lead over the raw
clock, and each inbound leg puts a floor under it, whatever the path. Two such limits some time apart
bound the mean rate between them, and the rate is assumed to stay within `tolerance` of that mean.
No saved rate enters, and no statistic but an allowance for the noise of the timestamps.
"""

import math
from typing import NamedTuple

from qsyncd.estimate.observation import INBOUND, OUTBOUND, Observation
from qsyncd.measurement import SECOND_NS

_MAX_OSCILLATOR_ERROR = 0.12
"""No oscillator that the kernel can correct is further off than this."""
_LONGEST_BASELINE_S = 4 * 3600.0
"""The mean rate is taken over one to two of these, as over more it would lag the temperature of the day."""


class _Limit(NamedTuple):
    raw_ns: int
    offset_s: float


class _Side:
    """One of the two bounds, with signs such that it is an upper one."""

    def __init__(self) -> None:
        self.limit = _Limit(0, math.inf)
        self.rate = _MAX_OSCILLATOR_ERROR
        self.anchors: list[_Limit] = []


class Envelope:
    """The interval that holds the reference's lead, and the rates at which its ends move."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._sides = {OUTBOUND: _Side(), INBOUND: _Side()}

    def _reach(self, sign: int, limit: _Limit, raw_ns: int) -> float:
        elapsed_s = (raw_ns - limit.raw_ns) / SECOND_NS
        rate = self._sides[sign].rate if elapsed_s >= 0 else -self._sides[-sign].rate
        return limit.offset_s + rate * elapsed_s

    def interval_s(self, raw_ns: int) -> tuple[float, float]:
        """The least and the greatest lead possible at an instant."""
        low, high = (self._reach(sign, self._sides[sign].limit, raw_ns) for sign in (INBOUND, OUTBOUND))
        return -low, high

    def rates(self) -> tuple[float, float]:
        """The least and the greatest rate possible from now on."""
        return -self._sides[INBOUND].rate, self._sides[OUTBOUND].rate

    def admits(self, leg: Observation, slack_s: float, late_s: float = 0.0) -> bool:
        """Whether the leg, with stamps wrong by its precision and `slack_s`, arrived after it was sent.

        A reference clock's may also have been timestamped `late_s` late.
        """
        slack_s += leg.precision_s + leg.local_error_s
        low_s, high_s = self.interval_s(leg.raw_ns)
        too_low = leg.direction != INBOUND and leg.offset_s + slack_s + late_s < low_s
        too_high = leg.direction != OUTBOUND and leg.offset_s - slack_s > high_s
        return not (too_low or too_high)

    def narrow(self, leg: Observation, slack_s: float, late_s: float = 0.0) -> None:
        """Take a leg that `admits` has passed."""
        slack_s += leg.precision_s + leg.local_error_s
        for sign in (leg.direction,) if leg.direction else (OUTBOUND, INBOUND):
            side = self._sides[sign]
            known_s = self._reach(sign, side.limit, leg.raw_ns)
            offset_s = leg.offset_s + late_s if sign == OUTBOUND else -leg.offset_s
            side.limit = _Limit(leg.raw_ns, min(offset_s + slack_s, known_s))
            self._bound_rate(side, self._sides[-sign].anchors)
            self._keep_anchor(side, leg.raw_ns)

    def _bound_rate(self, side: _Side, opposite: list[_Limit]) -> None:
        raw_ns, offset_s = side.limit
        means = [
            (offset_s + a.offset_s) * SECOND_NS / (raw_ns - a.raw_ns) for a in opposite if a.raw_ns < raw_ns
        ]
        if means:
            side.rate = min(min(means) + self._tolerance, _MAX_OSCILLATOR_ERROR)

    def _keep_anchor(self, side: _Side, raw_ns: int) -> None:
        """Keep two old limits, no older than it takes to bound the rate well within the tolerance."""
        if len(side.anchors) < 2:
            side.anchors.append(side.limit)
            return
        low_s, high_s = self.interval_s(raw_ns)
        age_s = (raw_ns - side.anchors[1].raw_ns) / SECOND_NS
        if age_s > _LONGEST_BASELINE_S or age_s * self._tolerance > 16 * (high_s - low_s):
            side.anchors = [side.anchors[1], side.limit]
