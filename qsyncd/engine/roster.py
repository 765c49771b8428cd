"""The configured sources: their timers, their events, and the current result of their vote."""

import logging
from collections.abc import Iterable
from itertools import count

from qsyncd.clock.protocol import Reading
from qsyncd.config.model import AnySource, Config
from qsyncd.engine.actions import Action, Discard, Io, Notice
from qsyncd.engine.election import Election, Outcome
from qsyncd.engine.tracker import Tracker
from qsyncd.estimate.estimate import Estimate, RateHint
from qsyncd.estimate.filter import Verdict
from qsyncd.measurement import Measurement
from qsyncd.snapshot import SourceState
from qsyncd.sources.base import NEVER, Context, Event, Forget, Output
from qsyncd.sources.factory import build_sources
from qsyncd.text import duration

_FALSE_SAMPLES_TO_REPLACE = 8
_TROUBLED = (SourceState.UNREACHABLE, SourceState.DISTANT, SourceState.FALSETICKER)


class Roster:
    """Appends its actions to `outbox`, which the engine empties."""

    def __init__(self, config: Config, context: Context, hint: RateHint | None, outbox: list[Action]) -> None:
        self.trackers: dict[int, Tracker] = {}
        self.context = context
        self.hint = hint
        self.outcome = Outcome("waiting for the first samples")
        self.blackout = (0, 0)
        """Samples that touch this span of raw time are ignored."""
        self.changed = True
        """Something has happened since the last vote."""
        self.jumped = False
        """Since the last vote, the time of some source has jumped."""
        self._outbox = outbox
        self._numbers = count()
        self._reported: dict[Tracker, tuple[SourceState, str]] = {}
        self._election = Election(config.selection)
        self.configure(config)

    @property
    def wake_at_ns(self) -> int:
        return min([tracker.source.wake_at_ns for tracker in self.trackers.values()], default=NEVER)

    def configure(self, config: Config) -> None:
        """Start and stop sources to match. One whose table is unchanged keeps its history."""
        self._election.settings = config.selection
        self._adaptive = not config.servo.raw
        self._debugging = config.daemon.log_level == "debug"
        self._remove([t for t in self.trackers.values() if t.settings not in config.source])
        running = [tracker.settings for tracker in self.trackers.values()]
        for settings in config.source:
            if settings not in running:
                self._add(settings, config.clock.tolerance_ppm * 1e-6)
        self.changed = True

    def stop(self) -> None:
        self._remove(list(self.trackers.values()))

    def wake(self, now: Reading) -> None:
        for tracker in self.trackers.values():
            if tracker.source.wake_at_ns <= now.raw_ns:
                self._take(now, tracker, tracker.source.wake(now))

    def deliver(self, now: Reading, number: int, event: Event) -> None:
        if tracker := self.trackers.get(number):
            self._take(now, tracker, tracker.source.handle(now, event))

    def forget_all(self, now: Reading) -> None:
        """The raw clock has missed some time, so no sample so far says what time it is."""
        self.blackout = (0, now.raw_ns)
        for tracker in self.trackers.values():
            tracker.forget(self.hint)
            tracker.source.hurry(now)
        self.changed = True

    def shift(self, delta_ns: int) -> None:
        for tracker in self.trackers.values():
            tracker.shift(delta_ns)
        self.changed = True

    def elect(self, now: Reading, held: Estimate | None) -> Outcome:
        already_awaited = self.outcome.awaited
        self.outcome = self._election.hold(now, self.trackers.values(), held)
        self.changed = self.jumped = False
        if held and not already_awaited:
            for tracker in self.outcome.awaited:
                tracker.source.hurry(now)
        if estimate := self.outcome.estimate:
            self.hint = RateHint(estimate.rate, estimate.rate_sigma)
        for tracker in self.trackers.values():
            self._report(tracker)
            if tracker.samples_while_false >= _FALSE_SAMPLES_TO_REPLACE:
                tracker.samples_while_false = 0
                self._take(now, tracker, tracker.source.reject(now))
        return self.outcome

    def _add(self, settings: AnySource, tolerance: float) -> None:
        for source in build_sources(settings, self.context):
            tracker = Tracker(next(self._numbers), source, settings, tolerance, self.hint)
            self.trackers[tracker.number] = tracker

    def _remove(self, trackers: list[Tracker]) -> None:
        for tracker in trackers:
            self._outbox += [Io(tracker.number, request) for request in tracker.source.stop()]
            self._outbox.append(Discard(tracker.number))
            del self.trackers[tracker.number]
            self._reported.pop(tracker, None)

    def _take(self, now: Reading, tracker: Tracker, outputs: Iterable[Output]) -> None:
        for output in outputs:
            if isinstance(output, Measurement):
                self._measure(now, tracker, output)
            elif isinstance(output, Forget):
                tracker.forget(self.hint)
                self.changed = True
            else:
                self._outbox.append(Io(tracker.number, output))
        health = tracker.source.health
        if (troubled := (not health.reach, health.problem)) != tracker.troubled:
            tracker.troubled, self.changed = troubled, True

    def _measure(self, now: Reading, tracker: Tracker, measurement: Measurement) -> None:
        instants = [leg.raw_ns for leg in (measurement.outbound, measurement.inbound) if leg]
        if not instants or (min(instants) < self.blackout[1] and max(instants) >= self.blackout[0]):
            return
        verdict = tracker.add(now.raw_ns, measurement)
        self.changed = True
        if verdict is Verdict.ACCEPTED and self._adaptive:
            tracker.source.pace(tracker.filter.poll_advice(tracker.source.interval_s))
        elif verdict is Verdict.JUMPED:
            self.jumped = True
            self._outbox.append(
                Notice(logging.WARNING, f"source {tracker.name}: its time jumped, or this machine was paused")
            )
        elif tracker.suspects == 1:
            # If this machine was paused, every source will see it. Only a selected one may call on the rest.
            for other in self.trackers.values() if tracker.state is SourceState.SELECTED else [tracker]:
                other.source.hurry(now)
        if self._debugging and (offset_s := tracker.sample_offset_s(now)) is not None:
            delay = duration(tracker.filter.delay_s or 0.0)
            text = f"source {tracker.name}: offset {duration(offset_s, signed=True)}, delay {delay}"
            self._outbox.append(Notice(logging.DEBUG, text))

    def _report(self, tracker: Tracker) -> None:
        """Log when a source gets into trouble, when the trouble changes, and when it ends."""
        if tracker.state in _TROUBLED:
            trouble = (tracker.state, tracker.source.health.problem)
            if self._reported.get(tracker) != trouble:
                self._reported[tracker] = trouble
                self._outbox.append(
                    Notice(logging.WARNING, f"source {tracker.name}: {tracker.state}: {tracker.reason}")
                )
        elif tracker.weight and tracker in self._reported:
            del self._reported[tracker]
            self._outbox.append(Notice(logging.INFO, f"source {tracker.name}: in use"))
