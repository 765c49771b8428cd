"""Invariants on the time that the daemon holds: its error, its bound, and the evidence for a jump."""

from benchmarks.campaign.watch import Watch
from qsyncd.engine.actions import Step
from qsyncd.measurement import SECOND_NS
from qsyncd.snapshot import SourceState

REPLIES_TO_DETECT = 8
"""A jump must be noticed by the time that some honest server has answered this often."""
SETTLING_POLLS = 4
"""The first burst gives only a rough rate, and the clock runs on that until the next poll."""
SHORT_S, LONG_S, DAY_S = 120, 900, 86_400
"""A lone source's jump must last the first if it is forward by up to a day, and else the second."""


class ErrorBound(Watch):
    """The true error is within the bound, as long as the bound's stated conditions hold."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        pauses = [event for event in self.scenario.event if event.kind == "pause"]
        self._jumps_s = sorted(event.at_seconds + event.duration_seconds for event in pauses)
        self._leap_passed = False
        # A reference clock cannot announce a leap.
        self._leap_known = self.scenario.leap_table == "current" or all(
            server.kind not in ("sock", "shm") and getattr(server, "timescale", "") != "utc"
            for server in self.scenario.server
        )

    def started(self):
        self._selection = self._replies_at_jump = None
        self._candidates = {}
        self._leap_foreseen = self._astray = self._misled_then = False

    def acted(self, action):
        """Keep the estimates that the daemon last followed, each with whether its server has ever lied."""
        sources = self.host.engine.sources
        if sources.selection is not self._selection and sources.selection.estimate:
            self._selection = sources.selection
            # A server can be replaced, and its estimate dropped, by the selection that follows it.
            self._candidates = {
                a: (a.estimate, self.lie_of(a) is not None) if a.estimate else self._candidates[a]
                for a in sources.associations.values()
                if (a.estimate or a in self._candidates)
                and (a in self._selection.agreeing or (a.estimate and a.state is SourceState.FALSETICKER))
            }
            self._misled_then = self._misled(self._candidates.values())

    def sampled(self, row):
        self.acted(None)
        self._note_jumps(row)
        self.counts["rows"] += 1
        if row.bound_s is None or abs(row.error_s) <= row.bound_s:
            if self._astray:
                self._replies_at_jump, self._astray = None, False  # the jump has been detected
        elif self._misled_then or self._misled(self._candidates.values()) or self._misled(self._claims()):
            self.counts["excused: rows outside the bound with no honest majority"] += 1
        elif self._replies_at_jump is not None:
            self._astray = True
            self.counts["excused: rows outside the bound before a jump was detected"] += 1
        else:
            self.fail("error bound", f"error {row.error_s} s, bound {row.bound_s} s")

    def _misled(self, candidates):
        wrong = sum(lied and not self.is_right(estimate) for estimate, lied in candidates)
        return wrong > 0 and 2 * wrong >= len(candidates)

    def _claims(self):
        """Once a pause has made the time held wrong, the bound rests on what the sources say now."""
        if self._selection is None or self.is_right(self._selection.estimate):
            return []
        associations = self.host.engine.sources.associations.values()
        return [(a.claim or a.estimate, self.lie_of(a) is not None) for a in associations if a.estimate]

    def _replies(self):
        return {a: a.source.health.accepted for a in self.host.engine.sources.associations.values()}

    def _has_had_replies_to_detect(self):
        """A source counts the replies of all its servers together, and those of a liar must not count."""
        replies, before = self._replies(), self._replies_at_jump
        before |= {a: count for a, count in replies.items() if self.lie_of(a) is not None}
        return any(count - before.get(a, 0) >= REPLIES_TO_DETECT for a, count in replies.items())

    def _note_jumps(self, row):
        """A pause is a jump, and so is a leap second that the daemon had no way to know of."""
        jumped = False
        while self._jumps_s and self._jumps_s[0] <= row.time_s:
            jumped = bool(self._jumps_s.pop(0))
        if self.world.leapt() and not self._leap_passed:
            self._leap_passed = True
            jumped = jumped or not self._leap_foreseen
        if jumped:
            self._astray, self._replies_at_jump = False, self._replies()
        elif self._replies_at_jump is not None and self._has_had_replies_to_detect():
            self._replies_at_jump = None
        if self.world.leap and not self._leap_passed:
            informed = self._leap_known and row.bound_s is not None and self._replies_at_jump is None
            liars = sum(lied for _, lied in self._candidates.values())
            self._leap_foreseen = informed and 2 * liars < len(self._candidates)


class Accuracy(Watch):
    """While every server is right to within a few milliseconds, the clock's error stays of that order."""

    def sampled(self, row):
        if self.plan.accuracy_s is None or row.time_s < SETTLING_POLLS * self.plan.poll_s:
            return
        self.counts["rows among wandering servers"] += 1
        if abs(row.error_s) > self.plan.accuracy_s:
            self.fail("accuracy", f"error {row.error_s} s, where {self.plan.accuracy_s} s is allowed")


class Evidence(Watch):
    """The daemon leaves a right time for a wrong one only on the evidence that its policy asks for."""

    def started(self):
        self._held = self._selection = None
        self._asleep_ns = self.world.clock.asleep_ns
        self._steps_s, self._contradicted = [], {}

    def acted(self, action):
        engine = self.host.engine
        if self.world.clock.asleep_ns != self._asleep_ns:
            self.started()  # after a suspend no time is held
        if (selection := engine.sources.selection) is not self._selection:
            self._selection = selection
            self._note_contradictions(selection)
            if selection.estimate:
                self._check_move(selection)
                self._held = selection.estimate
        if isinstance(action, Step):
            self._steps_s.append(action.delta_ns / SECOND_NS)
            before_ns = self.world.clock.read().clock_ns - action.delta_ns
            if self._held is None and before_ns >= self.scenario.floor_ns:
                self.fail("false time", f"stepped a plausible clock by {self._steps_s[-1]} s with no source")

    def _note_contradictions(self, selection):
        if not (selection.no_majority and self._held and self.is_right(self._held)):
            return
        disputed = [a for a in self.host.engine.sources.associations.values() if a.estimate and a.answering]
        if right := {a for a in disputed if self.is_right(a.estimate) and not a.suspects}:
            self._contradicted |= {a: (a.jumps.since_ns, right) for a in disputed if a not in right}

    def _check_move(self, selection):
        new, raw_ns = selection.estimate, self.world.raw_ns()
        if self._held is None or self.is_right(new) or not self.is_right(self._held):
            return
        old, new = self._held.at(raw_ns), new.at(raw_ns)
        if new.earliest_ns <= old.latest_ns and old.earliest_ns <= new.latest_ns:
            return  # no jump: the lie is within the stated errors
        self.counts["wrong jumps that were accepted"] += 1
        jump_s = (new.reference_ns - old.reference_ns) / SECOND_NS
        if len(selection.agreeing) > 1 or self.counts["commands"]:
            return
        (lone,) = selection.agreeing
        since_ns, opponents = self._contradicted.get(lone, (None, set()))
        if since_ns == lone.jumps.since_ns and opponents <= {*self.host.engine.sources.associations.values()}:
            self.fail("false time", f"{lone.name} won by silence, {jump_s} s off")
        start_s, end_s = self.lie_of(lone) or (0, 0)
        if (lasted_s := min(end_s, self.now_s) - start_s) < self._needed_s(jump_s):
            self.fail("false time", f"followed {lone.name} by {jump_s} s after {lasted_s} s")

    def _needed_s(self, jump_s):
        def near(other_s):
            return abs(jump_s - other_s) <= abs(other_s) / 3

        shown_s = self.world.error_ns(self.world.clock.read().clock_ns) / SECOND_NS
        undone = self.scenario.step.undo and any(near(-step_s) for step_s in self._steps_s)
        slot_ns = -SECOND_NS if jump_s > 0 else 0  # a deleted second shows at 23:59:59
        after_leap_slot = slot_ns <= self.world.utc_ns() - self.world.midnight_ns <= 3601 * SECOND_NS
        leap_possible = self.world.leap or self.scenario.leap_table != "current"
        if near(shown_s) or undone or (after_leap_slot and leap_possible and (near(1) or near(-1))):
            return 0
        # The daemon times the wait with an oscillator that may be 2% fast.
        return 0.98 * (SHORT_S if 0 < jump_s <= DAY_S else LONG_S)
