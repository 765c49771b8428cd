"""The engine: readings and events in, actions out.

    sources -> per-source filter -> select and combine -> step or steer -> kernel status

The daemon and the simulator both drive it the same way. They call `wake` when `wake_at_ns` has come
(earlier does no harm) and `deliver` for each event, and carry out what those return.
"""

import logging
import math
from random import Random

from qsyncd.clock.protocol import MAX_KERNEL_ERROR_S, Leap, Reading, Setting, Status
from qsyncd.config.model import Config
from qsyncd.engine.acceptance import AcceptancePolicy, Held
from qsyncd.engine.actions import Action, Notice, Publish, SavedState, SetRate
from qsyncd.engine.counters import RunningCounters
from qsyncd.engine.discipline import ClockDiscipline
from qsyncd.engine.fitness import BUILD_DATE_NS
from qsyncd.engine.hierarchy import Hierarchy
from qsyncd.engine.interference import Disturbance, InterferenceDetector
from qsyncd.engine.intervals import bound_s, shifted, span, widened
from qsyncd.engine.leap import WINDOW_NS, LeapSecondHandler
from qsyncd.engine.saved_state import StateSaver
from qsyncd.engine.source_list import SourceList
from qsyncd.engine.sync_state import SLEWING_BEYOND_S, SyncState
from qsyncd.engine.tolerance import OscillatorTolerance
from qsyncd.errors import QsyncdError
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
        saved: SavedState,
        random: Random,
        leap_table: LeapTable | None = None,
        floor_ns: int = BUILD_DATE_NS,
    ) -> None:
        self._outbox: list[Action] = []
        self.config = config
        self.started_ns = now.raw_ns
        self.context = Context(random, leap_table)
        self.counters = RunningCounters()
        policy = AcceptancePolicy(self.context)
        self.sync_state = SyncState(config, policy)
        self.tolerance = OscillatorTolerance(
            config.clock.tolerance_ppm * 1e-6, saved.tolerance, now.raw_ns, self._outbox
        )
        self._saver = StateSaver(saved, now, self._outbox)
        self._interference = InterferenceDetector(now, self.counters, self._outbox)
        self._discipline = ClockDiscipline(
            config, now, self._interference, policy, self.counters, self._outbox
        )
        self.leaps = LeapSecondHandler(self.context, self._interference, self._outbox)
        self.hierarchy = Hierarchy(config.ntp_server, self.context, now.raw_ns) if config.ntp_server else None
        self.sources = SourceList(
            config,
            self.context,
            self._saver.hint,
            self.leaps,
            policy,
            self.tolerance,
            self.hierarchy,
            floor_ns,
            self._outbox,
        )
        self._held: Estimate | None = None
        self._carried_over = self._saver.carried_over(now, self.tolerance.value)
        if self._carried_over:
            self.sources.inherited = saved.contradictions
        # The saved time may be wrong too, so it moves only a clock that cannot be right: one with no RTC.
        self._saved_time_ns = saved.time_ns if now.clock_ns < floor_ns else None
        self.context.saved_time_ns = saved.time_ns

    @property
    def servo(self) -> Servo:
        return self._discipline.servo

    @property
    def wake_at_ns(self) -> int:
        return min(self._discipline.due_ns, self.sources.wake_at_ns, self._interference.due_ns)

    @property
    def resting_setting(self) -> Setting:
        """The learned rate, on which to leave the clock."""
        return Setting.nearest(self._saver.resting_rate)

    def wake(self, now: Reading) -> list[Action]:
        now = self._check_clock(now)
        self.sources.wake(now)
        return self._control_if_due(now)

    def deliver(self, now: Reading, source: int, event: Event) -> list[Action]:
        now = self._check_clock(now)
        self.sources.deliver(now, source, event)
        return self._control_if_due(now)

    def reconfigure(self, now: Reading, config: Config) -> list[Action]:
        now = self._check_clock(now)
        self.config = self.sync_state.config = config
        self.tolerance.configured = config.clock.tolerance_ppm * 1e-6
        if self.hierarchy and config.ntp_server:
            self.hierarchy.settings = config.ntp_server
        self.sources.configure(config)
        self._discipline.configure(config, now)
        return self._control_if_due(now)

    def burst(self, now: Reading) -> list[Action]:
        """Measure now, even with a source that has spent its allowance of bursts."""
        now = self._check_clock(now)
        for association in self.sources.associations.values():
            association.source.force_burst(now)
        return self._control_if_due(now)

    def step_now(self, now: Reading) -> list[Action]:
        """Accept what the sources now say, and step to it in either direction."""
        now = self._check_clock(now)
        self._select(now, forced=True)
        estimate, selection = self.estimate(now.raw_ns), self.sources.selection
        if selection.claims and not selection.no_majority:
            raise QsyncdError(f"the time is in doubt: {selection.reason}; try again in a few seconds")
        if (
            estimate is None
            or selection.claims
            or not (selection.estimate or self.sync_state.trusts(now.raw_ns, estimate))
        ):
            raise QsyncdError(f"there is no time to step to: {selection.reason}; see `qsyncd sources`")
        self._control(self._discipline.step_on_request(now, estimate))
        return self._flush()

    def step_refused(self, now: Reading, delta_ns: int) -> list[Action]:
        """The kernel refused a `Step`, and the clock actions after it were not carried out."""
        self._discipline.step_refused(now)
        self._control(now)
        return self._flush()

    def stop(self, now: Reading) -> list[Action]:
        self._outbox.append(SetRate(self.resting_setting))
        self._saver.save(self.estimate(now.raw_ns) if self.sync_state.synchronized else None)
        self.sources.stop()
        return self._flush()

    def estimate(self, raw_ns: int) -> Estimate | None:
        return self._held.at(raw_ns) if self._held else None

    def offset_and_bound(self, reading: Reading) -> tuple[float, float, float] | tuple[None, None, None]:
        """The clock's offset, its bound and its standard deviation, far cheaper than a snapshot."""
        estimate = self.estimate(reading.raw_ns)
        if estimate is None or self._interference.suspended(reading):
            return None, None, None
        now = self.leaps.unfolded(reading)
        offset_s = (now.clock_ns - estimate.reference_ns) / SECOND_NS
        return offset_s, self.bound_of_s(now.clock_ns, estimate), estimate.sigma_s

    def error_bound_s(self, now: Reading) -> float | None:
        return self.offset_and_bound(now)[1]

    def bound_of_s(self, time_ns: int, estimate: Estimate) -> float:
        """The bound on the error of a clock that reads this time at the estimate's instant."""
        widest_s = bound_s(time_ns, estimate)
        for claim in self.sources.selection.claims:
            widest_s = max(widest_s, bound_s(time_ns, claim.at(estimate.raw_ns)))
        # In a leap's window there are two timescales, a second apart.
        return widest_s + self.leaps.has_begun(estimate.latest_ns)

    def _flush(self) -> list[Action]:
        actions = self._outbox.copy()
        self._outbox.clear()
        return actions

    def _check_clock(self, reading: Reading) -> Reading:
        """Account for leaps and outside interference, and return the reading to decide by."""
        now = self.leaps.unfolded(reading)
        if disturbance := self._interference.check(now):
            self._discipline.restart(now)
        self.context.clock_offset_ns += self._interference.outside_step_ns
        if (step_ns := self._interference.outside_step_ns) and self._discipline.stepped_outside(now, step_ns):
            self.sources.burst(now)
        if disturbance is Disturbance.SUSPENDED:
            self._held = self._carried_over = None
            self.leaps.cancel()
            self.sources.reset_all(now)
        if self._saved_time_ns is not None:
            saved_ns, self._saved_time_ns = self._saved_time_ns, None
            return self._discipline.step_to_saved_time(now, saved_ns)
        if self.leaps.leap and self._held and self.leaps.is_over(self._held.at(now.raw_ns).reference_ns):
            self._finish_leap(now, self._held, by_kernel=now is not reading)
            return reading
        return now

    def _finish_leap(self, now: Reading, held: Estimate, *, by_kernel: bool) -> None:
        delta_ns = self.leaps.finish(by_kernel=by_kernel)
        self._held = shifted(held, delta_ns)
        self.sources.shift(delta_ns, self.leaps.midnight_ns)
        if by_kernel:
            self._interference.step(now, delta_ns)
        self._discipline.leap_applied(now, by_kernel=by_kernel)
        self.counters.events["leap_seconds"] += 1

    def _control_if_due(self, now: Reading) -> list[Action]:
        """Run a control period if one is due, or if the sources have news that cannot wait for it."""
        due = now.raw_ns >= self._discipline.due_ns
        if (
            (due and not self._discipline.may_reuse_slope(now))
            or self.sources.urgent
            or (self.sources.changed and (due or self._cannot_wait(now)))
        ):
            self._control(now)
        elif due:
            self._outbox.append(SetRate(self._discipline.reuse_slope(now)))
            if self._held:
                self.counters.period(self.servo, self.counters.offset_s)
        return self._flush()

    def _cannot_wait(self, now: Reading) -> bool:
        if self._discipline.checking:
            return True
        if self.sources.selection.estimate is None:
            self._select(now)
            selection = self.sources.selection
            return selection.estimate is not None or self.sync_state.has_news(
                now, self.estimate(now.raw_ns), selection, self.servo.quantum_s
            )
        return (
            self.config.servo.raw
            and self._discipline.raw_offset_s(now, self.sources.selection.selected) is not None
        )

    def _review_tolerance(self, now: Reading) -> None:
        before = self.tolerance.value
        changed_ns = self.tolerance.review(now.raw_ns, self.sources.associations.values())
        self._saver.tolerance = self.tolerance.learned
        if not (growth := self.tolerance.value - before):
            return
        self.sources.apply_tolerance()
        self._saver.save(None)
        if changed_ns is not None and (held := self.estimate(now.raw_ns)):
            self._held = widened(held, growth * (now.raw_ns - changed_ns) / SECOND_NS, growth)

    def _select(self, now: Reading, *, forced: bool = False) -> None:
        self._review_tolerance(now)
        held, before, sync_state = self.estimate(now.raw_ns), self.sources.selection.selected, self.sync_state
        known = held or (self._carried_over and self._carried_over.at(now.raw_ns))
        selection = self.sources.select(
            now, Held(known, sync_state.trusts(now.raw_ns, held), sync_state.starting), forced=forced
        )
        self._held = selection.estimate or held
        self._saver.note_contradictions(self.sources.contradictions())
        self.leaps.review_smearing(self.sources.associations.values())
        if self._held is None:
            return
        if held and (new := selection.estimate):
            moved_ns = new.reference_ns - held.reference_ns
            if abs(moved_ns) > WINDOW_NS:
                self.leaps.cancel()
            consistent = overlaps(held, span(new))
            if not consistent and moved_ns > SLEWING_BEYOND_S * SECOND_NS:
                self.tolerance.paused(now.raw_ns)
            if before and before != selection.selected and consistent and self.sync_state.synchronized:
                self._discipline.source_switched(moved_ns / SECOND_NS, held.sigma_s)
        self.leaps.vote(self._held, selection.agreeing)

    def _control(self, now: Reading) -> None:
        if self.sources.changed or self.sources.selection.estimate is None:
            self._select(now)
        estimate, selection, sync_state = self.estimate(now.raw_ns), self.sources.selection, self.sync_state
        if estimate is None:
            setting = self._discipline.free_run(now, self._saver.resting_rate)
        elif not self._discipline.may_correct(now, estimate, selection, starting=sync_state.starting):
            setting = self._discipline.free_run(now, estimate.rate)
        else:
            if not self.leaps.in_window(estimate.reference_ns):
                now = self._discipline.step_if_due(now, estimate, starting=sync_state.starting)
            setting = self._discipline.steer(now, estimate, selection.selected)
        if notice := sync_state.update(now, estimate, selection, self.servo.quantum_s):
            self._outbox.append(notice)
        self.context.synchronized = sync_state.synchronized
        self._place_in_hierarchy(now)
        if sync_state.synchronized:
            self.context.saved_time_ns = None
        self.context.clock_offset_ns = now.clock_ns - estimate.reference_ns if estimate else 0
        if estimate:
            self.leaps.track(estimate)
            self._saver.before_rate(estimate, setting.rate)
            self.counters.period(self.servo, self.context.clock_offset_ns / SECOND_NS)
        self._outbox += [SetRate(setting), Publish(self._status(now, estimate))]
        if estimate and sync_state.synchronized:
            self._saver.after_rate(estimate)
        lapse_ns = sync_state.lapses_at_ns(now._replace(setting=setting), estimate, selection)
        self._discipline.plan(
            now, min(self.leaps.next_moment_ns(now.raw_ns), selection.review_at_ns, lapse_ns)
        )

    def _place_in_hierarchy(self, now: Reading) -> None:
        if (hierarchy := self.hierarchy) is None:
            return
        was_local, selection = hierarchy.local, self.sources.selection
        hierarchy.update(
            now.raw_ns,
            self.sources.associations.values(),
            selection.selected,
            has_time=self.sync_state.has_time,
            in_doubt=bool(selection.claims),
        )
        if hierarchy.local != was_local:
            self.sources.changed = True
            began = f"serving this host's own time at stratum {hierarchy.settings.local_stratum}"
            self._outbox.append(Notice(logging.INFO, began if hierarchy.local else f"no longer {began}"))

    def _status(self, now: Reading, estimate: Estimate | None) -> Status:
        if estimate is None:
            return Status(False, MAX_KERNEL_ERROR_S, MAX_KERNEL_ERROR_S)
        return Status(
            self.sync_state.synchronized,
            # systemd reads only this field, and takes anything less for synchronized.
            self.bound_of_s(now.clock_ns, estimate) if self.sync_state.synchronized else MAX_KERNEL_ERROR_S,
            math.hypot((now.clock_ns - estimate.reference_ns) / SECOND_NS, estimate.sigma_s),
            self.leaps.kernel_flag(now, estimate) if self.config.clock.leap == "kernel" else Leap.NONE,
            self.leaps.tai_offset_s(estimate),
        )
