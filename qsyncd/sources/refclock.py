"""What the sources of kind `sock`, `shm` and `pps` share: samples that come at the receiver's own pace."""

import re
from abc import abstractmethod
from collections import deque
from typing import ClassVar, NamedTuple, cast

from qsyncd.clock.protocol import MAX_RATE, Leap, Reading
from qsyncd.config.refclock import ReceiverSettings
from qsyncd.measurement import SECOND_NS, Leg, Measurement
from qsyncd.sources.base import (
    Answered,
    Ask,
    Context,
    Event,
    Failed,
    Output,
    Query,
    ReferenceChanged,
    Source,
    ToRaw,
)
from qsyncd.sources.ptp.messages import DroppedError
from qsyncd.sources.ptp.timescale import END_OF_TIME_NS
from qsyncd.sources.pulses import Numberer, Pulse, PulseTrain, UnnumberedError

LEAPS = (Leap.NONE, Leap.INSERT, Leap.DELETE)
"""By NTP's leap indicator. The fourth value means that the sender is not synchronized."""

_PLACE, _READ = "place", "read"
_FIGURES = re.compile(r"[\d.]+")
_PATIENCE_NS = 10 * SECOND_NS
"""Before silence is reported at start-up. gpsd waits for several fixes before it sends."""
_CLOSEST_NS = SECOND_NS // 25
"""Receivers give up to 25 fixes a second. Dropping more bounds the estimator's work."""
_LONGEST_INTERVAL_S = 1024.0
"""NTP's usual longest poll. A longer gap is an outage."""
_SOON_AFTER_NS = SECOND_NS // 50
"""A device is read this long after its sample is due, so that the clock's rate has little time to change."""
_AGAIN_NS = SECOND_NS // 4
"""And again after this if the sample is late, as gpsd writes one only once it has the whole fix."""
_SMALLEST_STEP_NS = 1_000_000
"""Anything smaller may be the jitter of a reading."""
_STEP_SHADOW_NS = 2 * SECOND_NS
"""A sample that is found this soon after a step may have been timestamped before it."""

TROUBLES = {
    "unsynchronized": "the sender says that it is not synchronized; check the receiver's antenna",
    "late": "the samples are not timestamped with the system clock's present time; check the sender",
    "range": "the samples give a time that is not between 1970 and 2106; check the receiver",
    "irregular": "the pulses are not evenly spaced; check the wiring, or raise accuracy_seconds",
}


class Stamp(NamedTuple):
    """The reference's time when the system clock read `system_ns`."""

    system_ns: int
    time_ns: int
    accuracy_s: float
    leap: Leap = Leap.NONE
    pulse_rate: int = 0
    """If not zero, `time_ns` is right only up to a whole number of periods, so many to a second."""


class RefclockSource(Source):
    local = True
    troubles: ClassVar[dict[str, str]] = TROUBLES
    """What to report if every sample is dropped for one reason."""

    def __init__(self, settings: ReceiverSettings, context: Context, silence: str) -> None:
        """`silence` is the problem to report if nothing comes."""
        super().__init__(settings, context)
        self.health.address = settings.target
        self.numberer: Numberer | None = None
        """The engine provides it."""
        self.pulse: Pulse | None = None
        """The latest sample, if it was a pulse."""
        self._train = PulseTrain()
        self._jitter_s = settings.jitter_s
        self._silence = silence
        self._troubles: deque[str] = deque(maxlen=8)
        """Why the latest samples were dropped."""
        self._report_at_ns = self._overdue_ns = 0
        self._placing: deque[Stamp] = deque(maxlen=16)
        self._placed_ns: int | None = None
        self._gaps_s: deque[float] = deque(maxlen=5)

    @property
    def interval_s(self) -> float:
        return sorted(self._gaps_s)[len(self._gaps_s) // 2] if self._gaps_s else 1.0

    def handle(self, now: Reading, event: Event) -> list[Output]:
        try:
            if event.channel != _PLACE:
                return self._hear(now, event)
            if isinstance(event, Answered) and self._placing:
                return self._measure(now, self._placing.popleft(), cast(int | None, event.value))
        except UnnumberedError as error:
            self.health.dropped[error.reason] += 1
            self._troubles.append(error.problem)
            return self.lose_count(error.problem) if error.count_lost else []
        except DroppedError as error:
            self.health.dropped[error.reason] += 1
            if error.reason in self.troubles:
                self._troubles.append(self.troubles[error.reason])
        return []

    def lose_count(self, problem: str) -> list[Output]:
        """The seconds that its pulses were given may be wrong, so it starts afresh."""
        self.health.reach, self.health.leap = 0, None
        self.health.problem = problem
        self._troubles.append(problem)
        return [ReferenceChanged()]

    @abstractmethod
    def _hear(self, now: Reading, event: Event) -> list[Output]:
        """Take an event of the socket or the device. It may raise DroppedError."""

    def _begin(self, now: Reading) -> None:
        self.health.problem = ""
        self._report_at_ns = now.raw_ns + _PATIENCE_NS
        self._expect(now, 1.0)

    def _expect(self, now: Reading, intervals: float) -> None:
        self._overdue_ns = now.raw_ns + round(intervals * max(1.0, self.interval_s) * SECOND_NS)

    def _miss(self, now: Reading) -> None:
        health = self.health
        self._expect(now, 1.0)
        health.reach = health.reach << 1 & 0xFF
        if health.reach or now.raw_ns < self._report_at_ns:
            return
        # Each change is logged. So the commonest trouble counts, and a figure that wavers is no change.
        kinds = [_FIGURES.sub("", trouble) for trouble in self._troubles]
        problem = max(
            reversed(self._troubles),
            key=lambda each: kinds.count(_FIGURES.sub("", each)),
            default=self._silence,
        )
        if _FIGURES.sub("", problem) != _FIGURES.sub("", health.problem):
            health.problem, self._report_at_ns = problem, now.raw_ns + _PATIENCE_NS

    def _place(self, stamp: Stamp) -> list[Output]:
        self._placing.append(stamp)
        return [Ask(_PLACE, ToRaw(stamp.system_ns))]

    def _measure(self, now: Reading, stamp: Stamp, raw_ns: int | None) -> list[Output]:
        if raw_ns is None:
            raise DroppedError("late")
        if not (stamp.pulse_rate or 0 <= stamp.time_ns < END_OF_TIME_NS):
            raise DroppedError("range")
        if self._placed_ns is not None:
            if raw_ns - self._placed_ns < _CLOSEST_NS:
                raise DroppedError("too_soon")
            self._gaps_s.append(min(_LONGEST_INTERVAL_S, (raw_ns - self._placed_ns) / SECOND_NS))
        self._placed_ns, self.pulse = raw_ns, None
        # Few receivers pass on a leap warning, so without one the leap table decides.
        time_ns, leap = stamp.time_ns, stamp.leap or None
        if stamp.pulse_rate:
            time_ns, announced = self._number(now, Pulse(raw_ns, time_ns, stamp.pulse_rate, stamp.accuracy_s))
            leap = leap or announced
        self._expect(now, 1.5)
        health = self.health
        health.reach, health.accepted = health.reach << 1 & 0xFF | 1, health.accepted + 1
        health.problem, self._report_at_ns = "", 0
        self._troubles.clear()
        health.leap, health.stratum = leap, 0
        leg = Leg(raw_ns, time_ns)
        return [Measurement(leg, leg, self._jitter_s, stamp.accuracy_s)]

    def _number(self, now: Reading, pulse: Pulse) -> tuple[int, Leap | None]:
        self.pulse = pulse
        if (since_ns := self._train.add(pulse)) is None:
            raise DroppedError("irregular")
        if self.numberer is None:
            raise UnnumberedError("nothing numbers its pulses")
        return self.numberer.number(now, pulse, since_ns)


class PolledRefclock(RefclockSource):
    """One that keeps only its latest sample, and does not signal it. It is read just after each is due."""

    def __init__(self, settings: ReceiverSettings, context: Context, silence: str, query: Query) -> None:
        super().__init__(settings, context, silence)
        self._query = query
        self._last_read: Reading | None = None
        self._stepped_ns: int | None = None
        self._seen_ns: int | None = None
        """The timestamp that the last reading found; zero for none, and None if it failed."""

    def wake(self, now: Reading) -> list[Output]:
        if self._last_read is None:
            self._begin(now)
        elif _was_stepped(self._last_read, now):
            self._stepped_ns = now.raw_ns
        self._last_read = now
        late = self._placed_ns is not None and now.raw_ns - self._placed_ns < 2 * SECOND_NS
        self.wake_at_ns = now.raw_ns + (_AGAIN_NS if late else SECOND_NS)
        return [Ask(_READ, self._query)]

    @abstractmethod
    def _stamp(self, now: Reading, answer: object) -> Stamp | None:
        """The sample that the device holds, new or not. It may raise DroppedError."""

    def _admit(self, stamp: Stamp) -> None:
        """Raise DroppedError if a new sample is of no use."""

    def _hear(self, now: Reading, event: Event) -> list[Output]:
        if isinstance(event, Failed):
            self.health.dropped["read_failed"] += 1
            self.health.problem, self.health.reach, self._seen_ns = event.reason, 0, None
            self._troubles.clear()
            return []
        if now.raw_ns >= self._overdue_ns:
            self._miss(now)
        stamp = self._stamp(now, cast(Answered, event).value)
        # What the first reading finds may be of any age.
        is_new = stamp is not None and self._seen_ns not in (None, stamp.system_ns)
        self._seen_ns = stamp.system_ns if stamp else self._seen_ns or 0
        if stamp is None or not is_new:
            return []
        if self._stepped_ns is not None and now.raw_ns - self._stepped_ns < _STEP_SHADOW_NS:
            raise DroppedError("stepped")
        self._admit(stamp)
        return self._place(stamp)

    def _measure(self, now: Reading, stamp: Stamp, raw_ns: int | None) -> list[Output]:
        if raw_ns is not None:
            due_ns = raw_ns + SECOND_NS + _SOON_AFTER_NS
            self.wake_at_ns = max(due_ns, now.raw_ns + _AGAIN_NS)
        return super()._measure(now, stamp, raw_ns)


def _was_stepped(before: Reading, now: Reading) -> bool:
    """Whether the system clock has moved further than any slew takes it."""
    elapsed_ns = now.raw_ns - before.raw_ns
    return abs(now.system_ns - before.system_ns - elapsed_ns) > MAX_RATE * elapsed_ns + _SMALLEST_STEP_NS
