"""The engine: readings and events in, actions out.

    sources -> per-source filter -> vote and combine -> step or steer -> kernel status

The daemon and the simulator both drive it the same way. They call `wake` when `wake_at_ns` has come
(earlier does no harm) and `deliver` for each event, and carry out what those return.
"""

import logging
import math
from random import Random

from qsyncd.clock.protocol import MAX_KERNEL_ERROR_S, Leap, Reading, Setting, Status
from qsyncd.config.model import Config
from qsyncd.engine.actions import Action, Memory, Notice, Publish, SetRate, Step
from qsyncd.engine.leap import WINDOW_NS, LeapKeeper
from qsyncd.engine.memory import Recorder
from qsyncd.engine.roster import Roster
from qsyncd.engine.standing import Standing, bound_s
from qsyncd.engine.tally import Tally
from qsyncd.engine.watch import Disturbance, Watch
from qsyncd.estimate.estimate import Estimate
from qsyncd.leap_table import LeapTable
from qsyncd.measurement import SECOND_NS
from qsyncd.servo.steering import Servo, Tuning
from qsyncd.servo.step import StepPolicy
from qsyncd.sources.base import Context, Event
from qsyncd.text import duration

_REARM_NS = 2 * SECOND_NS
"""A step cancels the kernel's leap, and the flag must stay clear over a whole second to arm it again."""
_RIVAL_WARNING_NS = 3600 * SECOND_NS
_IDLE_POLL_S = 64.0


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
        self._recorder = Recorder(memory, now, self._outbox)
        self._watch = Watch(now)
        self.config = config
        self.started_ns = now.raw_ns
        self.context = Context(random, leap_table)
        self.roster = Roster(config, self.context, self._recorder.hint, self._outbox)
        self.servo = Servo(Tuning(**dict(config.servo)))
        self.standing = Standing(config.selection)
        self.leaps = LeapKeeper()
        self.tally = Tally()
        self._steps = _step_policy(config)
        self._held: Estimate | None = None
        self._control_at_ns = self._controlled_ns = self._arm_at_ns = self._warn_at_ns = now.raw_ns
        self._slewing_leap = False
        if memory.time_ns is not None and (memory.time_ns - now.clock_ns) / SECOND_NS > self._steps.startup_s:
            self._step(now, memory.time_ns - now.clock_ns, "to the last saved time")

    @property
    def wake_at_ns(self) -> int:
        return min(self._control_at_ns, self.roster.wake_at_ns)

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
        if config.servo != self.config.servo:
            self.servo = Servo(Tuning(**dict(config.servo)))
        self.config, self._steps = config, _step_policy(config)
        self.standing.settings = config.selection
        self.roster.configure(config)
        self._control_at_ns = now.raw_ns
        return self._settle(now)

    def stop(self, now: Reading) -> list[Action]:
        self._outbox.append(SetRate(self.resting_setting))
        self._recorder.save(self.estimate(now.raw_ns) if self.standing.synchronized else None)
        self.roster.stop()
        return self._flush()

    def estimate(self, raw_ns: int) -> Estimate | None:
        return self._held.at(raw_ns) if self._held else None

    def unfolded(self, now: Reading) -> Reading:
        """The reading on the estimates' timescale, which lags the kernel's in a leap's window."""
        if self.leaps.leap:
            leap_ns = self.leaps.leap * SECOND_NS
            near = now.clock_ns + leap_ns > self.leaps.midnight_ns - WINDOW_NS
            if near and abs(self._watch.surprise_ns(now) + leap_ns) < SECOND_NS / 4:
                return now._replace(clock_ns=now.clock_ns + leap_ns)
        return now

    def gauge(self, now: Reading) -> tuple[float, float, float] | tuple[None, None, None]:
        """The clock's offset, its bound and its standard deviation, far cheaper than a snapshot."""
        estimate = self.estimate(now.raw_ns)
        if estimate is None:
            return None, None, None
        now = self.unfolded(now)
        ambiguous = self.leaps.in_window(estimate.reference_ns) or self.leaps.is_over(estimate.reference_ns)
        offset_s = (now.clock_ns - estimate.reference_ns) / SECOND_NS
        return offset_s, bound_s(now.clock_ns, estimate) + ambiguous, estimate.sigma_s

    def error_bound_s(self, now: Reading) -> float | None:
        return self.gauge(now)[1]

    def _flush(self) -> list[Action]:
        actions = self._outbox.copy()
        self._outbox.clear()
        return actions

    def _inspect(self, reading: Reading) -> Reading:
        """Account for leaps and outside interference, and return the reading to decide by."""
        now = self.unfolded(reading)
        if disturbance := self._watch.check(now):
            self._recover(now, disturbance)
        if self.leaps.leap and self._held and self.leaps.is_over(self._held.at(now.raw_ns).reference_ns):
            self._finish_leap(now, self._held, by_kernel=now is not reading)
            return reading
        return now

    def _recover(self, now: Reading, disturbance: Disturbance) -> None:
        if disturbance.rival:
            self.tally.events["rival_writes"] += 1
            if now.raw_ns >= self._warn_at_ns:
                self._warn_at_ns = now.raw_ns + _RIVAL_WARNING_NS
                self._warn(
                    f"another program set the clock's rate to {disturbance.rival.rate * 1e6:+.3f} ppm; "
                    "stop the other time daemon (`qsyncd doctor` names it)"
                )
        elif disturbance.slept_ns:
            slept = duration(disturbance.slept_ns / SECOND_NS)
            self._warn(f"the machine was suspended for {slept}; measuring afresh")
            self._held = None
            self.leaps.cancel()
            self.roster.forget_all(now)
        else:
            self.tally.events["outside_steps"] += 1
            size = duration(disturbance.stepped_ns / SECOND_NS, signed=True)
            self._warn(f"another program stepped the clock by {size}")
            self._arm_at_ns = now.raw_ns + _REARM_NS
        self.servo.reset()
        self._control_at_ns = now.raw_ns

    def _finish_leap(self, now: Reading, held: Estimate, *, by_kernel: bool) -> None:
        delta_ns = self.leaps.finish()
        self._held = held._replace(
            reference_ns=held.reference_ns + delta_ns,
            earliest_ns=held.earliest_ns + delta_ns,
            latest_ns=held.latest_ns + delta_ns,
        )
        self.roster.shift(delta_ns)
        if by_kernel:
            self._watch.step(delta_ns)
            self.servo.reset()
        self._slewing_leap = not by_kernel
        self._control_at_ns = now.raw_ns
        self.tally.events["leap_seconds"] += 1
        kind, way = "inserted" if delta_ns < 0 else "deleted", "" if by_kernel else "; slewing it out"
        self._outbox.append(Notice(logging.INFO, f"a leap second was {kind}{way}"))

    def _settle(self, now: Reading) -> list[Action]:
        """Run a control period if one is due, or if the sources have news that cannot wait for it."""
        roster = self.roster
        due = now.raw_ns >= self._control_at_ns or roster.jumped
        if roster.changed and (roster.outcome.estimate is None or self.config.servo.raw) and not due:
            following = roster.outcome.estimate is not None
            self._elect(now)
            due = self._bare_offset_s(now) is not None if following else roster.outcome.estimate is not None
            due = due or roster.outcome.no_majority != self.standing.no_majority
        if due:
            self._control(now)
        return self._flush()

    def _elect(self, now: Reading) -> None:
        held = self.estimate(now.raw_ns)
        outcome = self.roster.elect(now, held)
        self._held = outcome.estimate or held
        if self._held is None:
            return
        if held and abs(held.reference_ns - self._held.reference_ns) > WINDOW_NS:
            self.leaps.cancel()
        was_mixed = self.leaps.mixed_smearing
        self.leaps.vote(self._held.reference_ns, outcome.agreeing, self.context.leap_table)
        if self.leaps.mixed_smearing and not was_mixed:
            self._warn("some sources smear leap seconds and some do not; use only one kind")
        if self.leaps.leap:
            midnight_ns = now.raw_ns + round(
                (self.leaps.midnight_ns - self._held.reference_ns) / (1 + self._held.rate)
            )
            # A source may be late to apply the leap, so the blackout outlasts the window.
            self.roster.blackout = (midnight_ns - WINDOW_NS, midnight_ns + 2 * WINDOW_NS)

    def _control(self, now: Reading) -> None:
        if self.roster.changed or self.roster.outcome.estimate is None:
            self._elect(now)
        estimate, outcome = self.estimate(now.raw_ns), self.roster.outcome
        if estimate:
            now = self._step_if_due(now, estimate)
        setting = self._steer(now, estimate)
        if notice := self.standing.update(now, estimate, outcome, self.servo.quantum_s):
            self._outbox.append(notice)
        self.context.synchronized = self.standing.synchronized
        if estimate:
            self._recorder.period(now, estimate, setting.rate, synchronized=self.standing.synchronized)
            self.tally.period(self.servo, (now.clock_ns - estimate.reference_ns) / SECOND_NS)
        self._watch.set_rate(setting)
        self._outbox += [SetRate(setting), Publish(self._status(now, estimate))]
        if self.leaps.leap:
            moments = (
                self._arm_at_ns,
                self.roster.blackout[0],
                self.roster.blackout[1] - WINDOW_NS + 1_000_000,
            )
            self._control_at_ns = min([self._control_at_ns, *(m for m in moments if m > now.raw_ns)])

    def _steer(self, now: Reading, estimate: Estimate | None) -> Setting:
        poll_s = min(
            [tracker.source.interval_s for tracker in self.roster.outcome.selected], default=_IDLE_POLL_S
        )
        periods = 1.0
        if estimate is None:
            coasting = Estimate(now.raw_ns, now.clock_ns, self._recorder.resting_rate, 0.0, 0.0, 0, 0)
            setting = self.servo.steer(now, coasting, poll_s)
        elif self.config.servo.raw:
            offset_s = self._bare_offset_s(now)
            if offset_s is None:
                offset_s = (now.clock_ns - estimate.reference_ns) / SECOND_NS
            setting = self.servo.steer_bare(
                offset_s, estimate, max(poll_s, self.config.servo.period_seconds or 1.0)
            )
            periods = 1.25  # the next sample ends the period; the timer is for when it is lost
        else:
            setting = self.servo.steer(now, estimate, poll_s)
        self._controlled_ns = now.raw_ns
        self._control_at_ns = now.raw_ns + round(periods * self.servo.period_s * SECOND_NS)
        return setting

    def _bare_offset_s(self, now: Reading) -> float | None:
        """For raw mode: the offset by the best source's sample, if that is new and the period nearly over."""
        best = max(self.roster.outcome.selected, key=lambda tracker: tracker.weight, default=None)
        if best is None or best.sampled_ns < self._controlled_ns + 0.9 * self.servo.period_s * SECOND_NS:
            return None
        return best.sample_offset_s(now)

    def _step_if_due(self, now: Reading, estimate: Estimate) -> Reading:
        offset_ns = abs(now.clock_ns - estimate.reference_ns)
        self._slewing_leap = self._slewing_leap and 0.001 * SECOND_NS < offset_ns < 1.5 * SECOND_NS
        if self._slewing_leap or self.leaps.in_window(estimate.reference_ns):
            return now
        delta_ns = self._steps.step_ns(now.clock_ns, estimate, starting=self.standing.starting)
        return self._step(now, delta_ns, "to its sources' time") if delta_ns else now

    def _step(self, now: Reading, delta_ns: int, purpose: str) -> Reading:
        starting = self.standing.starting
        self.tally.events[
            "startup_steps" if starting else "forward_steps" if delta_ns > 0 else "backward_steps"
        ] += 1
        text = f"stepped the clock by {duration(delta_ns / SECOND_NS, signed=True)}, {purpose}"
        self._outbox += [Step(delta_ns), Notice(logging.INFO if starting else logging.WARNING, text)]
        self._watch.step(delta_ns)
        self.servo.reset()
        self._arm_at_ns = now.raw_ns + _REARM_NS
        return now._replace(clock_ns=now.clock_ns + delta_ns)

    def tai_offset_s(self, estimate: Estimate) -> int | None:
        """None too in a leap's window, where the kernel moves the offset itself."""
        table = self.context.leap_table
        return (
            table.tai_offset_s(estimate.reference_ns)
            if table and not self.leaps.in_window(estimate.reference_ns)
            else None
        )

    def _status(self, now: Reading, estimate: Estimate | None) -> Status:
        if estimate is None:
            return Status(False, MAX_KERNEL_ERROR_S, MAX_KERNEL_ERROR_S)
        # The kernel leaps at its own next midnight, so its day must be the right one too.
        armed = (
            self.config.clock.leap == "kernel"
            and now.raw_ns >= self._arm_at_ns
            and self.leaps.today(now.clock_ns)
        )
        return Status(
            self.standing.synchronized,
            bound_s(now.clock_ns, estimate),
            math.hypot((now.clock_ns - estimate.reference_ns) / SECOND_NS, estimate.sigma_s),
            self.leaps.today(estimate.reference_ns) if armed else Leap.NONE,
            self.tai_offset_s(estimate),
        )

    def _warn(self, text: str) -> None:
        self._outbox.append(Notice(logging.WARNING, text))


def _step_policy(config: Config) -> StepPolicy:
    limits = (config.step.startup_seconds, config.step.forward_seconds, config.step.backward_seconds)
    return StepPolicy(*(math.inf if limit == "never" else limit for limit in limits))
