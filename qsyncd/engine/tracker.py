"""One source, with its filter and its standing."""

from qsyncd.clock.protocol import Reading
from qsyncd.config.model import AnySource
from qsyncd.estimate.estimate import Estimate, RateHint
from qsyncd.estimate.filter import SourceFilter, Verdict
from qsyncd.measurement import SECOND_NS, Leg, Measurement
from qsyncd.snapshot import SourceState
from qsyncd.sources.base import Source
from qsyncd.text import printable

ERRATIC_AFTER = 8


class Tracker:
    def __init__(
        self, number: int, source: Source, settings: AnySource, tolerance: float, hint: RateHint | None
    ) -> None:
        self.number = number
        self.source = source
        self.settings = settings
        self.name = printable(source.name)
        self.state = SourceState.WAITING
        self.reason = "no samples yet"
        self.weight = 0.0
        self.troubled = (True, "")
        """Whether the source was silent, and its problem, when last looked at."""
        self._tolerance = tolerance
        self._correction_ns = round(settings.offset_seconds * SECOND_NS)
        self.forget(hint)

    def forget(self, hint: RateHint | None) -> None:
        self.filter = SourceFilter(self._tolerance, hint)
        self.estimate: Estimate | None = None
        self.sample: Leg | None = None
        """The reference's time by the latest sample alone."""
        self.sampled_ns = 0
        """When that sample came, which in interleaved mode is a poll after it was taken."""
        self.suspects = 0
        """Samples in a row that the filter could not reconcile with its history."""
        self.samples_while_false = 0

    def add(self, raw_ns: int, measurement: Measurement) -> Verdict:
        self.sampled_ns = raw_ns
        outbound, inbound = self._corrected(measurement.outbound), self._corrected(measurement.inbound)
        verdict = self.filter.add(Measurement(outbound, inbound, *measurement[2:]))
        self.estimate = self.filter.estimate()
        self.suspects = self.suspects + 1 if verdict is Verdict.SUSPECT else 0
        self.samples_while_false = (
            self.samples_while_false + 1 if self.state is SourceState.FALSETICKER else 0
        )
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
        self.estimate = self.filter.estimate()
        if self.sample:
            self.sample = Leg(self.sample.raw_ns, self.sample.reference_ns + delta_ns)

    def sample_offset_s(self, now: Reading) -> float | None:
        """The clock's offset by the latest sample, carried to `now` at the learned rate."""
        if self.sample is None:
            return None
        elapsed_ns = now.raw_ns - self.sample.raw_ns
        rate = self.estimate.rate if self.estimate else now.setting.rate
        return (now.clock_ns - self.sample.reference_ns - elapsed_ns - elapsed_ns * rate) / SECOND_NS

    def _corrected(self, leg: Leg | None) -> Leg | None:
        return Leg(leg.raw_ns, leg.reference_ns + self._correction_ns) if leg and self._correction_ns else leg
