"""The choice of timestamps, and what the estimator makes of it."""

from random import Random
from statistics import median

import pytest

from qsyncd.config.ntp import NtpSettings
from qsyncd.estimate.filter import SourceFilter
from qsyncd.measurement import SECOND_NS, Leg, Measurement
from qsyncd.sources.base import CardTimestamp, Health, Received, Transmitted
from qsyncd.sources.ntp.exchange import round_trip_ns
from qsyncd.sources.timestamps import TimestampSelector

EPOCH_NS = 18 * 10**17
MISSING = CardTimestamp(problem="none came")


class Port:
    """A path of 3 µs each way. The kernel's timestamps add 3 µs on the way out, and 30 µs on the way in."""

    def __init__(self, interval_s=1, bias_ns=0, **keys):
        self.health, self.filter, self.random = Health(), SourceFilter(15e-6), Random(1)
        settings = NtpSettings(address="192.0.2.1", timestamping="hardware", **keys)
        self.selector = TimestampSelector(settings, self.health)
        self.raw_ns, self.interval_s, self.bias_ns = 10**12, interval_s, bias_ns
        self.errors_ns = []

    def card(self, raw_ns, present):
        return CardTimestamp(raw_ns + self.bias_ns, (self.bias_ns + 1) / SECOND_NS) if present else MISSING

    def exchange(self, sends=True, receives=True):
        self.raw_ns += self.interval_s * SECOND_NS
        queue = self.random.expovariate
        left_ns, came_ns = self.raw_ns - 3000 - round(queue(0.02)), self.raw_ns + 3000 + round(queue(0.02))
        sent = Transmitted("ntp", left_ns - 2000 - round(queue(1e-3)), card=self.card(left_ns, sends))
        reply = Received(
            "ntp", b"", came_ns + 22_000 + round(queue(1.2e-4)), card=self.card(came_ns, receives)
        )
        legs = [Leg(self.selector.choose(event).raw_ns, self.raw_ns + EPOCH_NS) for event in (sent, reply)]
        passed = self.selector.screen([Measurement(*legs)])
        for measurement in passed:
            self.filter.add(measurement)
        if estimate := self.filter.estimate():
            now = estimate.at(self.raw_ns)
            assert now.earliest_ns <= self.raw_ns + EPOCH_NS <= now.latest_ns
            self.errors_ns.append(abs(now.reference_ns - self.raw_ns - EPOCH_NS))
        return passed

    def run(self, count, **keys):
        return "".join(self.selector.kind[0] if self.exchange(**keys) else "-" for _ in range(count))


def test_stray_software_timestamps_do_not_reach_the_estimator():
    port = Port()
    port.run(4)
    for _ in range(200):
        port.exchange(port.random.random() > 0.1, port.random.random() > 0.1)
    assert port.selector.kind == "hardware"
    assert 25 < port.health.dropped["mixed_timestamps"] <= port.selector.missed
    assert max(port.errors_ns[20:]) < 100


def test_after_a_fall_back_the_time_that_the_card_gave_is_kept():
    port = Port()
    port.run(150)
    assert port.run(100, sends=False, receives=False) == "---" + "s" * 97
    assert (port.selector.problem, port.selector.error_s) == ("none came", None)
    assert max(port.errors_ns[-100:]) < 1000  # against 10 µs from the kernel's timestamps alone
    assert port.run(50).endswith("h" * 40)
    assert port.selector.problem == ""
    assert port.errors_ns[-1] < 200


def test_a_slow_poll_falls_back_at_the_second_miss():
    port = Port(interval_s=64)
    assert port.run(2) + port.run(3, sends=False, receives=False) == "hh-ss"


def test_a_card_that_keeps_failing_is_tried_ever_less_often():
    port, waits = Port(), []
    port.run(1)
    for _ in range(3):
        port.run(4, sends=False, receives=False)
        waits.append(port.run(32).count("s"))
    assert waits == [7, 15, 31]


@pytest.mark.parametrize(
    ("sends", "receives", "kind", "delay_s"),
    [(False, True, "hardware-receive", 9e-6), (True, False, "software", 39e-6)],
)
def test_a_card_that_timestamps_one_direction(sends, receives, kind, delay_s):
    port = Port()
    port.exchange(sends, receives)
    samples = [port.exchange(sends, receives)[0] for _ in range(21)]
    assert (port.selector.kind, port.selector.problem) == (kind, "none came")
    assert median(map(round_trip_ns, samples)) / SECOND_NS == pytest.approx(delay_s, rel=0.2)


def test_the_error_of_reading_the_card_widens_the_bound():
    port = Port(bias_ns=10_000)  # more than the path, so the bound would otherwise miss the truth
    port.run(50)
    assert port.errors_ns[-1] == pytest.approx(10_000, abs=100)


def test_latencies_move_the_cards_timestamps_towards_the_wire():
    selector = Port(ingress_latency_seconds=300e-9, egress_latency_seconds=100e-9).selector
    card = CardTimestamp(5000)
    assert selector.choose(Transmitted("ntp", 0, card=card)).raw_ns == 5100
    assert selector.choose(Received("ntp", b"", 9000, card=card)).raw_ns == 4700


def test_packets_that_give_no_sample_cannot_turn_the_card_off_but_can_turn_it_on():
    selector = Port().selector
    selector.choose(Received("event", b"", 1, card=MISSING))
    for raw_ns in range(4):
        selector.choose(Received("event", b"", raw_ns, card=CardTimestamp(raw_ns)))
    assert all(selector.choose(Received("event", b"", n, card=MISSING)).degraded for n in range(100))
    assert selector.kind == "hardware"
