"""Source selection (RFC 5905, section 11.2): which sources to follow, and the reason for each one's state.

The majority is among the sources that answer, so that dead ones do not stop the clock from being
steered. But those may be few, and false, so their time must also pass the policy in acceptance.py.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from qsyncd.clock.protocol import Reading
from qsyncd.config.model import SelectionSettings
from qsyncd.engine.acceptance import (
    AcceptancePolicy,
    Candidates,
    Clique,
    Held,
    Rejection,
    note_contradictions,
    still_awaited,
)
from qsyncd.engine.association import Association
from qsyncd.engine.fitness import check_fitness
from qsyncd.engine.hierarchy import Hierarchy
from qsyncd.engine.intervals import distance_s, shifted, span, widened
from qsyncd.estimate.combination import Combiner
from qsyncd.estimate.estimate import Estimate
from qsyncd.estimate.selection import Majority, find_majority, intersection_of, overlaps
from qsyncd.measurement import SECOND_NS
from qsyncd.snapshot import SourceState
from qsyncd.sources.base import NEVER
from qsyncd.text import duration

_MUCH_TIGHTER = 4.0
"""Sources on like paths differ by less than this factor, so losing one of those brings no holdover."""
_TIGHTER_THAN_AN_ECHO = 0.5
"""This host's own time can come back with a slightly smaller bound, which grew more slowly on the way."""


class Selection(NamedTuple):
    reason: str
    estimate: Estimate | None = None
    """None if no source can be followed."""
    selected: tuple[Association, ...] = ()
    agreeing: tuple[Association, ...] = ()
    """The truechimers, selected or not."""
    no_majority: bool = False
    awaited: tuple[Association, ...] = ()
    """Sources whose next samples could change the result."""
    claims: tuple[Estimate, ...] = ()
    """Unconfirmed estimates that contradict the time held. The error bound must allow for them."""
    refutes: bool = False
    """The sources agree on nothing but that the time held is wrong."""
    jump_ns: int | None = None
    """How far ahead of the time held the majority is, while its time is not accepted."""
    review_at_ns: int = NEVER
    """When to select again, even if nothing has happened."""
    unstable: bool = False
    """Only unstable sources are left, so the result will keep changing."""


def _mark(associations: Iterable[Association], state: SourceState, reason: str) -> None:
    for association in associations:
        association.state, association.reason = state, reason


def _select_none(usable: Candidates, reason: str) -> Selection:
    _mark(usable, SourceState.STANDBY, reason)
    return Selection(reason)


class SourceSelector:
    def __init__(
        self, settings: SelectionSettings, policy: AcceptancePolicy, hierarchy: Hierarchy | None
    ) -> None:
        self.settings = settings
        self._hierarchy = hierarchy
        self._policy = policy
        self._combiner = Combiner()
        self._tightest: Estimate | None = None
        """The estimate of the best source that was last followed."""
        self._unaccepted: tuple[Estimate, ...] = ()
        """A jump that is still unconfirmed. It may be true even if its sources then fall silent."""
        self._unfit_claims: dict[Association, Estimate] = {}
        """With no candidates: what single samples of the other sources say against the time held."""

    def select(
        self, now: Reading, associations: Collection[Association], held: Held, *, forced: bool = False
    ) -> Selection:
        """Select afresh. If `forced`, the operator has asked to accept the majority's time."""
        limit_s = self.settings.max_distance_seconds
        usable = {
            association: estimate
            for association in associations
            if (estimate := check_fitness(association, now.raw_ns, limit_s))
        }
        excluded = self._exclude(associations, usable)
        eligible = [
            a for a in associations if not (a.settings.monitor_only or a.source.health.spare or a in excluded)
        ]
        authenticated_only = self.settings.trust == "authenticated" and any(
            a.source.authenticated for a in eligible
        )
        if authenticated_only:
            eligible = [a for a in eligible if a.source.authenticated or a.source.local]
        elif protected := [a for a in eligible if a.source.authenticated and a in usable]:
            # A server that is polled with NTS and without has one vote.
            eligible = [
                a for a in eligible if a.source.authenticated or not any(map(a.is_same_server, protected))
            ]
        candidates = {association: usable[association] for association in eligible if association in usable}
        unstable = [association for association in usable if association.jumps.unstable]
        stable = {a: estimate for a, estimate in candidates.items() if a not in unstable}
        if candidates:
            decisive = not unstable or find_majority(list(stable.values()))
            clique = _find_clique(now, eligible, stable if decisive else candidates, held)
            selection = self._decide(now, usable, clique, held, forced=forced)
            self._unfit_claims = {}
        else:
            self._unfit_claims = _claims_of_unfit(eligible, held, self._unfit_claims)
            why = _why_no_candidates(
                eligible, excluded, authenticated_only=authenticated_only and bool(usable)
            )
            selection = _select_none(usable, why)._replace(
                claims=(*self._unaccepted, *self._unfit_claims.values()) if held.estimate else ()
            )
        for association in unstable:
            association.state, association.unwanted = SourceState.UNSTABLE, True
            association.reason = (
                "its time keeps jumping, as if several servers shared its address; use another"
            )
        if unstable and not stable:
            selection = selection._replace(unstable=True)
        witnesses = [a for a in eligible if not (stable and a in unstable)]
        selection = _allow_for_suspects(selection, witnesses, selection.estimate or held.estimate)
        if candidates:
            self._unaccepted = () if selection.jump_ns is None else selection.claims
        return selection

    def leapt(self, delta_ns: int) -> None:
        """An unconfirmed time may be from either side of the leap second, so allow for both."""
        self._unaccepted += tuple(shifted(claim, delta_ns) for claim in self._unaccepted)
        self._unfit_claims = {a: widened(claim, 1.0, 0.0) for a, claim in self._unfit_claims.items()}

    def _exclude(self, associations: Collection[Association], usable: Candidates) -> Collection[Association]:
        """Take out of `usable` the sources that a server must not follow, and return them."""
        excluded = self._hierarchy.excluded(associations, usable) if self._hierarchy else {}
        for association, reason in excluded.items():
            if usable.pop(association, None):
                _mark([association], SourceState.STANDBY, reason)
        return excluded

    def _decide(
        self, now: Reading, usable: Candidates, clique: Clique, held: Held, *, forced: bool
    ) -> Selection:
        majority = find_majority(list(clique.candidates.values()))
        if majority is None:
            return _no_majority(now, usable, clique, held)
        if not forced and (rejection := self._policy.check(now, clique, held)):
            return _not_accepted(usable, clique, rejection)
        for association in clique.agreeing:
            association.contradicted_by.clear()
            association.jumps.accepted()
        truechimers = _truechimers(usable, clique.intersection)
        if len(clique.agreeing) < (wanted := self.settings.min_sources):
            selection = _select_none(
                truechimers, f"selection.min_sources is {wanted}, and only {len(clique.agreeing)} agree"
            )
        elif self._holdover_is_tighter(now, clique, held, truechimers):
            selection = _select_none(
                truechimers, "the sources that remain are far less accurate than the clock"
            )
        elif self._may_be_echoes(clique, held, truechimers):
            selection = _select_none(
                truechimers, "the sources that remain may have their time from this host"
            )
        else:
            selection = _follow(now, truechimers, majority, self._combiner, self._hierarchy)
            self._tightest = min((truechimers[a] for a in selection.selected), key=distance_s)
        return selection._replace(agreeing=tuple(clique.agreeing))

    def _holdover_is_tighter(self, now: Reading, clique: Clique, held: Held, truechimers: Candidates) -> bool:
        """Each source is judged as of its last sample, so that the answer does not change between polls."""
        if not (
            self._tightest and held.trusted and held.estimate and overlaps(held.estimate, clique.intersection)
        ):
            return False
        limit_s = _MUCH_TIGHTER * distance_s(self._tightest.at(now.raw_ns))
        return all(distance_s(a.estimate or estimate) > limit_s for a, estimate in truechimers.items())

    def _may_be_echoes(self, clique: Clique, held: Held, truechimers: Candidates) -> bool:
        """Whether holdover is about as good as sources that may be this host's clients' clients."""
        hierarchy = self._hierarchy
        if not (
            hierarchy and held.trusted and held.estimate and overlaps(held.estimate, clique.intersection)
        ):
            return False
        limit_s = _TIGHTER_THAN_AN_ECHO * distance_s(held.estimate)
        return all(
            hierarchy.may_be_downstream(a) and distance_s(estimate) > limit_s
            for a, estimate in truechimers.items()
        )


def _find_clique(now: Reading, eligible: list[Association], candidates: Candidates, held: Held) -> Clique:
    note_contradictions(now, candidates, held)
    held_ns = held.estimate.reference_ns if held.estimate else now.clock_ns
    intersection = intersection_of(list(candidates.values()), held_ns)
    agreeing = {a: estimate for a, estimate in candidates.items() if overlaps(estimate, intersection)}
    return Clique(eligible, candidates, agreeing, intersection)


def _truechimers(usable: Candidates, intersection: tuple[int, int]) -> Candidates:
    """Those that agree with the majority, eligible or not. The rest are marked as falsetickers."""
    truechimers = {
        association: estimate for association, estimate in usable.items() if overlaps(estimate, intersection)
    }
    for association in usable.keys() - truechimers.keys():
        gap_s = (usable[association].reference_ns - sum(intersection) // 2) / SECOND_NS
        side = "ahead of" if gap_s > 0 else "behind"
        association.mark_falseticker(f"it is {duration(abs(gap_s))} {side} the majority")
    # A source that is only just wrong would otherwise come and go with every sample.
    proven = {
        a: estimate for a, estimate in truechimers.items() if not (a.probation or a.jumps.unstable)
    } or truechimers
    for association in truechimers:
        association.agrees = True
        if association not in proven:
            association.state, association.unwanted = SourceState.FALSETICKER, True
            association.reason = "it is on probation, as it recently disagreed with the majority"
    return proven


def _claims_of_unfit(eligible: list[Association], held: Held, before: Candidates) -> Candidates:
    """A source that is too new or too distant to select can still rule out the time held."""
    claims = {}
    for a in eligible:
        if held.estimate is None or a.contradicted_by or a.probation or a.impossible_ns is not None:
            continue
        unfit = a.estimate is None or a.state is SourceState.DISTANT
        if unfit and (claim := a.claim_against(held.estimate)):
            claims[a] = claim
        elif a in before and not (unfit and a.heard_both_ways):
            claims[a] = before[a]
    return claims


def _why_no_candidates(
    eligible: list[Association], excluded: Collection[Association], *, authenticated_only: bool
) -> str:
    if authenticated_only:
        return 'no authenticated source is usable, and plain ones alone need selection.trust = "equal"'
    if not eligible and not excluded:
        return "no selectable source is configured"
    if any(association.waiting and not association.estimate for association in eligible):
        return "waiting for the first samples"
    first = next(iter(eligible or excluded))
    return f"no usable source ({first.name}: {first.reason})"


def _not_accepted(usable: Candidates, clique: Clique, rejection: Rejection) -> Selection:
    selection = _select_none(usable, rejection.reason)._replace(
        awaited=rejection.awaited, review_at_ns=rejection.review_at_ns
    )
    if rejection.only_falsetickers:
        why = "it contradicted this clock and another source, and no majority has agreed with it since"
        _mark([a for a in clique.agreeing if a.contradicted_by], SourceState.FALSETICKER, why)
    if rejection.jump_ns is None:
        return selection
    _mark(clique.agreeing, SourceState.DISPUTED, rejection.reason)
    return selection._replace(claims=tuple(clique.agreeing.values()), jump_ns=rejection.jump_ns)


def _no_majority(now: Reading, usable: Candidates, clique: Clique, held: Held) -> Selection:
    estimates = tuple(clique.candidates.values())
    awaited = still_awaited(now, clique, held)
    if awaited and 2 * len(clique.agreeing) + len(awaited) > len(estimates):
        selection = _select_none(usable, "waiting for the other sources, as the first ones disagree")
        return selection._replace(awaited=awaited, claims=estimates)
    reason = f"no majority: of {len(estimates)} sources, no {len(estimates) // 2 + 1} agree"
    _mark(usable, SourceState.DISPUTED, reason + "; remove the wrong ones, or add more")
    for association in clique.candidates:
        association.unwanted = association not in clique.agreeing
    if held.estimate and not any(overlaps(estimate, span(held.estimate)) for estimate in estimates):
        # They do agree that this machine is wrong, as after a pause.
        reason += ", and none agrees with this clock"
        return Selection(reason, no_majority=True, claims=estimates, refutes=True)
    return Selection(reason, no_majority=True)


def _allow_for_suspects(
    selection: Selection, eligible: list[Association], time: Estimate | None
) -> Selection:
    """Add what suspect samples say to the claims, unless other sources have since confirmed `time`."""
    claims = {a: a.claim for a in eligible if a.claim and not a.contradicted_by and a.impossible_ns is None}
    if not claims:
        return selection
    others = {a: a.estimate for a in eligible if a.estimate and a.answering and not a.claim}
    first, claim = min(claims.items(), key=lambda item: item[0].suspected_ns)
    if len(others) > len(claims) or any(
        other.sampled_ns > first.suspected_ns
        and (time is None or overlaps(estimate.at(time.raw_ns), span(time)))
        and not (first.answering and overlaps(estimate.at(claim.raw_ns), span(claim)))
        for other, estimate in others.items()
    ):
        return selection
    if first.source.health.reach and not selection.claims:
        reason = f"{first.name} contradicts its earlier samples; waiting for more, or run `qsyncd burst`"
        selection = selection._replace(reason=reason)
    return selection._replace(claims=(*selection.claims, *claims.values()))


def _follow(
    now: Reading, truechimers: Candidates, majority: Majority, combiner: Combiner, hierarchy: Hierarchy | None
) -> Selection:
    selected = tuple(association for association in truechimers if association.settings.prefer) or tuple(
        truechimers
    )
    _mark(truechimers, SourceState.STANDBY, "it agrees with the majority, but another source is preferred")
    if hierarchy:
        _mark(selected, SourceState.STANDBY, "another source has a lower stratum and a tighter bound")
        selected = tuple(hierarchy.upstream_of(selected))
    why = "it agrees with the majority" if len(truechimers) > 1 else "it is the only usable source"
    _mark(selected, SourceState.SELECTED, why)
    combined, weights = combiner.combine([association.filter.track for association in selected], now.raw_ns)
    for association, weight in zip(selected, weights, strict=True):
        association.weight = weight
    reason = f"following {selected[0].name}" if len(selected) == 1 else f"following {len(selected)} sources"
    return Selection(reason, majority.confine(combined), selected)
