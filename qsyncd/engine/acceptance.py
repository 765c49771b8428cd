"""When to accept the time that the sources give. A larger change needs more evidence.

A time whose interval meets that of the time held is accepted at once. Any other is a jump, and
`AcceptancePolicy._evidence` says how long it must last. docs/how-it-works.md has the same table.
"""

from typing import NamedTuple

from qsyncd.clock.protocol import Reading
from qsyncd.engine.association import Association
from qsyncd.engine.intervals import span
from qsyncd.engine.leap import may_be_leap
from qsyncd.engine.undo import StepUndo, cancels
from qsyncd.estimate.estimate import Estimate
from qsyncd.estimate.selection import overlaps
from qsyncd.measurement import DAY_NS, SECOND_NS
from qsyncd.sources.base import NEVER, Context
from qsyncd.text import duration

Candidates = dict[Association, Estimate]


class Evidence(NamedTuple):
    """What a source's samples of the new time must span, and how many there must be."""

    seconds: float
    samples: int = 3
    """Three are the fewest in which a wrong one shows."""


BURST = Evidence(0)
SHORT = Evidence(120)
"""Outlasts a server's restart or a receiver's new fix, and is soon enough for a machine that was paused."""
LONG = Evidence(900)
"""The stepout threshold of RFC 5905."""
UNSTABLE = Evidence(3600, 32)
"""A load balancer is most unlikely to pick the same server so many times running."""

_LEAD_S = 5.0
"""A burst takes 6 s. One that starts this early ends the wait, however slow the polling is."""
_WAIT_S = 20.0
"""A burst of eight requests is over by then."""
_WAIT_POLLS = 2
"""A source that cannot burst gets a poll, and another in case that one is lost."""
_LONGEST_WAIT_S = 1024.0
"""The longest default poll."""
_RTC_ERROR_NS = SECOND_NS
"""With no time held, a source this near to the clock agrees with it. An RTC counts whole seconds."""
_OVERRIDE = "`qsyncd step` accepts it now"


class Held(NamedTuple):
    """The time held: the estimate from before this selection."""

    estimate: Estimate | None
    """None at start-up and after a suspend."""
    trusted: bool
    """It is within the limits of holdover."""
    starting: bool


class Clique(NamedTuple):
    """The largest set of candidates whose intervals intersect, and the sources it was drawn from."""

    eligible: list[Association]
    """All that count towards the majority, whether they answer or not."""
    candidates: Candidates
    agreeing: Candidates
    intersection: tuple[int, int]

    @property
    def time_ns(self) -> int:
        return sum(self.intersection) // 2


class Rejection(NamedTuple):
    """Why the majority's time is not accepted."""

    reason: str
    jump_ns: int | None = None
    """Set if the time may well be right, so that the error bound must allow for it."""
    awaited: tuple[Association, ...] = ()
    """Sources whose next samples would settle it."""
    review_at_ns: int = NEVER
    """When some will be awaited."""
    only_falsetickers: bool = False
    """It is a majority only because a source that contradicted it has fallen silent."""


class AcceptancePolicy:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.undo = StepUndo()
        self.max_change_s: float | None = None

    def exceeds_max_change(self, delta_ns: int, *, starting: bool) -> bool:
        return (
            not starting and self.max_change_s is not None and abs(delta_ns) > self.max_change_s * SECOND_NS
        )

    def check(self, now: Reading, clique: Clique, held: Held) -> Rejection | None:
        """Check the time that most of the answering sources give. None means that it is accepted."""
        known = held.estimate
        # A pending jump stays one, even if the interval of the time held has since grown to meet it.
        pending = all(association.jumps.pending for association in clique.agreeing)
        consistent = known is not None and overlaps(known, clique.intersection) and not pending
        if (held.trusted or not consistent) and _wins_by_silence(clique):
            return Rejection(
                "only falsetickers still answer: they contradicted this clock and a source that is now "
                "silent; if they are right, `qsyncd step` accepts their time",
                only_falsetickers=True,
            )
        if consistent:
            return None
        if awaited := still_awaited(now, clique, held):
            jump_ns = clique.time_ns - known.reference_ns if known else None
            return Rejection(
                f"waiting for the other sources to confirm the time; {_OVERRIDE}", jump_ns, awaited
            )
        return self._judge_jump(now, clique, known, starting=held.starting) if known else None

    def _judge_jump(
        self, now: Reading, clique: Clique, known: Estimate, *, starting: bool
    ) -> Rejection | None:
        jumped = [a for a, e in clique.agreeing.items() if a.jumps.pending or not overlaps(e, span(known))]
        if not jumped:
            return None
        for association in jumped:
            association.jumps.found(association.sampled_ns)
        time_ns, jump_ns = clique.time_ns, clique.time_ns - known.reference_ns
        what = f"the time of {jumped[0].name} has moved by {duration(jump_ns / SECOND_NS, signed=True)}"
        if self.exceeds_max_change(time_ns - now.clock_ns, starting=starting):
            return Rejection(f"{what}, which is over step.max_change_seconds; {_OVERRIDE}", jump_ns)
        needed = self._evidence(now, jumped, known, jump_ns)
        if any(_has_lasted(a, needed) for a in jumped):
            return None
        ask_at_ns = min(a.jumps.since_ns for a in jumped) + round((needed.seconds - _LEAD_S) * SECOND_NS)
        lasting = f"last {duration(needed.seconds)}" if needed.seconds else "be confirmed by a burst"
        rejection = Rejection(f"{what}, and that must {lasting}; {_OVERRIDE}", jump_ns)
        if now.raw_ns < ask_at_ns:
            return rejection._replace(review_at_ns=ask_at_ns)
        return rejection._replace(awaited=tuple(jumped))

    def _evidence(self, now: Reading, jumped: list[Association], known: Estimate, jump_ns: int) -> Evidence:
        """The policy's table. The first row that applies decides."""
        independent = len({a.origin for a in jumped if not a.jumps.unstable})
        began_ns = known.at(max(a.jumps.since_ns for a in jumped)).latest_ns
        table = (
            (cancels(now.clock_ns - known.reference_ns, -jump_ns), BURST),  # the clock already shows it
            (self.undo.refutes_own_step(now.raw_ns, jump_ns), BURST),
            (independent == 0, UNSTABLE),
            (independent >= 2, BURST),
            (may_be_leap(jump_ns, began_ns, known.reference_ns, self._context.leap_table), BURST),
            (0 < jump_ns <= DAY_NS, SHORT),
            (True, LONG),
        )
        return next(evidence for applies, evidence in table if applies)


def note_contradictions(now: Reading, candidates: Candidates, held: Held) -> None:
    """For each source that contradicts the clock, remember the sources that agree with the clock."""
    held_span = (
        span(held.estimate) if held.estimate else (now.clock_ns - _RTC_ERROR_NS, now.clock_ns + _RTC_ERROR_NS)
    )
    with_clock = {a: estimate for a, estimate in candidates.items() if overlaps(estimate, held_span)}
    for association, estimate in candidates.items():
        since_ns = association.jumps.since_ns
        if association in with_clock:
            if since_ns > association.contradicted_ns:
                association.contradicted_by.clear()  # it has been corrected
            continue
        # After a pause, a source that has not been heard yet only seems to agree with the clock.
        for other, others_estimate in with_clock.items():
            if (
                other.sampled_ns > since_ns
                and not other.suspects
                and not overlaps(estimate, span(others_estimate))
            ):
                association.contradicted_by.add(other)
                association.contradicted_ns = now.raw_ns


def still_awaited(now: Reading, clique: Clique, held: Held) -> tuple[Association, ...]:
    """Sources that are about to have an estimate, and could still change the majority."""
    if 2 * len(clique.agreeing) > len(clique.eligible):
        return ()
    waited_s = (now.raw_ns - max(association.jumps.known_ns for association in clique.candidates)) / SECOND_NS
    leading = next(iter(clique.agreeing.values()))

    def wait_s(association: Association) -> float:
        if association.outdated:
            return min(_WAIT_S + _WAIT_POLLS * association.source.interval_s, _LONGEST_WAIT_S)
        return _LONGEST_WAIT_S if association.contradicts(leading) else _WAIT_S

    return tuple(
        a for a in clique.eligible if a not in clique.candidates and a.waiting and waited_s < wait_s(a)
    )


def _wins_by_silence(clique: Clique) -> bool:
    """Whether it would be no majority if the silent sources that contradicted it were counted."""
    against = {other for a in clique.agreeing for other in a.contradicted_by if other in clique.eligible}
    support = sum(association.answering or association not in against for association in clique.agreeing)
    return bool(against) and 2 * support <= len(against.union(clique.candidates))


def _has_lasted(association: Association, needed: Evidence) -> bool:
    """Only samples count: a source that has been silent may have gone back long ago."""
    lasted_s = (association.sampled_ns - association.jumps.since_ns) / SECOND_NS
    # A source that is on its way to being unstable could span the wait by chance with a few samples.
    extra = BURST.samples * association.jumps.reversals**2 if needed in (SHORT, LONG) else 0
    return (
        not association.suspects
        and lasted_s >= needed.seconds
        and association.jumps.samples >= needed.samples + extra
    )
