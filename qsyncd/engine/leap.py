"""Leap seconds: the vote, the day to arm the kernel, and the seconds around midnight.

Servers disagree for a moment about what time a leap second is. So for a short window around it no
sample is used and the engine stays on the old timescale; then all estimates move to the new one at once.
"""

import logging
from collections.abc import Collection, Sequence
from datetime import date, timedelta

from qsyncd.clock.protocol import Leap, Reading
from qsyncd.engine.actions import Action, Notice
from qsyncd.engine.association import Association
from qsyncd.engine.interference import InterferenceDetector
from qsyncd.engine.undo import cancels
from qsyncd.estimate.estimate import Estimate
from qsyncd.leap_table import LeapTable
from qsyncd.measurement import DAY_NS, SECOND_NS
from qsyncd.sources.base import NEVER, Context

WINDOW_NS = 2 * SECOND_NS
"""The window reaches this far to each side of midnight."""

_REARM_NS = 2 * SECOND_NS
"""A step cancels the kernel's leap, and the flag must stay clear over a whole second to arm it again."""
_HOUR_NS = 3600 * SECOND_NS
"""Three of the longest default polls: by then every source has caught up with a leap, and been heard."""
_PLAUSIBLE_TAI_OFFSETS_S = range(10, 256)
"""TAI - UTC began at 10 s in 1972, and GPS broadcasts it in eight bits."""
_EPOCH = date(1970, 1, 1)
_VERBS = {Leap.INSERT: "inserted", Leap.DELETE: "deleted"}


def coming_slot_ns(utc_ns: int) -> int | None:
    """In June and December, the midnight that ends the month. No leap has ever fallen elsewhere,
    and servers have often left the flag set for weeks after one."""
    try:
        day = _EPOCH + timedelta(days=utc_ns // DAY_NS)
    except OverflowError:
        return None
    if day.month not in (6, 12):
        return None
    return (utc_ns // DAY_NS + (30 if day.month == 6 else 31) - day.day + 1) * DAY_NS


def may_be_leap(jump_ns: int, began_ns: int, utc_ns: int, table: LeapTable | None) -> bool:
    """Whether a jump could be a leap second of the last hour. Both times are on the scale from before it."""
    slot_ns = coming_slot_ns(utc_ns - _HOUR_NS)
    if slot_ns is None or not cancels(-abs(jump_ns), SECOND_NS):
        return False
    # An inserted second shows from midnight on, and a deleted one from 23:59:59.
    if began_ns < slot_ns - (SECOND_NS if jump_ns > 0 else 0):
        return False
    return table is None or table.tai_offset_s(slot_ns) is None or bool(table.leap_at(slot_ns))


class LeapSecondHandler:
    def __init__(self, context: Context, interference: InterferenceDetector, outbox: list[Action]) -> None:
        self.leap = Leap.NONE
        self.mixed_smearing = False
        self.blackout = (0, 0)
        """The span of raw time whose samples are not to be used."""
        self._context, self._interference, self._outbox = context, interference, outbox
        self.midnight_ns = 0
        self._smeared = False
        self._announced_tai_s: int | None = None
        # Each of these is the midnight of the latest leap that it is true of.
        self._done_ns = self._denied_ns = self._told_ns = 0

    def review_smearing(self, associations: Collection[Association]) -> None:
        """Even a falseticker counts, as smearing is what makes it one."""
        smears = {a.source.health.smears for a in associations if a.estimate and not a.settings.monitor_only}
        if len(smears) > 1 and not self.mixed_smearing:
            self._log(logging.WARNING, "some sources smear leap seconds and some do not; use only one kind")
        self.mixed_smearing = len(smears) > 1

    def vote(self, estimate: Estimate, voters: Sequence[Association]) -> None:
        """Decide on the coming leap. With no voters the last decision stands, or else the table's."""
        utc_ns = estimate.reference_ns
        if voters:
            self._smeared = 2 * sum(voter.source.health.smears for voter in voters) >= len(voters)
            self._note_tai_offset(utc_ns, voters)
        if self.has_begun(utc_ns):
            return
        slot_ns = coming_slot_ns(utc_ns)
        # An inserted second takes the time back into the day that had it.
        if slot_ns is None or slot_ns == self._done_ns:
            self.leap = Leap.NONE
            return
        table = self._context.leap_table
        listed = table.leap_at(slot_ns) if table else Leap.NONE
        if voters:
            self.leap = self._count(estimate, voters, slot_ns, listed)
        elif slot_ns != self.midnight_ns or not self.leap:
            self.leap = Leap.NONE if self._smeared or self._denied_ns == slot_ns else listed
        self.midnight_ns = slot_ns
        self.track(estimate)

    def _note_tai_offset(self, utc_ns: int, voters: Sequence[Association]) -> None:
        # Masters change their offset some time before or after a leap, so around one it is counted here.
        near_leap = abs(utc_ns - (self.midnight_ns if self.leap else self._done_ns)) < _HOUR_NS
        if near_leap and self._announced_tai_s is not None:
            return
        offsets_s = [s for voter in voters if (s := voter.source.health.tai_offset_s) is not None]
        for offset_s in offsets_s:
            if offset_s in _PLAUSIBLE_TAI_OFFSETS_S and 2 * offsets_s.count(offset_s) > len(offsets_s):
                self._announced_tai_s = offset_s

    def _count(self, estimate: Estimate, voters: Sequence[Association], slot_ns: int, listed: Leap) -> Leap:
        left_ns = slot_ns - estimate.reference_ns
        votes, denials = [], 0
        for voter in voters:
            health = voter.source.health
            # Many servers announce only on the day, so an older sample says nothing either way.
            early = left_ns + estimate.raw_ns - voter.sampled_ns > DAY_NS
            denials += health.leap is Leap.NONE and not early
            silent = health.leap is None or (not health.leap and early and left_ns < DAY_NS // 2)
            votes.append(Leap.NONE if health.smears else listed if silent else health.leap or Leap.NONE)
        # Servers that smear and do not say so look like this, and the table must not add to their leap.
        self._denied_ns = slot_ns if 2 * denials >= len(voters) else 0
        return next((leap for leap in Leap if 2 * votes.count(leap) > len(votes)), Leap.NONE)

    def track(self, estimate: Estimate) -> None:
        """Place the window in raw time, and tell of a leap when its day has come."""
        if not self.leap:
            return
        to_go_ns = round((self.midnight_ns - estimate.reference_ns) / (1 + estimate.rate))
        # A source may be late to apply the leap, so the blackout outlasts the window.
        self.blackout = (estimate.raw_ns + to_go_ns - WINDOW_NS, estimate.raw_ns + to_go_ns + 2 * WINDOW_NS)
        if self.today(estimate.reference_ns) and self._told_ns != self.midnight_ns:
            self._told_ns = self.midnight_ns
            self._log(logging.INFO, f"a leap second will be {_VERBS[self.leap]} at midnight UTC")

    def next_moment_ns(self, raw_ns: int) -> int:
        """When a control period is next needed, to arm the kernel or to open or close the window."""
        if not self.leap:
            return NEVER
        moments = (self._armable_at_ns(), self.blackout[0], self.blackout[1] - WINDOW_NS + 1_000_000)
        # Past the last, the estimate has moved since the window was placed.
        return min((moment for moment in moments if moment > raw_ns), default=raw_ns + SECOND_NS // 10)

    def today(self, utc_ns: int) -> Leap:
        """The leap that ends this day, through to the end of its window."""
        return self.leap if -DAY_NS <= utc_ns - self.midnight_ns < WINDOW_NS else Leap.NONE

    def kernel_flag(self, now: Reading, estimate: Estimate) -> Leap:
        """The kernel leaps at its own next midnight, so its day must be the right one too."""
        armable = self.leap and now.raw_ns >= self._armable_at_ns() and self.today(now.clock_ns)
        return self.today(estimate.reference_ns) if armable else Leap.NONE

    def tai_offset_s(self, estimate: Estimate) -> int | None:
        """By the table, or else by the sources. None in the window, where the kernel moves it itself."""
        if self.in_window(estimate.reference_ns):
            return None
        table = self._context.leap_table
        return (table and table.tai_offset_s(estimate.reference_ns)) or self._announced_tai_s

    def unfolded(self, now: Reading) -> Reading:
        """The reading on the estimates' timescale, which lags the kernel's in the window."""
        if self.leap:
            leap_ns = self.leap * SECOND_NS
            near = now.clock_ns + leap_ns > self.midnight_ns - WINDOW_NS
            if near and abs(self._interference.deviation_ns(now) + leap_ns) < SECOND_NS / 4:
                return now._replace(clock_ns=now.clock_ns + leap_ns)
        return now

    def in_window(self, utc_ns: int) -> bool:
        return bool(self.leap) and abs(utc_ns - self.midnight_ns) < WINDOW_NS

    def has_begun(self, utc_ns: int) -> bool:
        """The window has opened, and has not been closed yet."""
        return bool(self.leap) and utc_ns > self.midnight_ns - WINDOW_NS

    def is_over(self, utc_ns: int) -> bool:
        return bool(self.leap) and utc_ns >= self.midnight_ns + WINDOW_NS

    def finish(self, *, by_kernel: bool) -> int:
        """Close the window, and return what to add to every time on the old scale."""
        way = "" if by_kernel else "; slewing it out"
        self._log(logging.INFO, f"a leap second was {_VERBS[self.leap]}{way}")
        delta_ns = -self.leap * SECOND_NS
        self._announced_tai_s = self._announced_tai_s and self._announced_tai_s + self.leap
        self.leap, self._done_ns = Leap.NONE, self.midnight_ns
        return delta_ns

    def cancel(self) -> None:
        """The time jumped, so the pending leap may be long past."""
        self.leap, self.blackout = Leap.NONE, (0, 0)

    def _armable_at_ns(self) -> int:
        stepped_at_ns = self._interference.stepped_at_ns
        return 0 if stepped_at_ns is None else stepped_at_ns + _REARM_NS

    def _log(self, level: int, text: str) -> None:
        self._outbox.append(Notice(level, text))
