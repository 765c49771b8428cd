"""Whether the clock is synchronized, and why or why not."""

import logging
from bisect import bisect_left

from qsyncd.clock.protocol import MAX_KERNEL_ERROR_S, MAX_RATE, TICK_RATE, Reading
from qsyncd.config.model import Config
from qsyncd.engine.acceptance import AcceptancePolicy
from qsyncd.engine.actions import Notice
from qsyncd.engine.intervals import bound_s, distance_s
from qsyncd.engine.selection import Selection
from qsyncd.estimate.estimate import Estimate
from qsyncd.measurement import SECOND_NS
from qsyncd.snapshot import State
from qsyncd.sources.base import NEVER
from qsyncd.text import duration

SLEWING_BEYOND_S = 0.1
"""Near the step threshold of RFC 5905, and far above what a change of sources or routes brings."""
_SYNCHRONIZED_WITHIN_S = 0.001
"""Far less, so that a service that waits for the state starts on a clock that has arrived."""
LEAP_SLEW_S = 1.5
"""A smaller offset may be a leap second, which is slewed whatever the step limits are."""
_LOOK_AHEAD_NS, _LOOK_STEP_NS = 128 * SECOND_NS, 1_000_000
"""Further than the longest control period, and as finely as a timer can be set."""
_GOOD = (State.SYNCHRONIZED, State.HOLDOVER)


class SyncState:
    def __init__(self, config: Config, policy: AcceptancePolicy) -> None:
        self.config = config
        self._policy = policy
        self._jump_pending = False
        self.state = State.STARTING
        self.starting = True
        """The clock has not been synchronized yet."""
        self._holdover_since_ns: int | None = None
        self._no_majority = False

    @property
    def synchronized(self) -> bool:
        return self.state in _GOOD

    @property
    def has_time(self) -> bool:
        """Whether the estimate is good, even if the clock has not reached it yet."""
        return self.synchronized or self.state is State.SLEWING

    def holdover_s(self, raw_ns: int) -> float:
        return 0.0 if self._holdover_since_ns is None else (raw_ns - self._holdover_since_ns) / SECOND_NS

    def trusts(self, raw_ns: int, estimate: Estimate | None) -> bool:
        """Whether the estimate is good enough to count as synchronized with no source to follow."""
        return (
            estimate is not None
            and not self.starting
            and self.holdover_s(raw_ns) < self.config.selection.holdover_seconds
            and distance_s(estimate) <= self.config.selection.max_distance_seconds
        )

    def evaluate(
        self, now: Reading, estimate: Estimate | None, selection: Selection, quantum_s: float
    ) -> State:
        """The state that fits this instant. It changes nothing."""
        if estimate is None:
            return State.STARTING if self.starting else State.UNSYNCHRONIZED
        if (
            self._contradicted(now, selection)
            or self._beyond_max_change(now, estimate)
            or (selection.estimate is None and not self.trusts(now.raw_ns, estimate))
        ):
            return State.UNSYNCHRONIZED
        allowed_s = (
            (SLEWING_BEYOND_S if self.synchronized else _SYNCHRONIZED_WITHIN_S)
            + 2 * quantum_s
            + 2 * estimate.sigma_s
        )
        if abs(now.clock_ns - estimate.reference_ns) > allowed_s * SECOND_NS:
            return State.SLEWING
        if bound_s(now.clock_ns, estimate) >= MAX_KERNEL_ERROR_S:
            return State.UNSYNCHRONIZED  # the kernel would say so whatever it was told
        return State.SYNCHRONIZED if selection.estimate else State.HOLDOVER

    def has_news(
        self, now: Reading, estimate: Estimate | None, selection: Selection, quantum_s: float
    ) -> bool:
        """Whether the kernel or the log would be told something that they have not been."""
        state = self.evaluate(now, estimate, selection, quantum_s)
        told = (self.state, self._no_majority, self._jump_pending)
        return (state, selection.no_majority, selection.jump_ns is not None) != told

    def update(
        self, now: Reading, estimate: Estimate | None, selection: Selection, quantum_s: float
    ) -> Notice | None:
        """Move to the state that fits, and return the log line if that is news."""
        if selection.estimate:
            self._holdover_since_ns = None
        elif self._holdover_since_ns is None and not self.starting:
            self._holdover_since_ns = now.raw_ns
        if not self.has_news(now, estimate, selection, quantum_s):
            return None
        self.state = self.evaluate(now, estimate, selection, quantum_s)
        self._no_majority, self._jump_pending = selection.no_majority, selection.jump_ns is not None
        routine = self.state is State.SYNCHRONIZED or (
            self.starting and not (self._no_majority or self._jump_pending)
        )
        self.starting = self.starting and not self.synchronized
        # The log has said that the source is unstable, and need not follow each of its jumps.
        level = logging.DEBUG if selection.unstable else logging.INFO if routine else logging.WARNING
        return Notice(level, f"{self.state}: {self.reason(self.state, now, estimate, selection)}")

    def lapses_at_ns(self, now: Reading, estimate: Estimate | None, selection: Selection) -> int:
        """When the bounds will have grown so far that the kernel must be told, if that is soon."""
        if estimate is None or not self.synchronized or (selection.estimate and not selection.claims):
            return NEVER

        def has_lapsed(elapsed_ns: int) -> bool:
            clock_ns = now.clock_ns + elapsed_ns + round(elapsed_ns * now.setting.rate)
            then = now._replace(raw_ns=now.raw_ns + elapsed_ns, clock_ns=clock_ns)
            return self._contradicted(then, selection) or (
                selection.estimate is None and not self.trusts(then.raw_ns, estimate.at(then.raw_ns))
            )

        ahead_ns = range(_LOOK_STEP_NS, _LOOK_AHEAD_NS, _LOOK_STEP_NS)
        if not has_lapsed(ahead_ns[-1]):
            return NEVER
        return now.raw_ns + ahead_ns[bisect_left(ahead_ns, True, key=has_lapsed)]

    def slew_s(self, now: Reading, estimate: Estimate) -> float:
        """How long the clock needs to reach the estimate, at the fastest slew."""
        gap_s = (estimate.reference_ns - now.clock_ns) / SECOND_NS
        spare_rate = MAX_RATE - (estimate.rate if gap_s > 0 else -estimate.rate)
        return abs(gap_s) / max(min(self.config.servo.max_slew_ppm * 1e-6, spare_rate), TICK_RATE)

    def reason(self, state: State, now: Reading, estimate: Estimate | None, selection: Selection) -> str:
        if estimate is None or state in _GOOD or selection.claims:
            return selection.reason
        offset_s = (now.clock_ns - estimate.reference_ns) / SECOND_NS
        off = f"the clock is {duration(abs(offset_s))} {'ahead' if offset_s > 0 else 'behind'}"
        if self._beyond_max_change(now, estimate):
            return f"{off}, which is over step.max_change_seconds; `qsyncd step` corrects it"
        if state is State.SLEWING and self._awaits_undo(now, estimate):
            return (
                f"{off}; step.undo will take the step back unless the sources confirm it, "
                "and `qsyncd step` corrects it now"
            )
        if state is State.SLEWING:
            key = "startup" if self.starting else "backward" if offset_s > 0 else "forward"
            if abs(offset_s) > LEAP_SLEW_S:
                off += f", which step.{key}_seconds does not allow to be stepped"
            needs = duration(max(self.slew_s(now, estimate), 1.0))
            return f"{off}; slewing takes about {needs}, and `qsyncd step` corrects it now"
        if selection.estimate or self.starting:
            return selection.reason
        return f"{selection.reason}; holdover has passed its limit"

    def _contradicted(self, now: Reading, selection: Selection) -> bool:
        """Whether some source that may be right puts the clock beyond the distance limit."""
        limit_s = self.config.selection.max_distance_seconds
        return selection.refutes or any(
            bound_s(now.clock_ns, claim.at(now.raw_ns)) > limit_s for claim in selection.claims
        )

    def _awaits_undo(self, now: Reading, estimate: Estimate) -> bool:
        """A clock within the sources' interval is slewed, even under step.undo."""
        within = estimate.earliest_ns <= now.clock_ns <= estimate.latest_ns
        return not within and self._policy.undo.applies(now.raw_ns, estimate.reference_ns - now.clock_ns)

    def _beyond_max_change(self, now: Reading, estimate: Estimate) -> bool:
        return self._policy.exceeds_max_change(estimate.reference_ns - now.clock_ns, starting=self.starting)
