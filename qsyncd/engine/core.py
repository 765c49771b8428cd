"""The engine: readings and events in, actions out.

    sources -> per-source filter -> vote and combine -> step or steer -> kernel status

The daemon and the simulator both drive it the same way. They call `wake` when `wake_at_ns` has come
(earlier does no harm) and `deliver` for each event, and carry out what those return.
"""

import math
from random import Random

from qsyncd.clock.protocol import MAX_KERNEL_ERROR_S, Leap, Reading, Setting, Status
from qsyncd.config.model import Config
from qsyncd.engine.actions import Action, Memory, Publish, SetRate
from qsyncd.engine.helm import Helm
from qsyncd.engine.leap import WINDOW_NS, LeapKeeper
from qsyncd.engine.memory import Recorder
from qsyncd.engine.roster import Roster
from qsyncd.engine.standing import Standing, bound_s
from qsyncd.engine.tally import Tally
from qsyncd.engine.watch import Disturbance, Watch
from qsyncd.estimate.estimate import Estimate
from qsyncd.estimate.selection import overlaps
from qsyncd.leap_table import LeapTable
from qsyncd.measurement import SECOND_NS
from qsyncd.servo.steering import Servo
from qsyncd.sources.base import Context, Event


class Engine:
    def __init__(
        self,
        config: Config,
        now: Reading,
        memory: Memory,
        random: Random,
        leap_table: LeapTable | None = None,
    ) -> None:
        self._outbox: list[Action] = []
        self.config = config
        self.started_ns = now.raw_ns
        self.context = Context(random, leap_table)
        self.tally = Tally()
        self.standing = Standing(config.selection)
        self._recorder = Recorder(memory, now, self._outbox)
        self._watch = Watch(now, self.tally, self._outbox)
        self._helm = Helm(config, now, self._watch, self.tally, self._outbox)
        self.leaps = LeapKeeper(self.context, self._watch, self._outbox)
        self.roster = Roster(config, self.context, self._recorder.hint, self.leaps, self._outbox)
        self._held: Estimate | None = None
        self._saved_time_ns = memory.time_ns

    @property
    def servo(self) -> Servo:
        return self._helm.servo

    @property
    def wake_at_ns(self) -> int:
        return min(self._helm.due_ns, self.roster.wake_at_ns)

    @property
    def resting_setting(self) -> Setting:
        """The learned rate, on which to leave the clock."""
        return Setting.nearest(self._recorder.resting_rate)

    def wake(self, now: Reading) -> list[Action]:
        now = self._inspect(now)
        self.roster.wake(now)
        return self._settle(now)

    def deliver(self, now: Reading, source: int, event: Event) -> list[Action]:
        now = self._inspect(now)
        self.roster.deliver(now, source, event)
        return self._settle(now)

    def reconfigure(self, now: Reading, config: Config) -> list[Action]:
        now = self._inspect(now)
        self.config, self.standing.settings = config, config.selection
        self.roster.configure(config)
        self._helm.configure(config, now)
        return self._settle(now)

    def stop(self, now: Reading) -> list[Action]:
        self._outbox.append(SetRate(self.resting_setting))
        self._recorder.save(self.estimate(now.raw_ns) if self.standing.synchronized else None)
        self.roster.stop()
        return self._flush()

    def estimate(self, raw_ns: int) -> Estimate | None:
        return self._held.at(raw_ns) if self._held else None

    def gauge(self, reading: Reading) -> tuple[float, float, float] | tuple[None, None, None]:
        """The clock's offset, its bound and its standard deviation, far cheaper than a snapshot."""
        estimate = self.estimate(reading.raw_ns)
        if estimate is None or self._watch.slept(reading):
            return None, None, None
        now = self.leaps.unfolded(reading)
        offset_s = (now.clock_ns - estimate.reference_ns) / SECOND_NS
        return offset_s, self._bound_s(now, estimate), estimate.sigma_s

    def error_bound_s(self, now: Reading) -> float | None:
        return self.gauge(now)[1]

    def _bound_s(self, now: Reading, estimate: Estimate) -> float:
        widest_s = bound_s(now.clock_ns, estimate)
        for claim in self.roster.outcome.claims:
            widest_s = max(widest_s, bound_s(now.clock_ns, claim.at(now.raw_ns)))
        # In a leap's window there are two timescales, a second apart.
        return widest_s + self.leaps.has_begun(estimate.latest_ns)

    def _flush(self) -> list[Action]:
        actions = self._outbox.copy()
        self._outbox.clear()
        return actions

    def _inspect(self, reading: Reading) -> Reading:
        """Account for leaps and outside interference, and return the reading to decide by."""
        now = self.leaps.unfolded(reading)
        if disturbance := self._watch.check(now):
            self._helm.restart(now)
        if disturbance is Disturbance.SLEPT:
            self._held = None
            self.leaps.cancel()
            self.roster.forget_all(now)
        if self._saved_time_ns is not None:
            saved_ns, self._saved_time_ns = self._saved_time_ns, None
            return self._helm.step_to_saved_time(now, saved_ns)
        if self.leaps.leap and self._held and self.leaps.is_over(self._held.at(now.raw_ns).reference_ns):
            self._finish_leap(now, self._held, by_kernel=now is not reading)
            return reading
        return now

    def _finish_leap(self, now: Reading, held: Estimate, *, by_kernel: bool) -> None:
        delta_ns = self.leaps.finish(by_kernel=by_kernel)
        self._held = held._replace(
            reference_ns=held.reference_ns + delta_ns,
            earliest_ns=held.earliest_ns + delta_ns,
            latest_ns=held.latest_ns + delta_ns,
        )
        self.roster.shift(delta_ns)
        if by_kernel:
            self._watch.step(now, delta_ns)
        self._helm.leapt(now, by_kernel=by_kernel)
        self.tally.events["leap_seconds"] += 1

    def _settle(self, now: Reading) -> list[Action]:
        """Run a control period if one is due, or if the sources have news that cannot wait for it."""
        if now.raw_ns >= self._helm.due_ns or self.roster.jumped or (self.roster.changed and self._news(now)):
            self._control(now)
        return self._flush()

    def _news(self, now: Reading) -> bool:
        if self.roster.outcome.estimate is None:
            self._elect(now)
            outcome = self.roster.outcome
            return outcome.estimate is not None or outcome.no_majority != self.standing.no_majority
        return (
            self.config.servo.raw and self._helm.bare_offset_s(now, self.roster.outcome.selected) is not None
        )

    def _elect(self, now: Reading) -> None:
        held, before = self.estimate(now.raw_ns), self.roster.outcome.selected
        outcome = self.roster.elect(now, held, trusted=self.standing.trusts(now.raw_ns, held))
        self._held = outcome.estimate or held
        self.leaps.review_smearing(self.roster.trackers.values())
        if self._held is None:
            return
        if held and (new := outcome.estimate):
            moved_ns = new.reference_ns - held.reference_ns
            if abs(moved_ns) > WINDOW_NS:
                self.leaps.cancel()
            consistent = overlaps(held, (new.earliest_ns, new.latest_ns))
            if before and before != outcome.selected and consistent and self.standing.synchronized:
                self._helm.hand_over(moved_ns / SECOND_NS)
        self.leaps.vote(self._held, outcome.agreeing)

    def _control(self, now: Reading) -> None:
        if self.roster.changed or self.roster.outcome.estimate is None:
            self._elect(now)
        estimate, outcome, standing = self.estimate(now.raw_ns), self.roster.outcome, self.standing
        if estimate is None:
            setting = self._helm.coast(now, self._recorder.resting_rate)
        else:
            if not self.leaps.in_window(estimate.reference_ns):
                now = self._helm.step_if_due(now, estimate, starting=standing.starting)
            setting = self._helm.steer(now, estimate, outcome.selected)
        if notice := standing.update(now, estimate, outcome, self.servo.quantum_s):
            self._outbox.append(notice)
        self.context.synchronized = standing.synchronized
        if estimate:
            self.leaps.track(estimate)
            self._recorder.before_rate(estimate, setting.rate)
            self.tally.period(self.servo, (now.clock_ns - estimate.reference_ns) / SECOND_NS)
        self._outbox += [SetRate(setting), Publish(self._status(now, estimate))]
        if estimate and standing.synchronized:
            self._recorder.after_rate(estimate)
        self._helm.due_ns = min(self._helm.due_ns, self.leaps.next_moment_ns(now.raw_ns))

    def _status(self, now: Reading, estimate: Estimate | None) -> Status:
        if estimate is None:
            return Status(False, MAX_KERNEL_ERROR_S, MAX_KERNEL_ERROR_S)
        return Status(
            self.standing.synchronized,
            self._bound_s(now, estimate),
            math.hypot((now.clock_ns - estimate.reference_ns) / SECOND_NS, estimate.sigma_s),
            self.leaps.kernel_flag(now, estimate) if self.config.clock.leap == "kernel" else Leap.NONE,
            self.leaps.tai_offset_s(estimate),
        )
