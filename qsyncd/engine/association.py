"""An association (RFC 5905, section 3): one source, with its filter and its state in the selection."""

from collections import deque
from typing import TYPE_CHECKING, NamedTuple

from qsyncd.address import is_numeric
from qsyncd.clock.protocol import Reading
from qsyncd.config.model import AnySource
from qsyncd.config.ntp import NtpSettings
from qsyncd.config.nts import NtsSettings
from qsyncd.config.refclock import ReceiverSettings
from qsyncd.config.timestamping import TimestampingSettings
from qsyncd.engine.intervals import distance_s, kept_apart, rate_span, shifted, span, widened
from qsyncd.engine.jumps import JumpHistory
from qsyncd.engine.refit import Refit
from qsyncd.estimate.estimate import Estimate, RateHint
from qsyncd.estimate.filter import SourceFilter, Verdict
from qsyncd.estimate.selection import overlaps
from qsyncd.measurement import SECOND_NS, Leg, Measurement
from qsyncd.snapshot import SourceState
from qsyncd.sources.base import Source
from qsyncd.text import printable

if TYPE_CHECKING:
    from qsyncd.sources.timestamps import TimestampSelector

MAX_RATE_CHANGE = 1000e-6
"""The most that an oscillator is expected to change at once: from one end of NTP's ±500 ppm to the other."""

_ERRATIC_AFTER = 8
"""Samples in a row that agree neither with the history nor with each other: two bursts' worth."""
_PROBATION_SAMPLES = 8
"""As many as the reach register holds."""
_SERVERS_REMEMBERED = 8
"""More than the addresses that a name usually has."""
_RATE_CHANGE_SAMPLES = range(4, 64)
"""After a jump, the samples in which to look for a change of rate: from a burst to an hour of 64 s polls."""


class RateChange(NamedTuple):
    rate: float
    size: float
    before_ns: int
    """The last sample from before it."""


class Association:
    def __init__(
        self, number: int, source: Source, settings: AnySource, tolerance: float, hint: RateHint | None
    ) -> None:
        self.number = number
        self.source = source
        self.settings = settings
        self.name = printable(source.name)
        self.timestamps = _selector(settings, source)
        """None unless it may use the card's timestamps."""
        self.state = SourceState.WAITING
        self.reason = "no samples yet"
        self.weight = 0.0
        self.troubled = (True, "")
        """Whether the source was silent, and its problem, when last looked at."""
        self.contradicted_by: set[Association] = set()
        """Sources that agreed with the clock while this one contradicted it, until it is followed again."""
        self.contradicted_ns = 0
        self._heard_from = ""
        self._left: deque[tuple[str, set[Association]]] = deque(maxlen=_SERVERS_REMEMBERED)
        """Former servers that had been contradicted, as a name may lead back to one."""
        self._tolerance = tolerance
        self._extra_tolerance = 0.0
        self._correction_ns = round(settings.offset_seconds * SECOND_NS)
        self.reset(hint)

    def reset(self, hint: RateHint | None) -> None:
        self.filter = SourceFilter(self._tolerance, hint)
        self._refit = Refit(self._tolerance, hint)
        self.estimate: Estimate | None = None
        self.sample: Leg | None = None
        """The reference's time by the latest sample alone."""
        self.sampled_ns = 0
        """When that sample came, which in interleaved mode is a poll after it was taken."""
        self.suspects = 0
        """Samples in a row that the filter could not reconcile with its history."""
        self.suspected_ns = 0
        """When the first of them came."""
        self.claim: Estimate | None = None
        """What they say, if that is further from the estimate than the stated errors allow."""
        self.jump_ns = 0
        """How far the latest sample moved the estimate, if that was further than the stated errors allow."""
        self.jumps = JumpHistory()
        self.impossible_ns: int | None = None
        """The time that the latest sample gave, if that was before the build date."""
        self.outdated = False
        """Another source has seen the time jump, and this one has not been heard since."""
        self.probation = 0
        """How many more samples must agree with a majority, now that it has been a falseticker."""
        self.agrees = False
        """It agreed with the majority at the latest selection."""
        self.unwanted = False
        """By the latest selection, another server would do better."""
        self.unwanted_samples = 0
        self._latest: Measurement | None = None
        self._both_ways: Measurement | None = None
        """The latest leg in each direction. PTP measures them apart, and a jump shows in only one."""
        self._before_jump: Estimate | None = None
        self._samples_after_jump = 0

    def change_server(self, hint: RateHint | None) -> None:
        if self.contradicted_by:
            self._left.append((self._heard_from, self.contradicted_by))
        self.contradicted_by, self._heard_from = set(), ""
        self.reset(hint)

    @property
    def erratic(self) -> bool:
        return self.suspects >= _ERRATIC_AFTER and self.claim is not None

    @property
    def answering(self) -> bool:
        """Its latest poll brought a sample."""
        return bool(self.source.health.reach & 1) and self.impossible_ns is None

    @property
    def waiting(self) -> bool:
        return self.state is SourceState.WAITING

    @property
    def heard_both_ways(self) -> bool:
        return bool(self._both_ways and self._both_ways.outbound and self._both_ways.inbound)

    @property
    def origin(self) -> str:
        """Sources of one origin are not independent. gpsd has two outputs for each receiver."""
        if isinstance(self.settings, ReceiverSettings):
            return self.settings.receiver
        return self.source.health.address or self.name

    def is_same_server(self, other: "Association") -> bool:
        """By its address or its name, as NTS and plain NTP may reach one server over IPv4 and IPv6."""
        named = {
            a.settings.server.host for a in (self, other) if isinstance(a.settings, NtpSettings | NtsSettings)
        }
        kinds = {self.settings.kind, other.settings.kind}
        by_name = kinds == {"ntp", "nts"} and len(named) == 1 and not is_numeric(*named)
        return by_name or self.origin == other.origin

    def mark_falseticker(self, reason: str) -> None:
        """A majority has found it wrong."""
        self.state, self.reason = SourceState.FALSETICKER, reason
        self.probation, self.unwanted = _PROBATION_SAMPLES, True

    def set_tolerance(self, tolerance: float) -> None:
        """Widen its bounds. The filter keeps the first tolerance, so it still notices a change of rate."""
        self._extra_tolerance = max(tolerance - self._tolerance, 0.0)
        self._take_estimate()

    def rate_change(self) -> RateChange | None:
        """Its rate, if the samples since its last jump rule out every rate that was possible before."""
        before = self._before_jump
        if before is None or self._samples_after_jump not in _RATE_CHANGE_SAMPLES or self.suspects:
            return None
        (old_low, old_high), (low, high) = rate_span(before), rate_span(self.filter.estimate() or before)
        if low + self._tolerance <= old_high and high - self._tolerance >= old_low:
            return None
        return RateChange((low + high) / 2, (low + high - old_low - old_high) / 2, before.raw_ns)

    def discount_jump(self) -> None:
        """The jump was a change of the oscillator's rate, so it does not count against the source."""
        self._before_jump, self.jumps.pending = None, False
        self.jumps.clear_reversals()

    def contradicts(self, estimate: Estimate) -> bool:
        """Whether its latest sample, if the estimate were right, arrived before it was sent."""
        return self._latest is not None and _contradicts(self._latest, estimate)

    def claim_against(self, held: Estimate) -> Estimate | None:
        """The time by its latest legs alone, if they rule out the time held."""
        legs = self._both_ways
        return _claim(legs, held) if legs and _contradicts(legs, held) else None

    def add(self, raw_ns: int, measurement: Measurement, floor_ns: int) -> Verdict | None:
        """Take a sample. None means that it was refused, as its time is before `floor_ns`."""
        if not self._heard_from:
            self._meet_server()
        outbound, inbound = self._corrected(measurement.outbound), self._corrected(measurement.inbound)
        self.unwanted_samples = self.unwanted_samples + 1 if self.unwanted else 0
        leg = inbound or outbound
        self.impossible_ns = leg.reference_ns if leg and leg.reference_ns < floor_ns else None
        if self.impossible_ns is not None:
            return None
        self.sampled_ns = raw_ns
        self._latest = Measurement(outbound, inbound, *measurement[2:])
        last = self._both_ways or self._latest
        self._both_ways = Measurement(outbound or last.outbound, inbound or last.inbound, *measurement[2:])
        before, unwidened = self.estimate, self.filter.estimate()
        verdict = self.filter.add(self._latest)
        accepted = self.filter.estimate() if verdict is Verdict.ACCEPTED else None
        if refitted := self._refit.review(self._latest, accepted):
            self.filter, verdict = refitted, Verdict.JUMPED
            self.jumps.began(raw_ns)
        # The search for a change of rate must outlast the wait of a pending jump.
        if not (self.jumps.pending and self._samples_after_jump in _RATE_CHANGE_SAMPLES):
            self._samples_after_jump += 1
        if verdict is Verdict.JUMPED:
            self._before_jump, self._samples_after_jump = unwidened, self.suspects + 1
        self._take_estimate(jumped=verdict is Verdict.JUMPED)
        self._note_jump(verdict, before, self._latest)
        self.suspects = self.suspects + 1 if verdict is Verdict.SUSPECT else 0
        self.outdated = self.outdated and verdict is Verdict.SUSPECT
        if self.jump_ns:
            self.probation = 0
        elif self.probation and self.agrees:
            self.probation -= 1
        if outbound and inbound:
            self.sample = Leg(
                (outbound.raw_ns + inbound.raw_ns) // 2, (outbound.reference_ns + inbound.reference_ns) // 2
            )
        elif inbound and self.filter.delay_s is not None:
            self.sample = Leg(
                inbound.raw_ns, inbound.reference_ns + round(self.filter.delay_s / 2 * SECOND_NS)
            )
        return verdict

    def shift(self, delta_ns: int) -> None:
        self.filter.shift(delta_ns)
        self._refit.clear()
        self._both_ways = None
        self._take_estimate()
        self.claim = self.claim and shifted(self.claim, delta_ns)
        if self.sample:
            self.sample = Leg(self.sample.raw_ns, self.sample.reference_ns + delta_ns)

    def sample_offset_s(self, now: Reading) -> float | None:
        """The clock's offset by the latest sample, carried to `now` at the learned rate."""
        if self.sample is None:
            return None
        elapsed_ns = now.raw_ns - self.sample.raw_ns
        rate = self.estimate.rate if self.estimate else now.setting.rate
        return (now.clock_ns - self.sample.reference_ns - elapsed_ns - elapsed_ns * rate) / SECOND_NS

    def _meet_server(self) -> None:
        self._heard_from = self.origin
        for former in [former for former in self._left if former[0] == self._heard_from]:
            self._left.remove(former)
            self.contradicted_by |= former[1]

    def _take_estimate(self, *, jumped: bool = False) -> None:
        self.estimate, before = self.filter.estimate(), self._before_jump
        if self.estimate and before and (jumped or self.jumps.unaccepted_ns):
            moved_ns = self.estimate.reference_ns - before.at(self.estimate.raw_ns).reference_ns
            ahead = (moved_ns if jumped else self.jumps.unaccepted_ns) > 0
            self.estimate = kept_apart(self.estimate, before, ahead=ahead)
        if self.estimate and self._extra_tolerance:
            # The filter's own bounds can be wrong by about their width before a sample shows it.
            margin_s = 2 * distance_s(self.estimate)
            self.estimate = widened(self.estimate, margin_s, self._extra_tolerance)

    def _note_jump(self, verdict: Verdict, before: Estimate | None, sample: Measurement) -> None:
        """Judge by the whole intervals, so that a difference within the root distance is no jump."""
        raw_ns, after, claim = self.sampled_ns, self.estimate, self.claim
        self.jump_ns = 0
        self.jumps.sampled(raw_ns)
        if not self.suspects:
            self.suspected_ns = raw_ns
        if before is None or after is None:
            self.jumps.known_ns = raw_ns
        elif verdict is Verdict.SUSPECT:
            self.claim = _claim(sample, before) if self.contradicts(before) else claim
        else:
            self.claim = None
            if verdict is Verdict.JUMPED and self._is_apart(after, expected := before.at(after.raw_ns)):
                self.jump_ns = after.reference_ns - expected.reference_ns
                self.jumps.jumped(raw_ns, self.jump_ns, self.suspected_ns, self.suspects + 1)
            elif claim and verdict is Verdict.ACCEPTED:
                self.jumps.had_outlier(raw_ns, claim.reference_ns - after.at(claim.raw_ns).reference_ns)

    def _is_apart(self, after: Estimate, expected: Estimate) -> bool:
        """Serial time that names another second has jumped, though its intervals are a second wide."""
        serial = isinstance(self.settings, ReceiverSettings) and self.settings.serial
        renumbered = serial and 2 * abs(after.reference_ns - expected.reference_ns) > SECOND_NS
        return renumbered or not overlaps(after, span(expected))

    def _corrected(self, leg: Leg | None) -> Leg | None:
        return Leg(leg.raw_ns, leg.reference_ns + self._correction_ns) if leg and self._correction_ns else leg


def _selector(settings: AnySource, source: Source) -> "TimestampSelector | None":
    if not isinstance(settings, TimestampingSettings) or settings.timestamping == "software":
        return None
    from qsyncd.sources.timestamps import TimestampSelector

    return TimestampSelector(settings, source.health)


def _contradicts(sample: Measurement, estimate: Estimate) -> bool:
    outbound, inbound, precision_s, root_distance_s = sample[:4]
    slack_ns = round((precision_s + root_distance_s + sample.local_error_s) * SECOND_NS)
    return bool(
        (outbound and outbound.reference_ns + slack_ns < estimate.at(outbound.raw_ns).earliest_ns)
        or (inbound and inbound.reference_ns - slack_ns > estimate.at(inbound.raw_ns).latest_ns)
    )


def _claim(sample: Measurement, known: Estimate) -> Estimate:
    """The time by one suspect sample, whether the source jumped or the oscillator changed its rate."""
    legs = [leg for leg in (sample.outbound, sample.inbound) if leg]
    gaps_ns = [leg.reference_ns - known.at(leg.raw_ns).reference_ns for leg in legs]
    gap_ns = sum(gaps_ns) // len(legs)
    # A single leg's delay is taken to be within what the estimate allowed for.
    delay_s = (max(gaps_ns) - gap_ns) / SECOND_NS if len(legs) == 2 else 2 * distance_s(known)
    rate = min(2 * abs(gap_ns) / max(legs[-1].raw_ns - known.raw_ns, 1), MAX_RATE_CHANGE)
    return widened(shifted(known.at(legs[-1].raw_ns), gap_ns), delay_s + sample.root_distance_s, rate)
