"""The configured sources: their timers, their events, and the current selection among them."""

from collections.abc import Sequence
from itertools import count
from typing import TYPE_CHECKING, Protocol

from qsyncd.clock.protocol import Reading
from qsyncd.config.model import AnySource, Config
from qsyncd.config.refclock import ReceiverSettings
from qsyncd.engine.acceptance import AcceptancePolicy, Held
from qsyncd.engine.actions import Action, Discard, Io
from qsyncd.engine.association import Association
from qsyncd.engine.hierarchy import Hierarchy
from qsyncd.engine.leap import LeapSecondHandler
from qsyncd.engine.selection import Selection, SourceSelector
from qsyncd.engine.source_log import SourceLog
from qsyncd.engine.tolerance import OscillatorTolerance
from qsyncd.estimate.estimate import RateHint
from qsyncd.estimate.filter import Verdict
from qsyncd.measurement import Measurement
from qsyncd.snapshot import SourceState
from qsyncd.sources.base import NEVER, Context, Event, Output, ReferenceChanged
from qsyncd.sources.factory import build_sources

if TYPE_CHECKING:
    from qsyncd.engine.numbering import PulseNumbering

_UNWANTED_SAMPLES_TO_REPLACE = 8
"""As many as the reach register holds, so a wrong server lasts as long as a dead one."""
_RATE_SIGMA_AFTER_SLEEP = 1e-6
"""The machine has cooled."""


class SourceListener(Protocol):
    """Is shown what the sources report, and changes nothing."""

    def heard(self, association: Association, outputs: Sequence[Output]) -> None:
        """The source has had its turn, and the engine is about to take these."""

    def sampled(self, now: Reading, association: Association) -> None:
        """The association has taken a sample."""


class SourceList:
    """Appends its actions to `outbox`, which the engine empties."""

    def __init__(
        self,
        config: Config,
        context: Context,
        hint: RateHint | None,
        leaps: LeapSecondHandler,
        policy: AcceptancePolicy,
        tolerance: OscillatorTolerance,
        hierarchy: Hierarchy | None,
        floor_ns: int,
        outbox: list[Action],
    ) -> None:
        self.associations: dict[int, Association] = {}
        self.context = context
        self.hint = hint
        self.selection = Selection("waiting for the first samples")
        self.changed = True
        """Something has happened since the last selection."""
        self.urgent = False
        """Since the last selection, some source has jumped, or has begun or ceased to be suspect."""
        self.inherited: tuple[tuple[str, str], ...] = ()
        """The contradictions from before a restart whose sources have not been heard yet."""
        self.listener: SourceListener | None = None
        self._outbox = outbox
        self._numbers = count()
        self._leaps, self._tolerance, self._floor_ns = leaps, tolerance, floor_ns
        self._resumed_ns: int | None = None
        self._doubted_ns: dict[Association, int] = {}
        """When each selected source began to contradict its history."""
        self._log = SourceLog(outbox)
        self._numbering: PulseNumbering | None = None
        self._selector = SourceSelector(config.selection, policy, hierarchy)
        self.configure(config)

    @property
    def wake_at_ns(self) -> int:
        return min(
            [association.source.wake_at_ns for association in self.associations.values()], default=NEVER
        )

    def configure(self, config: Config) -> None:
        """Start and stop sources to match. One whose table is unchanged keeps its history."""
        self._selector.settings = config.selection
        self._adaptive = not config.servo.raw
        self._debugging = config.daemon.log_level == "debug"
        self._remove([a for a in self.associations.values() if a.settings not in config.source])
        running = [association.settings for association in self.associations.values()]
        for settings in config.source:
            if settings not in running:
                self._add(settings, config.clock.tolerance_ppm * 1e-6)
        if not self._numbering and any(isinstance(s, ReceiverSettings) for s in config.source):
            from qsyncd.engine import numbering  # only now, to keep other daemons small

            self._numbering = numbering.PulseNumbering(self.associations.values(), self.context)
        if self._numbering:
            self._numbering.configure(config.selection)
        self.apply_tolerance()

    def apply_tolerance(self) -> None:
        for association in self.associations.values():
            association.set_tolerance(self._tolerance.value)
        self.changed = True

    def stop(self) -> None:
        self._remove(list(self.associations.values()))

    def wake(self, now: Reading) -> None:
        for association in self.associations.values():
            if association.source.wake_at_ns <= now.raw_ns:
                self._take(now, association, association.source.wake(now))

    def deliver(self, now: Reading, number: int, event: Event) -> None:
        if association := self.associations.get(number):
            if association.timestamps:
                event = association.timestamps.choose(event)
            self._take(now, association, association.source.handle(now, event))

    def burst(self, now: Reading) -> None:
        for association in self.associations.values():
            association.source.request_burst(now)

    def reset_all(self, now: Reading) -> None:
        """The raw clock has missed some time, so no sample so far says what time it is."""
        self._resumed_ns = now.raw_ns
        self.hint = self.hint and RateHint(self.hint.rate, max(self.hint.sigma, _RATE_SIGMA_AFTER_SLEEP))
        for association in self.associations.values():
            association.reset(self.hint)
            association.source.request_burst(now)
        self.changed = True

    def shift(self, delta_ns: int, midnight_ns: int) -> None:
        """A leap second has passed. After a pause, a source may have been heard from beyond it already."""
        for association in self.associations.values():
            leapt = association.estimate and association.estimate.reference_ns > midnight_ns
            if not (leapt or association.source.health.smears):
                association.shift(delta_ns)
        self._selector.leapt(delta_ns)
        self.changed = True

    def select(self, now: Reading, held: Held, *, forced: bool) -> Selection:
        if self._numbering:
            for association, outputs in self._numbering.review(now, time_held=held.estimate is not None):
                self._take(now, association, outputs)
        already_awaited = self.selection.awaited
        self.selection = self._selector.select(now, self.associations.values(), held, forced=forced)
        self.changed = self.urgent = False
        for association in self.selection.awaited:
            if held.estimate and association not in already_awaited:
                association.source.request_burst(now)
        if estimate := self.selection.estimate:
            self.hint = RateHint(estimate.rate, estimate.rate_sigma)
            self.inherited = ()  # from now on the sources are judged against a time that is held
        for association in self.associations.values():
            self._log.review(association)
            if association.unwanted and association.unwanted_samples >= _UNWANTED_SAMPLES_TO_REPLACE:
                association.unwanted_samples = 0
                self._take(now, association, association.source.reject(now))
        return self.selection

    def contradictions(self) -> tuple[tuple[str, str], ...]:
        """As `SavedState` keeps them."""
        pairs = {(a.origin, other.name) for a in self.associations.values() for other in a.contradicted_by}
        return tuple(sorted(pairs.union(self.inherited)))

    def _inherit(self, association: Association) -> None:
        """Only now that it has answered is it known which server the source has."""
        names = {name for origin, name in self.inherited if origin == association.origin}
        association.contradicted_by.update(a for a in self.associations.values() if a.name in names)
        self.inherited = tuple(pair for pair in self.inherited if pair[0] != association.origin)

    def _add(self, settings: AnySource, tolerance: float) -> None:
        for source in build_sources(settings, self.context):
            association = Association(next(self._numbers), source, settings, tolerance, self.hint)
            self.associations[association.number] = association

    def _remove(self, associations: list[Association]) -> None:
        for association in associations:
            self._outbox += [Io(association.number, request) for request in association.source.stop()]
            self._outbox.append(Discard(association.number))
            del self.associations[association.number]
            self._doubted_ns.pop(association, None)
            self._log.discard(association)

    def _take(self, now: Reading, association: Association, outputs: Sequence[Output]) -> None:
        if association.timestamps:
            outputs = association.timestamps.screen(outputs)
            self._log.timestamping(association)
        if self.listener:
            self.listener.heard(association, outputs)
        for output in outputs:
            if isinstance(output, Measurement):
                self._measure(now, association, output)
            elif isinstance(output, ReferenceChanged):
                self._log.server_changed(association)
                association.change_server(self.hint)
                self.changed = True
            else:
                self._outbox.append(Io(association.number, output))
        health = association.source.health
        if (troubled := (not health.reach, health.problem)) != association.troubled:
            association.troubled, self.changed = troubled, True

    def _measure(self, now: Reading, association: Association, measurement: Measurement) -> None:
        if not self._timely(measurement):
            return
        if self.inherited:
            self._inherit(association)
        before, claim = association.estimate, association.claim
        verdict = association.add(now.raw_ns, measurement, self._floor_ns)
        self.changed = True
        if verdict is None:
            return
        if self.listener:
            self.listener.sampled(now, association)
        self.urgent = self.urgent or association.claim is not claim
        unsteady = self._tolerance.unsteady(now.raw_ns)
        if not claim and (association.claim or (association.jump_ns and association.agrees)):
            self._doubt(now, association)
        elif before and association.suspects == 1:
            # The bounds allow for this sample. If they were widened, all sources will have one like it.
            for other in self.associations.values() if unsteady else (association,):
                other.source.request_burst(now)
        if before and association.jump_ns:
            self._take_jump(now, association, before.raw_ns)
        if verdict is not Verdict.SUSPECT:
            self._doubted_ns.pop(association, None)
        if verdict is Verdict.ACCEPTED and self._adaptive:
            advice = association.filter.poll_advice(association.source.interval_s)
            association.source.adjust_poll(-1 if unsteady or self.selection.jump_ns else advice)
        if self._debugging:
            self._log.sample(now, association)

    def _timely(self, measurement: Measurement) -> bool:
        """Whether no suspend and no leap second lies across it."""
        instants = [leg.raw_ns for leg in (measurement.outbound, measurement.inbound) if leg]
        if not instants or (self._resumed_ns is not None and min(instants) < self._resumed_ns):
            return False
        start_ns, end_ns = self._leaps.blackout
        return min(instants) >= end_ns or max(instants) < start_ns

    def _doubt(self, now: Reading, association: Association) -> None:
        """If this machine was paused, every source will see it. A falseticker cannot start their bursts."""
        if (
            association.state in (SourceState.FALSETICKER, SourceState.UNSTABLE)
            or association.settings.monitor_only
        ):
            association.source.request_burst(now)
            return
        self._doubted_ns[association] = now.raw_ns
        self.burst(now)

    def _take_jump(self, now: Reading, association: Association, before_ns: int) -> None:
        self.urgent = True
        self._log.jumped(now, association, before_ns)
        if (doubted_ns := self._doubted_ns.pop(association, None)) is None:
            return
        # A source that has not been heard since, or is itself suspect, is no evidence against this one.
        for other in self.associations.values():
            if other is not association and (other.suspects or other.sampled_ns < doubted_ns):
                other.outdated = True
