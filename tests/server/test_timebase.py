"""A worker's view of the time, on a kernel whose clock is stepped and slewed."""

from time import CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME
from types import SimpleNamespace

import pytest

from qsyncd.server import timebase
from qsyncd.server.segment import Publication
from qsyncd.sources.ntp.packet import unix_ns
from tests.server.parts import NOW_NS, TIME

MS = 10**6


@pytest.fixture
def host(monkeypatch):
    """Its system clock is an hour off, and gains 8%."""
    clocks = {CLOCK_MONOTONIC_RAW: TIME.raw_ns, CLOCK_MONOTONIC: 0, CLOCK_BOOTTIME: 0}
    clocks[CLOCK_REALTIME] = NOW_NS + 3_600_000 * MS
    monkeypatch.setattr(timebase, "clock_gettime_ns", clocks.get)
    monkeypatch.setattr(timebase, "together", lambda outer, inner: (clocks[outer], clocks[inner], 0))
    base = timebase.Timebase(SimpleNamespace(read=lambda: Publication(TIME, 1 << 62, 0.08)))

    def advance():
        for clock in clocks:
            clocks[clock] += 10 * MS if clock == CLOCK_MONOTONIC_RAW else 10_800_000

    def receive(*, step_ms=0, sleep_ms=0):
        """A request comes in a while, and waits for 10 ms. Return how late its timestamp is, in ms."""
        advance()
        arrived_ns, true_ns = clocks[CLOCK_REALTIME], NOW_NS + clocks[CLOCK_MONOTONIC_RAW] - TIME.raw_ns
        advance()
        clocks[CLOCK_REALTIME] += (step_ms + sleep_ms) * MS
        clocks[CLOCK_BOOTTIME] += sleep_ms * MS
        base.read(arrived_ns)
        return (unix_ns(base.arrival(arrived_ns)) - true_ns) / MS

    return SimpleNamespace(receive=receive, base=base)


def test_a_fast_slew_does_not_bend_the_kernels_timestamps(host):
    assert host.receive() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("step_ms", [-1000, -1, 1, 1000])
def test_a_request_that_waits_through_a_step_is_timestamped_late_and_never_early(host, step_ms):
    assert host.receive(step_ms=step_ms) == pytest.approx(10)
    assert host.receive() == pytest.approx(0, abs=1e-5)
    assert host.base.moment.stratum == TIME.stratum


def test_after_a_suspend_the_record_is_not_vouched_for(host):
    host.receive(sleep_ms=2000)
    assert host.base.moment.stratum == 0
