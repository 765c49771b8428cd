"""Deciding which sources to follow, and giving each the reason for its standing.

The majority is among the sources that answer, so that dead ones do not stop the clock from being
steered. But those may be few, and false, and a step forward cannot be taken back. So a minority of
the configured sources changes the time only once the rest have had their turn.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from qsyncd.clock.protocol import Reading
from qsyncd.config.model import SelectionSettings
from qsyncd.engine.ballot import ballot
from qsyncd.engine.tracker import Tracker
from qsyncd.estimate.combination import combine
from qsyncd.estimate.estimate import Estimate
from qsyncd.estimate.selection import Majority, find_majority, most_popular, overlaps
from qsyncd.measurement import SECOND_NS
from qsyncd.snapshot import SourceState
from qsyncd.text import duration

_SHORTEST_PATIENCE_S = 20.0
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
    claims: tuple[Estimate, ...] = ()
    """What sources say against the time that is held, for which the error bound must allow."""

    @property
    def refutes(self) -> bool:
        """Whether no source supports the time that is held, and none is still awaited."""
        return bool(self.claims) and not self.awaited


def _mark(trackers: Iterable[Tracker], state: SourceState, reason: str) -> None:
    for tracker in trackers:
        tracker.state, tracker.reason = state, reason


def _abstain(usable: Ballots, reason: str) -> Outcome:
    _mark(usable, SourceState.STANDBY, reason)
    return Outcome(reason)


class Election:
    def __init__(self, settings: SelectionSettings) -> None:
        self.settings = settings
        self._waiting_since_ns: dict[bool, int] = {}
        """Since when the absent have been awaited, by whether those present have a majority."""

    def renew_patience(self) -> None:
        """A time has jumped, so the absent have a new question to answer."""
        self._waiting_since_ns = {}

    def hold(
        self, now: Reading, trackers: Collection[Tracker], held: Estimate | None, *, trusted: bool
    ) -> Outcome:
        """Vote afresh. `held` is what was believed so far, and `trusted` whether it is still good."""
        limit_s = self.settings.max_distance_seconds
        usable = {tracker: vote for tracker in trackers if (vote := ballot(tracker, now.raw_ns, limit_s))}
        electorate = [t for t in trackers if not t.settings.monitor_only and not t.source.health.spare]
        guarded = self.settings.trust == "authenticated" and any(t.source.authenticated for t in electorate)
        if guarded:
            electorate = [t for t in electorate if t.source.authenticated or t.source.local]
        voters = {tracker: usable[tracker] for tracker in electorate if tracker in usable}
        absent = [tracker for tracker in electorate if tracker not in voters]
        waiting, self._waiting_since_ns = self._waiting_since_ns, {}
        if not voters:
            return _abstain(usable, _why_no_voters(electorate, guarded=guarded and bool(usable)))

        votes = list(voters.values())
        core = most_popular(votes, held.reference_ns if held else now.clock_ns)
        agreeing = tuple(tracker for tracker, vote in voters.items() if overlaps(vote, core))
        majority = find_majority(votes)
        if 2 * len(agreeing) <= len(electorate):
            if majority and trusted and all(tracker.probation for tracker in agreeing):
                return _distrust(usable, agreeing)
            if not (majority and held and overlaps(held, core)):
                since_ns = waiting.get(bool(majority), now.raw_ns)
                self._waiting_since_ns = {bool(majority): since_ns}
                waited_s = (now.raw_ns - since_ns) / SECOND_NS
                awaited = _worth_awaiting(absent, waited_s, [voters[t] for t in agreeing], held)
                # With no majority yet, only those on their way can put off saying so.
                coming = sum(tracker.state is SourceState.WAITING for tracker in awaited)
                if awaited and (majority or len(agreeing) + coming > len(voters) - len(agreeing)):
                    outcome = _abstain(usable, "waiting for the other sources to confirm the time")
                    return outcome._replace(awaited=awaited, claims=tuple(votes))
        if majority is None:
            return _dispute(usable, voters, core, held)
        winners = _winners(usable, core)
        if len(agreeing) < (wanted := self.settings.min_sources):
            outcome = _abstain(winners, f"selection.min_sources is {wanted}, and only {len(agreeing)} agree")
        else:
            outcome = _follow(now, winners, majority)
        return outcome._replace(agreeing=agreeing)


def _winners(usable: Ballots, core: tuple[int, int]) -> Ballots:
    """Those that agree with the majority, with or without a vote. The rest are marked as false."""
    winners = {tracker: vote for tracker, vote in usable.items() if overlaps(vote, core)}
    for tracker in usable.keys() - winners.keys():
        gap_s = (usable[tracker].reference_ns - sum(core) // 2) / SECOND_NS
        side = "ahead of" if gap_s > 0 else "behind"
        tracker.convict(f"it is {duration(abs(gap_s))} {side} the majority")
    # A source that is only just wrong would otherwise come and go with every sample.
    proven = {tracker: vote for tracker, vote in winners.items() if not tracker.probation} or winners
    for tracker in winners:
        tracker.rehabilitating = True
        if tracker not in proven:
            tracker.state, tracker.unwanted = SourceState.FALSETICKER, True
            tracker.reason = "it was wrong lately, and must agree with the majority for a while"
    return proven


def _why_no_voters(electorate: list[Tracker], *, guarded: bool) -> str:
    if guarded:
        return 'no authenticated source is usable, and plain ones alone need selection.trust = "equal"'
    if not electorate:
        return "no source with a vote is configured"
    if any(tracker.state is SourceState.WAITING and not tracker.estimate for tracker in electorate):
        return "waiting for the first samples"
    return f"no usable source ({electorate[0].name}: {electorate[0].reason})"


def _worth_awaiting(
    absent: list[Tracker], waited_s: float, leading: list[Estimate], held: Estimate | None
) -> tuple[Tracker, ...]:
    """With a time to hold, wait a few polls for any source. With none, wait only for the likely ones."""

    def patience_s(tracker: Tracker) -> float:
        if held:
            return _SHORTEST_PATIENCE_S + _PATIENCE_POLLS * tracker.source.interval_s
        if tracker.state is not SourceState.WAITING:
            return 0.0
        return _LONGEST_PATIENCE_S if tracker.contradicts(leading[0]) else _SHORTEST_PATIENCE_S

    return tuple(tracker for tracker in absent if waited_s < min(_LONGEST_PATIENCE_S, patience_s(tracker)))


def _distrust(usable: Ballots, agreeing: tuple[Tracker, ...]) -> Outcome:
    """Holdover is better than a source that the others outvoted before they fell silent."""
    outcome = _abstain(usable, "only sources that were outvoted still answer")
    _mark(agreeing, SourceState.FALSETICKER, "it was outvoted, and no majority has agreed with it since")
    return outcome


def _dispute(usable: Ballots, voters: Ballots, core: tuple[int, int], held: Estimate | None) -> Outcome:
    reason = f"no majority: of {len(voters)} sources, no {len(voters) // 2 + 1} agree"
    _mark(usable, SourceState.DISPUTED, reason + "; remove the wrong ones, or add more")
    for tracker, vote in voters.items():
        tracker.unwanted = not overlaps(vote, core)
    if held and not any(overlaps(vote, (held.earliest_ns, held.latest_ns)) for vote in voters.values()):
        # They do agree that this machine is wrong, as after a pause.
        return Outcome(
            f"{reason}, and none agrees with this clock", no_majority=True, claims=(*voters.values(),)
        )
    return Outcome(reason, no_majority=True)


def _follow(now: Reading, winners: Ballots, majority: Majority) -> Outcome:
    selected = tuple(tracker for tracker in winners if tracker.settings.prefer) or tuple(winners)
    _mark(winners, SourceState.STANDBY, "it agrees with the majority, but another source is preferred")
    why = "it agrees with the majority" if len(winners) > 1 else "it is the only usable source"
    _mark(selected, SourceState.SELECTED, why)
    combined, weights = combine([winners[tracker] for tracker in selected], now.raw_ns)
    for tracker, weight in zip(selected, weights, strict=True):
        tracker.weight = weight
    reason = f"following {selected[0].name}" if len(selected) == 1 else f"following {len(selected)} sources"
    return Outcome(reason, majority.confine(combined), selected)
