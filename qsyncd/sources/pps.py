"""A pulse per second, which the kernel timestamps in its interrupt (RFC 2783)."""

from typing import ClassVar, NamedTuple, cast

from qsyncd.clock.protocol import Reading
from qsyncd.config.refclock import PpsSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Context
from qsyncd.sources.devices import ReadPps
from qsyncd.sources.ptp.messages import DroppedError
from qsyncd.sources.refclock import TROUBLES, PolledRefclock, Stamp

_SEQUENCES = 1 << 32


class Capture(NamedTuple):
    """The latest edge of one kind. Both fields are zero until there has been one."""

    sequence: int
    system_ns: int


class PpsSource(PolledRefclock):
    troubles: ClassVar[dict[str, str]] = TROUBLES | {
        "too_many": "more pulses come than `rate` says; set it, or check the wiring for noise",
    }

    def __init__(self, settings: PpsSettings, context: Context) -> None:
        silence = (
            f"no pulses come on its {settings.edge} edge; check the wiring, and that the receiver has a fix"
        )
        super().__init__(settings, context, silence, ReadPps(settings.device, settings.edge))
        self.settings = settings
        self.health.kernel_timestamps = True
        self._before = self._latest = Capture(0, 0)

    def _stamp(self, now: Reading, answer: object) -> Stamp | None:
        capture, settings = cast(Capture, answer), self.settings
        self._before, self._latest = self._latest, capture
        if not capture.system_ns:
            return None
        return Stamp(capture.system_ns, 0, settings.accuracy_seconds, pulse_rate=settings.rate)

    def _admit(self, stamp: Stamp) -> None:
        """Every fifth of five pulses a second is evenly spaced too, and may be any of the five.

        Once the seconds are counted, the count tells the right pulse from the others.
        """
        periods = round((stamp.system_ns - self._before.system_ns) * self.settings.rate / SECOND_NS)
        if not self.health.reach and (self._latest.sequence - self._before.sequence) % _SEQUENCES > periods:
            raise DroppedError("too_many")
