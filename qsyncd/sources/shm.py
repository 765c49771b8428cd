"""Samples that gpsd, or any program, leaves in the shared memory of ntpd's driver 28.

The segment is only read. Other readers clear its `valid` flag to mark a sample as taken; here a new
sample is known by its timestamp, so that a monitor takes nothing from the daemon that it watches.
"""

import struct
from typing import ClassVar, NamedTuple, cast

from qsyncd.clock.protocol import Reading
from qsyncd.config.refclock import PULSE_ACCURACY_S, ShmSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Context
from qsyncd.sources.devices import ReadShm
from qsyncd.sources.ptp.messages import DroppedError
from qsyncd.sources.refclock import LEAPS, TROUBLES, PolledRefclock, Stamp

# struct shmTime: the mode, a count, the reference's and the system's time in seconds and microseconds, leap,
# precision, nsamples, valid, and the two times' nanoseconds. It is laid out as its writer's compiler saw fit.
LAYOUTS = {
    "64-bit time_t": struct.Struct("=iiqi4xqiii4xiII"),
    "32-bit time_t": struct.Struct("=iiIiIiii4xiII"),
    "64-bit time_t of i386": struct.Struct("=iiqiqiii4xiII"),
}
SEGMENT_BYTES, SMALLEST_SEGMENT_BYTES = 96, 80
"""The first two of them, with their spare fields."""

SILENCE = (
    "no samples come; check that the receiver has a fix, that gpsd runs with -n, "
    "and that no other time daemon takes them"
)

_SECOND_LOOK_NS = SECOND_NS // 50
"""Longer than a writer is kept off the processor."""


class Sample(NamedTuple):
    system_ns: int
    time_ns: int
    leap: int = 0
    precision: int = -20
    mode: int = 1
    writes: int = 0
    layout: str = "64-bit time_t"

    def encode(self) -> bytes:
        (time_s, time_ns), (system_s, system_ns) = (
            divmod(t, SECOND_NS) for t in (self.time_ns, self.system_ns)
        )
        times = (time_s, time_ns // 1000, system_s, system_ns // 1000)
        fields = (self.mode, self.writes, *times, self.leap, self.precision, 1, time_ns, system_ns)
        return LAYOUTS[self.layout].pack(*fields).ljust(SEGMENT_BYTES, b"\0")

    @classmethod
    def decode(cls, segment: bytes, system_ns: int) -> "Sample | None":
        """None if it holds no valid sample.

        A segment's size is its creator's and not its writer's. So the layout is the one that gives a valid
        sample, and if several do, the one whose timestamp is nearest to the system clock's time.
        """
        samples = [sample for layout in LAYOUTS if (sample := cls._in_layout(segment, layout))]
        sample = min(samples, key=lambda sample: abs(sample.system_ns - system_ns), default=None)
        if sample and sample.mode not in (0, 1):
            raise DroppedError("malformed")
        return sample

    @classmethod
    def _in_layout(cls, segment: bytes, layout: str) -> "Sample | None":
        mode, count, time_s, time_us, system_s, system_us, leap, precision, valid, time_ns, system_ns = (
            LAYOUTS[layout].unpack_from(segment)
        )
        if valid != 1 or not (0 <= time_us < 1_000_000 and 0 <= system_us < 1_000_000):
            return None
        # The nanoseconds were added later, in what an older writer leaves as it finds it.
        if (time_ns // 1000, system_ns // 1000) != (time_us, system_us):
            time_ns, system_ns = time_us * 1000, system_us * 1000
        return cls(
            system_s * SECOND_NS + system_ns,
            time_s * SECOND_NS + time_ns,
            leap,
            precision,
            mode,
            count,
            layout,
        )


class ShmSource(PolledRefclock):
    troubles: ClassVar[dict[str, str]] = TROUBLES | {
        "malformed": "the segment is in neither mode 0 nor mode 1; check which program writes it",
    }

    def __init__(self, settings: ShmSettings, context: Context) -> None:
        super().__init__(settings, context, SILENCE, ReadShm(settings.unit, settings.any_writer))
        self.settings = settings
        self._sample: Sample | None = None
        self._unconfirmed: Sample | None = None

    def _stamp(self, now: Reading, answer: object) -> Stamp | None:
        first, second = cast(tuple[bytes, bytes], answer)
        if first != second:
            self._look_again(now)
            raise DroppedError("torn")
        sample, settings = Sample.decode(first, now.system_ns), self.settings
        if sample is None:
            return None
        if sample.mode == 0 and sample != self._unconfirmed:
            # Nothing in mode 0 shows that a writer is half-way through.
            self._unconfirmed = sample
            self._look_again(now)
            return None
        self._sample = sample
        stated_s = max(2.0 ** min(sample.precision, 0), PULSE_ACCURACY_S)
        leap = LEAPS[sample.leap % len(LEAPS)]
        return Stamp(
            sample.system_ns, sample.time_ns, settings.accuracy_s(stated_s), leap, int(settings.pulse)
        )

    def _admit(self, stamp: Stamp) -> None:
        if self._sample and not 0 <= self._sample.leap < len(LEAPS):
            raise DroppedError("unsynchronized")

    def _look_again(self, now: Reading) -> None:
        self.wake_at_ns = now.raw_ns + _SECOND_LOOK_NS
