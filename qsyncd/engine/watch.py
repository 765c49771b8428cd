"""Noticing what happened to the clock behind the daemon's back."""

from typing import NamedTuple

from qsyncd.clock.protocol import Reading, Setting
from qsyncd.measurement import SECOND_NS

_SHORTEST_SLEEP_NS = SECOND_NS // 10
_SMALLEST_STEP_NS = 1_000_000
_FREQUENCY_ROUNDING = 2


class Disturbance(NamedTuple):
    slept_ns: int = 0
    stepped_ns: int = 0
    rival: Setting | None = None


class Watch:
    """Keeps the line that the clock should be on, and compares readings with it."""

    def __init__(self, now: Reading) -> None:
        self._last = now
        self._setting = now.setting
        self._slack_ns = 0.0

    def set_rate(self, setting: Setting) -> None:
        # The call lands a little after the reading; allow it a whole second.
        self._slack_ns += abs(setting.rate - self._setting.rate) * SECOND_NS
        self._setting = setting

    def step(self, delta_ns: int) -> None:
        self._last = self._last._replace(clock_ns=self._last.clock_ns + delta_ns)

    def surprise_ns(self, now: Reading) -> int:
        """How far the clock is ahead of where it should be."""
        elapsed_ns = now.raw_ns - self._last.raw_ns
        return now.clock_ns - self._last.clock_ns - elapsed_ns - round(elapsed_ns * self._setting.rate)

    def check(self, now: Reading) -> Disturbance | None:
        """Report anything since the last check, and take `now` as the new start of the line."""
        surprise_ns, slept_ns = self.surprise_ns(now), now.asleep_ns - self._last.asleep_ns
        found, mine, slack_ns = now.setting, self._setting, self._slack_ns
        self._last, self._setting, self._slack_ns = now, found, 0.0
        if slept_ns > _SHORTEST_SLEEP_NS:
            return Disturbance(slept_ns=slept_ns)
        if found.tick_us != mine.tick_us or abs(found.frequency - mine.frequency) > _FREQUENCY_ROUNDING:
            return Disturbance(rival=found)
        if abs(surprise_ns) > _SMALLEST_STEP_NS + slack_ns:
            return Disturbance(stepped_ns=surprise_ns)
        return None
