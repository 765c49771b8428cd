"""Deciding which sources to follow, and giving each the reason for its standing."""

from collections.abc import Collection
from typing import NamedTuple

from qsyncd.clock.protocol import Reading
from qsyncd.config.model import SelectionSettings
from qsyncd.engine.tracker import ERRATIC_AFTER, Tracker
from qsyncd.estimate.combination import combine
from qsyncd.estimate.estimate import Estimate
from qsyncd.estimate.selection import Majority, find_majority
from qsyncd.measurement import SECOND_NS
from qsyncd.snapshot import SourceState
from qsyncd.text import duration, printable

_STARTUP_PATIENCE_S = 20.0
_PATIENCE_POLLS = 4
_LONGEST_PATIENCE_S = 1024.0

Ballots = dict[Tracker, Estimate]


class Outcome(NamedTuple):
    reason: str
    estimate: Estimate | None = None
    """None if no source can be followed."""
    selected: tuple[Tracker, ...] = ()
    agreeing: tuple[Tracker, ...] = ()
    """The voters in the majority, selected or not."""
    no_majority: bool = False
    awaited: tuple[Tracker, ...] = ()
    """Sources that could still overturn the result, and are being given time to answer."""


def distance_s(estimate: Estimate) -> float:
    """How far the estimate may be from true time."""
    return (
        max(estimate.reference_ns - estimate.earliest_ns, estimate.latest_ns - estimate.reference_ns)
        / SECOND_NS
    )


def _mark(trackers: Collection[Tracker], state: SourceState, reason: str) -> None:
    for tracker in trackers:
        tracker.state, tracker.reason = state, reason


class Election:
    def __init__(self, settings: SelectionSettings) -> None:
        self.settings = settings
        self._waiting_since_ns: int | None = None

    def hold(self, now: Reading, trackers: Collection[Tracker], held: Estimate | None) -> Outcome:
        """Vote afresh. `held` is what was believed so far, as of `now`."""
        usable = {tracker: ballot for tracker in trackers if (ballot := self._ballot(tracker, now.raw_ns))}
        electorate = [t for t in trackers if not t.settings.monitor_only and not t.source.health.spare]
        guarded = self.settings.trust == "authenticated" and any(t.source.authenticated for t in electorate)
        if guarded:
            electorate = [t for t in electorate if t.source.authenticated or t.source.local]
        voters = {tracker: usable[tracker] for tracker in electorate if tracker in usable}
        waiting_since_ns, self._waiting_since_ns = self._waiting_since_ns, None
        if not voters:
            return _abstain(usable, _why_no_voters(electorate, guarded=guarded and bool(usable)))

        majority = find_majority(list(voters.values()), held.reference_ns if held else now.clock_ns)
        if majority is None:
            reason = f"no majority: of {len(voters)} sources, no {len(voters) // 2 + 1} agree"
            _mark(usable, SourceState.DISPUTED, reason + "; remove the wrong ones, or add more")
            return Outcome(reason, no_majority=True)
        winners = {tracker: ballot for tracker, ballot in usable.items() if majority.admits(ballot)}
        agreeing = tuple(tracker for tracker in voters if tracker in winners)

        if 2 * len(agreeing) <= len(electorate) and not (held and majority.admits(held)):
            self._waiting_since_ns = now.raw_ns if waiting_since_ns is None else waiting_since_ns
            absent = [tracker for tracker in electorate if tracker not in voters]
            if awaited := _worth_awaiting(absent, (now.raw_ns - self._waiting_since_ns) / SECOND_NS, held):
                return _abstain(usable, "waiting for the other sources to confirm the time")._replace(
                    awaited=awaited
                )

        for tracker in usable.keys() - winners.keys():
            gap_s = (usable[tracker].reference_ns - sum(majority.core) // 2) / SECOND_NS
            side = "ahead of" if gap_s > 0 else "behind"
            _mark([tracker], SourceState.FALSETICKER, f"it is {duration(abs(gap_s))} {side} the majority")
        if len(winners) < self.settings.min_sources:
            return _abstain(
                winners,
                f"{len(winners)} of the {self.settings.min_sources} sources that "
                "selection.min_sources requires agree",
            )
        return _follow(now, winners, majority, voters)._replace(agreeing=agreeing)

    def _ballot(self, tracker: Tracker, raw_ns: int) -> Estimate | None:
        """Its estimate if it may take part. Otherwise it is marked with the reason."""
        tracker.weight = 0.0
        health, limit_s = tracker.source.health, self.settings.max_distance_seconds
        estimate = tracker.estimate.at(raw_ns) if tracker.estimate else None
        if health.problem or (estimate and not health.reach):
            state = SourceState.STANDBY if health.spare else SourceState.UNREACHABLE
            reason = printable(health.problem) or "it has stopped giving samples"
        elif tracker.suspects >= ERRATIC_AFTER:
            state, reason = SourceState.UNREACHABLE, "its samples contradict each other; use another source"
        elif estimate is None:
            state, reason = SourceState.WAITING, "too few samples yet" if health.reach else "no samples yet"
        elif distance_s(estimate) > limit_s:
            state = SourceState.DISTANT
            reason = (
                f"its own error may be {duration(distance_s(estimate))}, over the limit of {duration(limit_s)}; "
                "raise selection.max_distance_seconds to accept it"
            )
        elif tracker.settings.monitor_only:
            state, reason = SourceState.MONITORED, "it is set to monitor_only"
        else:
            return estimate
        tracker.state, tracker.reason = state, reason
        return None


def _abstain(usable: Ballots, reason: str) -> Outcome:
    _mark(usable, SourceState.STANDBY, reason)
    return Outcome(reason)


def _why_no_voters(electorate: list[Tracker], *, guarded: bool) -> str:
    if guarded:
        return 'no authenticated source is usable, and plain ones alone need selection.trust = "equal"'
    if not electorate:
        return "no source with a vote is configured"
    if any(tracker.state is SourceState.WAITING for tracker in electorate):
        return "waiting for the first samples"
    return f"no usable source ({electorate[0].name}: {electorate[0].reason})"


def _worth_awaiting(absent: list[Tracker], waited_s: float, held: Estimate | None) -> tuple[Tracker, ...]:
    """The first source to answer may be a false one, and a step forward cannot be taken back.

    So a minority of the configured sources changes the time only once the rest have had their turn.
    """
    if held is None:
        return tuple(t for t in absent if t.state is SourceState.WAITING and waited_s < _STARTUP_PATIENCE_S)
    return tuple(
        tracker
        for tracker in absent
        if waited_s
        < min(_LONGEST_PATIENCE_S, _STARTUP_PATIENCE_S + _PATIENCE_POLLS * tracker.source.interval_s)
    )


def _follow(now: Reading, winners: Ballots, majority: Majority, voters: Ballots) -> Outcome:
    selected = tuple(tracker for tracker in winners if tracker.settings.prefer) or tuple(winners)
    _mark(winners, SourceState.STANDBY, "it agrees with the majority, but another source is preferred")
    _mark(
        selected,
        SourceState.SELECTED,
        "it agrees with the majority" if len(winners) > 1 else "it is the only usable source",
    )
    combined, weights = combine([winners[tracker] for tracker in selected], now.raw_ns)
    for tracker, weight in zip(selected, weights, strict=True):
        tracker.weight = weight
    reason = f"following {selected[0].name}" if len(selected) == 1 else f"following {len(selected)} sources"
    return Outcome(reason, majority.confine(combined, list(voters.values())), selected)
