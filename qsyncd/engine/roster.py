"""The configured sources: their timers, their events, and the current result of their vote."""

from collections.abc import Iterable
from itertools import count

from qsyncd.clock.protocol import Reading
from qsyncd.config.model import AnySource, Config
from qsyncd.engine.actions import Action, Discard, Io
from qsyncd.engine.election import Election, Outcome
from qsyncd.engine.journal import Journal
from qsyncd.engine.leap import LeapKeeper
from qsyncd.engine.tracker import Tracker
from qsyncd.estimate.estimate import Estimate, RateHint
from qsyncd.estimate.filter import Verdict
from qsyncd.measurement import Measurement
from qsyncd.snapshot import SourceState
from qsyncd.sources.base import NEVER, Context, Event, Forget, Output
from qsyncd.sources.factory import build_sources

_UNWANTED_SAMPLES_TO_REPLACE = 8
_RATE_SIGMA_AFTER_SLEEP = 1e-6
"""The machine has cooled."""


class Roster:
    """Appends its actions to `outbox`, which the engine empties."""

    def __init__(
        self, config: Config, context: Context, hint: RateHint | None, leaps: LeapKeeper, outbox: list[Action]
    ) -> None:
        self.trackers: dict[int, Tracker] = {}
        self.context = context
        self.hint = hint
        self.outcome = Outcome("waiting for the first samples")
        self.changed = True
        """Something has happened since the last vote."""
        self.jumped = False
        """Since the last vote, the time of some source has jumped."""
        self._outbox = outbox
        self._numbers = count()
        self._leaps = leaps
        self._resumed_ns: int | None = None
        self._doubted_ns: dict[Tracker, int] = {}
        """When each selected source began to contradict its history."""
        self._journal = Journal(outbox)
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
        self._resumed_ns = now.raw_ns
        self.hint = self.hint and RateHint(self.hint.rate, max(self.hint.sigma, _RATE_SIGMA_AFTER_SLEEP))
        for tracker in self.trackers.values():
            tracker.forget(self.hint)
            tracker.source.hurry(now)
        self.changed = True

    def shift(self, delta_ns: int) -> None:
        """A leap second has passed."""
        for tracker in self.trackers.values():
            if not tracker.source.health.smears:
                tracker.shift(delta_ns)
        self.changed = True

    def elect(self, now: Reading, held: Estimate | None, *, trusted: bool) -> Outcome:
        already_awaited = self.outcome.awaited
        self.outcome = self._election.hold(now, self.trackers.values(), held, trusted=trusted)
        self.changed = self.jumped = False
        if held and not already_awaited:
            for tracker in self.outcome.awaited:
                tracker.source.hurry(now)
        if estimate := self.outcome.estimate:
            self.hint = RateHint(estimate.rate, estimate.rate_sigma)
        for tracker in self.trackers.values():
            self._journal.review(tracker)
            if tracker.unwanted_samples >= _UNWANTED_SAMPLES_TO_REPLACE:
                tracker.unwanted_samples = 0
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
            self._doubted_ns.pop(tracker, None)
            self._journal.discard(tracker)

    def _take(self, now: Reading, tracker: Tracker, outputs: Iterable[Output]) -> None:
        for output in outputs:
            if isinstance(output, Measurement):
                self._measure(now, tracker, output)
            elif isinstance(output, Forget):
                self._journal.turned(tracker)
                tracker.forget(self.hint)
                self.changed = True
            else:
                self._outbox.append(Io(tracker.number, output))
        health = tracker.source.health
        if (troubled := (not health.reach, health.problem)) != tracker.troubled:
            tracker.troubled, self.changed = troubled, True

    def _measure(self, now: Reading, tracker: Tracker, measurement: Measurement) -> None:
        if not self._timely(measurement):
            return
        before = tracker.estimate
        verdict = tracker.add(now.raw_ns, measurement)
        self.changed = True
        if verdict is Verdict.ACCEPTED:
            self._doubted_ns.pop(tracker, None)
            if self._adaptive:
                tracker.source.pace(tracker.filter.poll_advice(tracker.source.interval_s))
        elif before and verdict is Verdict.JUMPED and (after := tracker.estimate):
            self._take_jump(now, tracker, after.reference_ns - before.at(after.raw_ns).reference_ns)
        elif before and tracker.suspects == 1:
            self._doubt(now, tracker)
        if self._debugging:
            self._journal.sample(now, tracker)

    def _timely(self, measurement: Measurement) -> bool:
        """Whether no suspend and no leap second lies across it."""
        instants = [leg.raw_ns for leg in (measurement.outbound, measurement.inbound) if leg]
        if not instants or (self._resumed_ns is not None and min(instants) < self._resumed_ns):
            return False
        start_ns, end_ns = self._leaps.blackout
        return min(instants) >= end_ns or max(instants) < start_ns

    def _doubt(self, now: Reading, tracker: Tracker) -> None:
        """If this machine was paused, every source will see it. An outvoted one may not call on the rest."""
        if tracker.state is SourceState.FALSETICKER or tracker.settings.monitor_only:
            tracker.source.hurry(now)
            return
        self._doubted_ns[tracker] = now.raw_ns
        for other in self.trackers.values():
            other.source.hurry(now)

    def _take_jump(self, now: Reading, tracker: Tracker, jump_ns: int) -> None:
        self.jumped = True
        self._election.renew_patience()
        self._journal.jumped(now, tracker, jump_ns)
        if (doubted_ns := self._doubted_ns.pop(tracker, None)) is None:
            return
        # A source that has not been heard since, or is itself in doubt, is no witness against this one.
        for other in self.trackers.values():
            if other is not tracker and (other.suspects or other.sampled_ns < doubted_ns):
                other.outdated = True
