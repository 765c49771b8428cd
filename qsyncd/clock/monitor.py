"""A virtual clock on this machine's oscillator, which needs no privilege."""

from qsyncd.clock.host import Timeline, raw_ns, read_host
from qsyncd.clock.protocol import Reading
from qsyncd.clock.virtual import VirtualClock


class MonitorClock(VirtualClock):
    """Starts as a copy of the system clock. With a drift or an offset, it is the `simulated` backend."""

    def __init__(self, drift: float = 0.0, offset_ns: int = 0) -> None:
        host = read_host()
        self._drift = drift
        self._origin_ns = host.raw_ns
        self._timeline = Timeline()
        super().__init__(lambda: self.from_host_raw(raw_ns()), host.system_ns + offset_ns, host.raw_ns)

    def read(self) -> Reading:
        host = read_host()
        now_ns = self.from_host_raw(host.raw_ns)
        return Reading(now_ns, self.time_at(now_ns), host.system_ns, host.asleep_ns, self.setting)

    def raw_of(self, system_ns: int) -> int | None:
        host_ns = self._timeline.raw_of(system_ns)
        return None if host_ns is None else self.from_host_raw(host_ns)

    def from_host_raw(self, host_ns: int) -> int:
        return host_ns + round((host_ns - self._origin_ns) * self._drift)
