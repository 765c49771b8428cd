"""The clock discipline: when to step, and what to give the servo in each period."""

import logging
import math

from qsyncd.clock.protocol import Reading, Setting
from qsyncd.config.model import Config
from qsyncd.engine.acceptance import AcceptancePolicy
from qsyncd.engine.actions import Action, Notice, Step
from qsyncd.engine.association import Association
from qsyncd.engine.counters import RunningCounters
from qsyncd.engine.interference import InterferenceDetector
from qsyncd.engine.selection import Selection
from qsyncd.engine.sync_state import LEAP_SLEW_S, SLEWING_BEYOND_S
from qsyncd.estimate.estimate import Estimate
from qsyncd.measurement import SECOND_NS
from qsyncd.servo.steering import SLOPE_LIFETIME_S, Servo, Tuning
from qsyncd.servo.step import StepPolicy
from qsyncd.text import duration

_IDLE_POLL_S = 64.0
"""With no source selected, control periods are as for the default `minpoll`."""
_OWN_ERROR_SIGMAS = 4.0
"""A smaller move may correct the old estimate, as after a long poll, and must not be put off for hours."""
_LARGEST_SWITCH_GAP_S = 0.05
"""Path asymmetry explains less than this, so a larger gap is an error, to be slewed out at full rate."""
_CHECK_NS = 5 * SECOND_NS
"""How long the sources get to confirm an outside step: enough for a request, and another if it is lost."""
_WARNED_STEP_NS = SECOND_NS
"""A larger step shows in other programs' logs, so even at start-up its cause should be easy to find."""
_AFTER_REFUSAL_NS = 600 * SECOND_NS
"""A step that the kernel refused would be refused again, with another error in the log."""


class ClockDiscipline:
    def __init__(
        self,
        config: Config,
        now: Reading,
        interference: InterferenceDetector,
        policy: AcceptancePolicy,
        counters: RunningCounters,
        outbox: list[Action],
    ) -> None:
        self.servo = Servo(Tuning(**dict(config.servo)))
        self.due_ns = now.raw_ns
        """When the next control period starts."""
        self._interference, self._counters, self._outbox = interference, counters, outbox
        self._steered_ns = now.raw_ns
        self._slewing_leap = False
        self._policy = policy
        self._set_ahead_ns: int | None = None
        self._last_step_counter = ""
        self._no_step_until_ns = now.raw_ns
        self.configure(config, now)

    def configure(self, config: Config, now: Reading) -> None:
        if (tuning := Tuning(**dict(config.servo))) != self.servo.tuning:
            self.servo.retune(tuning)
        limits = (config.step.startup_seconds, config.step.forward_seconds, config.step.backward_seconds)
        self._steps = StepPolicy(*(math.inf if limit == "never" else limit for limit in limits))
        self._policy.undo.enabled, self._policy.max_change_s = (
            config.step.undo,
            config.step.max_change_seconds,
        )
        self.due_ns = self._slope_expires_ns = now.raw_ns

    def restart(self, now: Reading) -> None:
        """The clock was stepped or its rate was changed: start again at once from wherever it is."""
        self.servo.reset()
        self.due_ns = self._slope_expires_ns = now.raw_ns

    def leap_applied(self, now: Reading, *, by_kernel: bool) -> None:
        self.restart(now)
        self._slewing_leap = not by_kernel

    def source_switched(self, gap_s: float, sigma_s: float) -> None:
        """The estimate, which had this standard deviation, has moved as other sources were selected."""
        if _OWN_ERROR_SIGMAS * sigma_s < abs(gap_s) < _LARGEST_SWITCH_GAP_S:
            self.servo.source_switched(gap_s)

    def stepped_outside(self, now: Reading, delta_ns: int) -> bool:
        """Return whether to ask the sources first: a hypervisor sets the clock ahead after a pause."""
        self._policy.undo.stepped_outside(delta_ns)
        if ahead := delta_ns > SLEWING_BEYOND_S * SECOND_NS:
            self._set_ahead_ns = now.raw_ns
        return ahead

    def step_to_saved_time(self, now: Reading, saved_ns: int) -> Reading:
        if saved_ns - now.clock_ns <= self._steps.startup_s * SECOND_NS:
            return now
        return self._step(now, saved_ns - now.clock_ns, "startup", "to the last saved time")

    @property
    def checking(self) -> bool:
        """Whether an outside step awaits the next sample."""
        return self._set_ahead_ns is not None

    def may_correct(self, now: Reading, estimate: Estimate, selection: Selection, *, starting: bool) -> bool:
        """Not beyond step.max_change_seconds, and not by much towards a time that is in doubt."""
        if (set_ns := self._set_ahead_ns) is not None and (
            now.raw_ns > set_ns + _CHECK_NS or any(a.sampled_ns > set_ns for a in selection.agreeing)
        ):
            self._set_ahead_ns = None
        delta_ns = estimate.reference_ns - now.clock_ns
        if (self.checking or selection.claims) and abs(delta_ns) > SLEWING_BEYOND_S * SECOND_NS:
            return False
        return not self._policy.exceeds_max_change(delta_ns, starting=starting)

    def step_if_due(self, now: Reading, estimate: Estimate, *, starting: bool) -> Reading:
        """Return the reading as it will be afterwards."""
        offset_s = abs(now.clock_ns - estimate.reference_ns) / SECOND_NS
        self._slewing_leap = self._slewing_leap and 0.001 < offset_s < LEAP_SLEW_S
        if self._slewing_leap or now.raw_ns < self._no_step_until_ns:
            return now
        undo = self._policy.undo.allows(now.raw_ns, estimate.reference_ns - now.clock_ns)
        delta_ns = self._steps.step_ns(now.clock_ns, estimate, starting=starting, undo=undo)
        purpose = "to take back an earlier step (step.undo)" if undo else "to its sources' time"
        kind = "startup" if starting else "forward" if delta_ns > 0 else "backward"
        return self._step(now, delta_ns, kind, purpose) if delta_ns else now

    def step_on_request(self, now: Reading, estimate: Estimate) -> Reading:
        delta_ns = estimate.reference_ns - now.clock_ns
        return self._step(now, delta_ns, "requested", "as `qsyncd step` asked") if delta_ns else now

    def step_refused(self, now: Reading) -> None:
        self._policy.undo.step_refused()
        self._counters.events[self._last_step_counter] -= 1
        self._interference.restart(now)
        self._no_step_until_ns = now.raw_ns + _AFTER_REFUSAL_NS
        self.restart(now)

    def free_run(self, now: Reading, rate: float) -> Setting:
        """Run a period with no time to steer to."""
        return self._commit(now, self.servo.free_run(now, rate))

    def steer(self, now: Reading, estimate: Estimate, selected: tuple[Association, ...]) -> Setting:
        poll_s = min([association.source.interval_s for association in selected], default=_IDLE_POLL_S)
        if self.servo.tuning.raw:
            offset_s = (now.clock_ns - estimate.reference_ns) / SECOND_NS
            sampled_s = self.raw_offset_s(now, selected)
            setting = self.servo.steer_raw(offset_s if sampled_s is None else sampled_s, estimate, poll_s)
            # The next sample ends the period; the timer is for when it is lost.
            return self._commit(now, setting, periods=1.25)
        return self._commit(now, self.servo.steer(now, estimate, poll_s))

    def plan(self, now: Reading, latest_ns: int) -> None:
        """After a full control period: the next full one must start by `latest_ns`."""
        self.due_ns = min(self.due_ns, latest_ns)
        self._slope_expires_ns = min(now.raw_ns + round(SLOPE_LIFETIME_S * SECOND_NS), latest_ns)

    def may_reuse_slope(self, now: Reading) -> bool:
        """Whether this period is so short that only the control law need run in it, which saves CPU time."""
        end_ns = now.raw_ns + round(self.servo.period_s * SECOND_NS)
        return end_ns <= self._slope_expires_ns and not self.servo.tuning.raw

    def reuse_slope(self, now: Reading) -> Setting:
        return self._commit(now, self.servo.reuse_slope(now))

    def raw_offset_s(self, now: Reading, selected: tuple[Association, ...]) -> float | None:
        """For raw mode: the offset by the best source's sample, if that is new and the period nearly over."""
        best = max(selected, key=lambda association: association.weight, default=None)
        if best is None or best.sampled_ns < self._steered_ns + 0.9 * self.servo.period_s * SECOND_NS:
            return None
        return None if best.suspects else best.sample_offset_s(now)

    def _commit(self, now: Reading, setting: Setting, periods: float = 1.0) -> Setting:
        self._steered_ns = now.raw_ns
        self.due_ns = now.raw_ns + round(periods * self.servo.period_s * SECOND_NS)
        if self._set_ahead_ns is not None and now.raw_ns <= self._set_ahead_ns + _CHECK_NS:
            self.due_ns = min(self.due_ns, self._set_ahead_ns + _CHECK_NS + 1)
        self._interference.set_rate(setting)
        return setting

    def _step(self, now: Reading, delta_ns: int, kind: str, purpose: str) -> Reading:
        self._last_step_counter = f"{kind}_steps"
        self._counters.events[self._last_step_counter] += 1
        text = f"stepped the clock by {duration(delta_ns / SECOND_NS, signed=True)}, {purpose}"
        routine = kind == "startup" and abs(delta_ns) <= _WARNED_STEP_NS
        self._outbox += [Step(delta_ns), Notice(logging.INFO if routine else logging.WARNING, text)]
        self._policy.undo.stepped(now.raw_ns, delta_ns)
        self._interference.step(now, delta_ns)
        self.restart(now)
        return now._replace(clock_ns=now.clock_ns + delta_ns)
