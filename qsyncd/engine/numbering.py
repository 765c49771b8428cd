"""Which second a pulse begins.

The sources that give the full time are a pulse's witnesses. It is first numbered when most of them allow
one and the same second, and from then on the seconds are counted, with or without witnesses. The clock
being steered is never asked, as it follows the pulse.

A pulse is no evidence about whole seconds, so it takes no side in a dispute about them. It gives up its
count before the selection that would see the dispute, and starts again when that has been settled.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from qsyncd.clock.protocol import Leap, Reading
from qsyncd.config.model import SelectionSettings
from qsyncd.config.refclock import ReceiverSettings
from qsyncd.engine.association import Association
from qsyncd.engine.intervals import distance_s
from qsyncd.engine.leap import WINDOW_NS, coming_slot_ns
from qsyncd.estimate.estimate import Estimate
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Context, Output
from qsyncd.sources.pulses import Numbered, Pulse, UnnumberedError
from qsyncd.sources.refclock import RefclockSource
from qsyncd.text import duration

_LONGEST_COUNT_S = 0.1
"""The count outlasts a gap in the pulses until it is this uncertain: nearly two hours at 15 ppm."""
_EARLY_NS = SECOND_NS // 100
"""How early a serial message may seem to be, since gpsd corrects its timestamp for the line's speed."""
_SIGMAS = 3.0
"""The margin for the noise in a serial message's delay."""
_BEFORE_LEAP_NS, _AFTER_LEAP_NS = 3 * SECOND_NS // 2, 2 * WINDOW_NS
"""A deleted second shows at 23:59:59, and a source may be late to apply a leap."""


class Testimony(NamedTuple):
    witness: Association
    numbers: range
    """Those that it allows the pulse to have."""
    lead_ns: int
    """How far its best guess is after the nearest time that the pulse could have."""


def _gives_pulses(association: Association) -> bool:
    source, settings = association.source, association.settings
    return isinstance(source, RefclockSource) and (
        source.pulse is not None or (isinstance(settings, ReceiverSettings) and settings.bare)
    )


def _is_serial(association: Association) -> bool:
    return isinstance(association.settings, ReceiverSettings) and association.settings.serial


def _testimony(witness: Association, estimate: Estimate, pulse: Pulse) -> Testimony:
    earliest_ns, latest_ns = estimate.earliest_ns - pulse.gate_ns, estimate.latest_ns + pulse.gate_ns
    if _is_serial(witness):
        # A message that is 0.7 s late looks 0.3 s early for the second before. But none is early: it comes
        # within the second that it names, unless offset_seconds has whole seconds too.
        named_ns = estimate.reference_ns - round(witness.settings.offset_seconds * SECOND_NS) % SECOND_NS
        margin_ns = round(_SIGMAS * estimate.sigma_s * SECOND_NS)
        earliest_ns = max(earliest_ns, named_ns - _EARLY_NS + margin_ns)
        latest_ns = min(latest_ns, named_ns + SECOND_NS - _EARLY_NS - margin_ns)
    lead_ns = estimate.reference_ns - pulse.nearest_ns(estimate.reference_ns)
    return Testimony(witness, pulse.numbers(earliest_ns, latest_ns), lead_ns)


def _supporters(testimonies: list[Testimony], number: int) -> list[Association]:
    return [testimony.witness for testimony in testimonies if number in testimony.numbers]


def _majority(testimonies: list[Testimony]) -> int | None:
    """The number that more than half allow, if just one. Serial time that allows none abstains."""
    counted = [each for each in testimonies if each.numbers or not _is_serial(each.witness)]
    ends = {each.numbers[end] for each in counted if each.numbers for end in (0, -1)}
    found = [number for number in ends if 2 * len(_supporters(counted, number)) > len(counted)]
    return found[0] if len(found) == 1 else None


def _why_not(testimonies: list[Testimony]) -> str:
    if not testimonies:
        return "a pulse does not say which second it is, and no source that does is usable; add or mend one"
    if not (against := [each for each in testimonies if len(each.numbers) != 1]):
        return "the other sources disagree on which second it is; remove the wrong ones, or add more"
    witness, numbers, lead_ns = against[0]
    if numbers:
        return f"{witness.name} is too uncertain to say which second it is; add a better source"
    if _is_serial(witness):
        delay_s = (witness.settings.offset_seconds - lead_ns / SECOND_NS) % 1
        return (
            f"the messages of {witness.name} come {delay_s:.2f} s after the pulse, which leaves the second "
            "in doubt; set its offset_seconds to their true delay, or try the pulse's other edge"
        )
    return (
        f"it comes {duration(abs(lead_ns) / SECOND_NS)} {'after' if lead_ns > 0 else 'before'} the second "
        f"of {witness.name}; try its other edge, and check that the receiver has a fix"
    )


class PulseNumbering:
    """Numbers the pulses of all sources. `associations` is a live view."""

    def __init__(self, associations: Collection[Association], context: Context) -> None:
        self.associations = associations
        self.context = context
        self.settings = SelectionSettings()
        self.time_held = False
        self._counters: dict[Association, _Counter] = {}

    def configure(self, settings: SelectionSettings) -> None:
        self.settings = settings
        self._counters = {
            association: self._counters.get(association) or _Counter(self, association, association.source)
            for association in self.associations
            if isinstance(association.source, RefclockSource)
        }

    def review(self, now: Reading, *, time_held: bool) -> Iterator[tuple[Association, list[Output]]]:
        """Before each selection: what follows for each source whose count is now in doubt."""
        self.time_held = time_held
        for association, counter in self._counters.items():
            if problem := counter.doubt(now.raw_ns):
                yield association, counter.source.lose_count(problem)

    def voters(self) -> list[Association]:
        """The sources with the full time that count in the selection's majority, answering or not."""
        voters = [a for a in self.associations if not a.settings.monitor_only and not a.source.health.spare]
        if self.settings.trust == "authenticated" and any(a.source.authenticated for a in voters):
            voters = [a for a in voters if a.source.authenticated or a.source.local]
        return [association for association in voters if not _gives_pulses(association)]

    def time_of(self, witness: Association, raw_ns: int) -> Estimate | None:
        """Its estimate, unless anything casts doubt on it."""
        health = witness.source.health
        if not (witness.estimate and health.reach) or health.problem or witness.impossible_ns is not None:
            return None
        if witness.suspects or witness.outdated:
            return None
        estimate = witness.estimate.at(raw_ns)
        usable = distance_s(estimate) <= self.settings.max_distance_seconds
        return estimate if usable and not self.may_have_leapt(witness, estimate) else None

    def may_have_leapt(self, association: Association, estimate: Estimate) -> bool:
        """Whether there may have been a leap second since its last sample."""
        last_ns = (association.sample or estimate).reference_ns
        slot_ns = coming_slot_ns(last_ns - _AFTER_LEAP_NS)
        if slot_ns is None or estimate.reference_ns < slot_ns - _BEFORE_LEAP_NS:
            return False
        table = self.context.leap_table
        ruled_out = table and table.tai_offset_s(slot_ns) is not None and not table.leap_at(slot_ns)
        return not ruled_out or bool(association.source.health.leap)


class _Counter:
    """One source's count of seconds, which is simply its own estimate."""

    def __init__(self, numbering: PulseNumbering, association: Association, source: RefclockSource) -> None:
        self.source = source
        self._numbering, self._association = numbering, association
        self._lock = association.settings.lock if isinstance(association.settings, ReceiverSettings) else ""
        self._correction_ns = round(association.settings.offset_seconds * SECOND_NS)
        self._leap: Leap | None = None
        self._asked_ns: int | None = None
        """The start of the latest train of pulses for which the witnesses were asked to measure."""
        source.numberer = self

    def number(self, now: Reading, pulse: Pulse, steady_since_ns: int) -> Numbered:
        pulse = pulse._replace(phase_ns=pulse.phase_ns + self._correction_ns)
        own = self._association.estimate
        ask = partial(self._ask, now, pulse, steady_since_ns)
        number = self._count(pulse, own.at(pulse.raw_ns), ask) if own else ask()
        return Numbered(pulse.time_ns(number) - self._correction_ns, self._leap)

    def doubt(self, raw_ns: int) -> str:
        """Why the count can no longer be relied on, if it cannot."""
        own, pulse = self._association.estimate, self.source.pulse
        if own is None or pulse is None:
            return ""
        # As if a pulse came now, to which the count gave the number 0.
        testimonies, stand_in = self._hear(
            pulse._replace(raw_ns=raw_ns, phase_ns=own.at(raw_ns).reference_ns)
        )
        supporters = _supporters(testimonies, 0)
        self._note_leap(supporters)
        others = [each for each in testimonies if each.numbers and 0 not in each.numbers]
        if not others or 2 * len(supporters) > len(testimonies):
            return ""
        if stand_in in supporters and _majority(testimonies) is None:
            return ""
        return f"{others[0].witness.name} gives its pulses another second; waiting until that is settled"

    def _count(self, pulse: Pulse, own: Estimate, ask: Callable[[], int]) -> int:
        numbers = pulse.numbers(own.earliest_ns - pulse.gate_ns, own.latest_ns + pulse.gate_ns)
        if self._numbering.may_have_leapt(self._association, own):
            problem = "there may be a leap second"
        elif not numbers:
            problem = "the pulses have moved, or this machine was paused"
        elif len(numbers) > 1 or distance_s(own) > _LONGEST_COUNT_S + pulse.accuracy_s:
            with suppress(UnnumberedError):  # a count of a few noisy pulses soon grows so uncertain
                if (number := ask()) in numbers:
                    return number
            problem = "the pulses were away for too long"
        else:
            return numbers[0]
        raise UnnumberedError(f"{problem}; waiting for another source to number them", count_lost=True)

    def _ask(self, now: Reading, pulse: Pulse, steady_since_ns: int) -> int:
        testimonies, stand_in = self._hear(pulse)
        number = _majority(testimonies)
        if number is None:
            number = _majority([each for each in testimonies if each.witness is stand_in])
        supporters = [] if number is None else _supporters(testimonies, number)
        # An older sample may be from before a pause, which the pulses since then cannot show.
        stale = [each.witness for each in testimonies if each.witness.sampled_ns < steady_since_ns]
        if stale and self._asked_ns != steady_since_ns:
            self._asked_ns = steady_since_ns
            for witness in stale:
                witness.source.request_burst(now)
        if number is None:
            raise UnnumberedError(_why_not(testimonies))
        if all(witness in stale for witness in supporters):
            raise UnnumberedError(f"waiting for a new sample from {supporters[0].name} to number its pulses")
        if not (stand_in in supporters or self._is_settled(supporters)):
            raise UnnumberedError("waiting until the time of the other sources is accepted")
        self._leap = None
        self._note_leap(supporters)
        return number

    def _is_settled(self, supporters: list[Association]) -> bool:
        """Whether their time has been accepted or, at start-up, is sure to be."""
        if self._numbering.time_held:
            return any(witness.agrees and not witness.jumps.unaccepted_ns for witness in supporters)
        return 2 * len(supporters) > len(self._numbering.voters())

    def _hear(self, pulse: Pulse) -> tuple[list[Testimony], Association | None]:
        """What each witness says, and the one that has no vote, and for which the pulse therefore stands."""
        numbering = self._numbering
        witnesses = numbering.voters()
        locks = (a for a in numbering.associations if a.settings.label == self._lock and not _gives_pulses(a))
        stand_in = next((lock for lock in locks if lock not in witnesses), None)
        testimonies = [
            _testimony(witness, estimate, pulse)
            for witness in [*witnesses, stand_in]
            if witness and (estimate := numbering.time_of(witness, pulse.raw_ns))
        ]
        # As in the selection, one whose time keeps jumping is heard only if no other is.
        return [each for each in testimonies if not each.witness.jumps.unstable] or testimonies, stand_in

    def _note_leap(self, supporters: list[Association]) -> None:
        """It votes as its witnesses do, or it would outvote a lone one. With none, its last vote stands."""
        if supporters:
            votes = [w.source.health.leap for w in supporters if w.source.health.leap is not None]
            self._leap = max(votes, key=votes.count, default=None)
