"""The IERS table of leap seconds, in the `leap-seconds.list` format that tzdata ships."""

from bisect import bisect_right
from typing import NamedTuple

from qsyncd.clock.protocol import Leap
from qsyncd.measurement import SECOND_NS

NTP_TO_UNIX_S = 2_208_988_800


class LeapTable(NamedTuple):
    changes: tuple[tuple[int, int], ...]
    """The Unix time at which each value of TAI - UTC starts, in order."""
    expires_s: int

    def tai_offset_s(self, utc_ns: int) -> int | None:
        """TAI - UTC, or None for a time before the table or past its expiry."""
        utc_s = utc_ns // SECOND_NS
        index = bisect_right(self.changes, utc_s, key=lambda change: change[0])
        return self.changes[index - 1][1] if index and utc_s < self.expires_s else None

    def leap_at(self, midnight_ns: int) -> Leap:
        """The leap second that ends at this midnight."""
        before, after = self.tai_offset_s(midnight_ns - SECOND_NS), self.tai_offset_s(midnight_ns)
        return Leap.NONE if before is None or after is None else Leap(after - before)


def parse_leap_table(text: str) -> LeapTable:
    """Raise ValueError, naming the line, unless the text is a whole and orderly table."""
    changes: list[tuple[int, int]] = []
    expires_s = None
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        try:
            if line.startswith("#@"):
                expires_s = int(line[2:]) - NTP_TO_UNIX_S
            elif fields := line.partition("#")[0].split():
                ntp_s, offset_s = map(int, fields)
                changes.append((ntp_s - NTP_TO_UNIX_S, offset_s))
        except ValueError:
            raise ValueError(f"line {number} is not an NTP time and an offset") from None
        if len(changes) > 1 and (
            changes[-1][0] <= changes[-2][0] or abs(changes[-1][1] - changes[-2][1]) != 1
        ):
            raise ValueError(f"line {number} does not follow the entry before it by one leap second")
    if not changes or expires_s is None:
        raise ValueError("it has no entries, or no expiry date (#@)")
    return LeapTable(tuple(changes), expires_s)
