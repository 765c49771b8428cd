"""Samples that gpsd, or any program, sends in the format of chrony's SOCK reference clock."""

import math
import struct
from typing import ClassVar, NamedTuple

from qsyncd.clock.protocol import Reading
from qsyncd.config.refclock import SockSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Context, Event, Failed, Open, Output, Received
from qsyncd.sources.devices import SampleSocket
from qsyncd.sources.ptp.messages import DroppedError
from qsyncd.sources.ptp.timescale import END_OF_TIME_NS
from qsyncd.sources.refclock import LEAPS, TROUBLES, RefclockSource, Stamp

CHANNEL = "sock"

_MAGIC = int.from_bytes(b"SOCK")
# A timeval, the offset, pulse, leap, padding and the magic. A sender's timeval may be of either width.
_WIDE, _NARROW = struct.Struct("=qqdii4xi"), struct.Struct("=iidii4xi")
_LAYOUTS = {layout.size: layout for layout in (_WIDE, _NARROW)}
_RETRY_NS = 2 * SECOND_NS
"""Between attempts to create the socket, whose folder may appear late at boot."""


class Sample(NamedTuple):
    system_ns: int
    offset_s: float
    """True time minus `system_ns`. In a pulse it is the opposite, and whole seconds mean nothing."""
    pulse: bool = False
    leap: int = 0

    def encode(self) -> bytes:
        return _WIDE.pack(*divmod(self.system_ns // 1000, 1_000_000), *self[1:], _MAGIC)

    @classmethod
    def decode(cls, data: bytes) -> "Sample":
        if len(data) not in _LAYOUTS:
            raise DroppedError("malformed")
        seconds, microseconds, offset_s, pulse, leap, magic = _LAYOUTS[len(data)].unpack(data)
        if magic != _MAGIC or not 0 <= microseconds < 1_000_000 or not math.isfinite(offset_s):
            raise DroppedError("malformed")
        if not 0 <= leap < len(LEAPS):
            raise DroppedError("unsynchronized")
        if abs(offset_s) >= END_OF_TIME_NS / SECOND_NS:
            raise DroppedError("range")
        return cls(seconds * SECOND_NS + microseconds * 1000, offset_s, bool(pulse), leap)


class SockSource(RefclockSource):
    troubles: ClassVar[dict[str, str]] = TROUBLES | {
        "malformed": "what comes is not in chrony's SOCK format; check which program sends it",
    }

    def __init__(self, settings: SockSettings, context: Context) -> None:
        silence = (
            "no samples come; check that the receiver has a fix, and restart gpsd, "
            "which connects only if the socket is there when it starts, and if AppArmor lets it"
        )
        super().__init__(settings, context, silence)
        self.settings = settings
        self._open = False

    def wake(self, now: Reading) -> list[Output]:
        if self._open:
            self._miss(now)
            return []
        self._open = True
        self._begin(now)
        return [Open(CHANNEL, SampleSocket(self.settings.path, self.settings.group))]

    def _expect(self, now: Reading, intervals: float) -> None:
        super()._expect(now, intervals)
        self.wake_at_ns = self._overdue_ns

    def _hear(self, now: Reading, event: Event) -> list[Output]:
        if isinstance(event, Received):
            system_ns, offset_s, pulse, leap = Sample.decode(event.data)
            time_ns = system_ns + round(offset_s * SECOND_NS) * (-1 if pulse else 1)
            rate = int(pulse or self.settings.pulse)
            return self._place(Stamp(system_ns, time_ns, self.settings.accuracy_s(), LEAPS[leap], rate))
        if isinstance(event, Failed):
            self._open, self.health.problem, self.wake_at_ns = False, event.reason, now.raw_ns + _RETRY_NS
        return []
