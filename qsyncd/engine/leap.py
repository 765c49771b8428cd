"""Leap seconds: the vote, the day to arm the kernel, and the seconds around midnight.

Servers disagree for a moment about what time a leap second is. So for a short window around it no
sample is used and the engine stays on the old timescale; then all estimates move to the new one at once.
"""

from collections.abc import Sequence
from datetime import date, timedelta

from qsyncd.clock.protocol import Leap
from qsyncd.engine.tracker import Tracker
from qsyncd.leap_table import LeapTable
from qsyncd.measurement import DAY_NS, SECOND_NS

WINDOW_NS = 2 * SECOND_NS
"""The window reaches this far to each side of midnight."""

_EPOCH = date(1970, 1, 1)


def _coming_slot_ns(utc_ns: int) -> int | None:
    """In June and December, the midnight that ends the month. No leap has ever fallen elsewhere,
    and servers have often left the flag set for weeks after one."""
    try:
        day = _EPOCH + timedelta(days=utc_ns // DAY_NS)
    except OverflowError:
        return None
    if day.month not in (6, 12):
        return None
    return (utc_ns // DAY_NS + (30 if day.month == 6 else 31) - day.day + 1) * DAY_NS


class LeapKeeper:
    def __init__(self) -> None:
        self.leap = Leap.NONE
        self.midnight_ns = 0
        """When `leap` falls."""
        self.mixed_smearing = False
        self._smeared = False
        self._done_ns = 0

    def vote(self, utc_ns: int, voters: Sequence[Tracker], table: LeapTable | None) -> None:
        """Decide on the coming leap. With no voters the last decision stands, or else the table's."""
        healths = [voter.source.health for voter in voters]
        if healths:
            smearing = sum(health.smears for health in healths)
            self.mixed_smearing, self._smeared = 0 < smearing < len(healths), 2 * smearing >= len(healths)
        if self.in_window(utc_ns):
            return
        slot_ns = _coming_slot_ns(utc_ns)
        # An inserted second takes the time back into the day that had it.
        if slot_ns is None or slot_ns == self._done_ns:
            self.leap = Leap.NONE
            return
        listed = table.leap_at(slot_ns) if table else Leap.NONE
        if healths:
            votes = [Leap.NONE if h.smears else listed if h.leap is None else h.leap for h in healths]
            self.leap = next((leap for leap in set(votes) if 2 * votes.count(leap) > len(votes)), Leap.NONE)
        elif slot_ns != self.midnight_ns or not self.leap:
            self.leap = Leap.NONE if self._smeared else listed
        self.midnight_ns = slot_ns

    def today(self, utc_ns: int) -> Leap:
        """The leap that ends this day, through to the end of its window."""
        return self.leap if -DAY_NS <= utc_ns - self.midnight_ns < WINDOW_NS else Leap.NONE

    def in_window(self, utc_ns: int) -> bool:
        return bool(self.leap) and abs(utc_ns - self.midnight_ns) < WINDOW_NS

    def is_over(self, utc_ns: int) -> bool:
        return bool(self.leap) and utc_ns >= self.midnight_ns + WINDOW_NS

    def finish(self) -> int:
        """Close the window, and return what to add to every time on the old scale."""
        delta_ns = -self.leap * SECOND_NS
        self.leap, self._done_ns = Leap.NONE, self.midnight_ns
        return delta_ns

    def cancel(self) -> None:
        """The time jumped, so the pending leap may be long past."""
        self.leap = Leap.NONE
