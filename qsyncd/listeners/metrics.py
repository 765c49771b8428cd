"""The Prometheus metrics, as a collector over one snapshot. docs/metrics.md lists them."""

import math
import platform
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate

from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from qsyncd import __version__
from qsyncd.snapshot import (
    OFFSET_BUCKETS_S,
    Counters,
    ServerSnapshot,
    Snapshot,
    SourceSnapshot,
    SourceState,
    State,
)

# Each is a field of the snapshot, and the end of its metric's name.
_CLOCK_GAUGES = {
    "synchronized": "1 if the clock is synchronized, or in holdover within its limit.",
    "offset_seconds": "Estimated offset of the steered clock; positive is ahead.",
    "system_offset_seconds": "Estimated offset of the system clock; differs only on a virtual backend.",
    "standard_deviation_seconds": "Standard deviation of the estimated offset.",
    "drift_ppm": "The oscillator's learned error; positive is fast.",
    "tolerance_ppm": "How far the error bound allows the oscillator to stray from that.",
    "no_majority": "1 if the sources disagree, so that none is followed.",
    "holdover_seconds": "How long there has been no source to follow.",
    "leap": "+1 or -1 on a day that ends with an inserted or deleted second.",
    "tai_offset_seconds": "TAI minus UTC.",
    "mixed_smearing": "1 if some sources smear leap seconds and some do not.",
    "uptime_seconds": "How long the daemon has run.",
}
_PENDING_GAUGES = {
    "slew_seconds": "How long the slew still needs; 0 if there is none.",
    "unconfirmed_jump_seconds": "A jump in the sources' time that is not accepted yet; 0 if there is none.",
}
_SERVO_GAUGES = {
    "quantized_error": "The controller's input, rho(e), in quanta.",
    "control": "The controller's state, u, in quanta.",
    "quantized_control": "The controller's output, rho(u), in quanta.",
    "in_invariant_set": "1 if the loop is in the switched law's invariant set.",
    "quantum_seconds": "The size of one quantum.",
    "period_seconds": "The control period.",
    "tick_microseconds": "The clock's tick; each unit above 10000 is 100 ppm.",
    "frequency_ppm": "The clock's frequency field.",
    "rate_ppm": "Tick and frequency together.",
}
_SOURCE_GAUGES = {
    "offset_seconds": "The steered clock's offset by this source.",
    "standard_deviation_seconds": "Standard deviation of that offset.",
    "error_bound_seconds": "How far this source's estimate may be from true time.",
    "delay_seconds": "Round-trip delay.",
    "wander_seconds": "Standard deviation of its own clock's swings, as learned against the other sources.",
    "weight": "Its share in the combined estimate, from 0 to 1.",
    "reach": "Its last eight polls as bits, the newest lowest; 255 is all answered.",
    "last_sample_age_seconds": "Time since its latest sample.",
    "poll_seconds": "The interval between samples.",
    "stratum": "Its stratum.",
    "authenticated": "1 if its samples are authenticated.",
}
_SERVER_GAUGES = {
    "stratum": "The stratum that is served; 16 says that the server is not synchronized.",
    "local": "1 while this host's own time is served, at local_stratum.",
    "root_distance_seconds": "How far clients are told that the served time may be from true time.",
    "clients": "Clients that are remembered.",
    "workers": "Worker processes that are running, the key exchange's included.",
    "workers_configured": "How many should be running.",
}
_SERVER_TOTALS = {
    "interleaved": "Replies in interleaved mode.",
    "overflows": "Datagrams that the kernel dropped before a worker could read them.",
    "worker_restarts": "Workers that died or hung.",
}
_SERVER_TOTALS_BY_LABEL = {
    "requests": ("result", "NTP requests, by what became of them."),
    "authenticated": ("method", "Served requests that were authenticated."),
    "kisses": ("code", "Kiss-o'-Death replies."),
    "key_exchanges": ("result", "NTS key exchanges."),
}

_FIGURE = re.compile(r"(?<![\w.:-])[+-]?[\d.]+(?:e[+-]\d+)? (?:ns|µs|ms|s|min|h|d|ppm)\b")

Rows = Mapping[tuple[str, ...], float]


def render_metrics(snapshot: Snapshot) -> bytes:
    return generate_latest(SnapshotCollector(snapshot))


class SnapshotCollector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        yield from _clock(self._snapshot)
        yield from _fields(self._snapshot.servo, _SERVO_GAUGES)
        yield from _totals(self._snapshot.counters)
        yield from _sources(self._snapshot.sources)
        if self._snapshot.server:
            yield from _server(self._snapshot.server)
        build: Rows = {(__version__, platform.python_version()): 1}
        yield _gauge("build_info", "Always 1.", ["version", "python_version"], build)
        yield from PROCESS_COLLECTOR.collect()


def _family(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
) -> Callable[[str, str, Sequence[str], Rows], Metric]:
    def make(name: str, text: str, labels: Sequence[str], rows: Rows) -> Metric:
        family = kind(f"qsyncd_{name}", text, labels=labels)
        for values, number in rows.items():
            family.add_metric(values, number)
        return family

    return make


_gauge, _counter = _family(GaugeMetricFamily), _family(CounterMetricFamily)


def _fields(record: object, gauges: Mapping[str, str]) -> Iterator[Metric]:
    """What is not known yet is NaN, so that every series exists from the first scrape."""
    for name, text in gauges.items():
        value = getattr(record, name)
        yield _gauge(name, text, [], {(): math.nan if value is None else value})


def _clock(snapshot: Snapshot) -> Iterator[Metric]:
    yield from _fields(snapshot, _CLOCK_GAUGES)
    for name, text in _PENDING_GAUGES.items():
        yield _gauge(name, text, [], {(): getattr(snapshot, name) or 0})
    bound_s = math.inf if snapshot.error_bound_seconds is None else snapshot.error_bound_seconds
    yield _gauge("error_bound_seconds", "A bound on the steered clock's true error.", [], {(): bound_s})
    states: Rows = {(state,): state == snapshot.state for state in State}
    yield _gauge("state", "1 for the daemon's present state.", ["state"], states)
    servo = snapshot.servo
    settings: Rows = {(snapshot.backend, servo.actuator, servo.controller, str(servo.alpha)): 1}
    yield _gauge("config_info", "Always 1.", ["backend", "actuator", "controller", "alpha"], settings)


def _totals(totals: Counters) -> Iterator[Metric]:
    by_error: Rows = {(str(error),): count for error, count in totals.periods_by_quantized_error.items()}
    yield _counter("periods", "Control periods; -2 and 2 take all beyond.", ["quantized_error"], by_error)
    steps: Rows = {
        ("startup",): totals.startup_steps,
        ("forward",): totals.forward_steps,
        ("backward",): totals.backward_steps,
        ("requested",): totals.requested_steps,
        ("outside",): totals.outside_steps,
    }
    yield _counter("steps", "Steps of the clock; outside means by another program.", ["kind"], steps)
    for name, text, count in (
        ("periods_in_invariant_set", "Periods spent in the invariant set.", totals.periods_in_invariant_set),
        ("rival_writes", "Times that another program changed the clock's rate.", totals.rival_writes),
        ("leaps", "Leap seconds passed.", totals.leap_seconds),
    ):
        yield _counter(name, text, [], {(): count})
    edges = map(floatToGoString, (*OFFSET_BUCKETS_S, math.inf))
    yield HistogramMetricFamily(
        "qsyncd_absolute_offset_seconds",
        "The size of the offset in each control period.",
        buckets=list(zip(edges, accumulate(totals.periods_by_offset), strict=True)),
        sum_value=totals.offset_sum_seconds,
    )


def _server(server: ServerSnapshot) -> Iterator[Metric]:
    for name, text in _SERVER_GAUGES.items():
        yield _gauge(f"server_{name}", text, [], {(): getattr(server, name)})
    for name, text in _SERVER_TOTALS.items():
        yield _counter(f"server_{name}", text, [], {(): getattr(server, name)})
    for name, (label, text) in _SERVER_TOTALS_BY_LABEL.items():
        if (counts := getattr(server, name)) is not None:
            yield _counter(f"server_{name}", text, [label], {(key,): count for key, count in counts.items()})
    if server.key_exchanges is not None:
        text = "When the NTS certificate expires, as Unix time; 0 if none is usable."
        yield _gauge(
            "server_certificate_expiry_timestamp_seconds",
            text,
            [],
            {(): server.certificate_expiry_seconds or 0},
        )


def _sources(sources: Sequence[SourceSnapshot]) -> Iterator[Metric]:
    for name, text in _SOURCE_GAUGES.items():
        known: Rows = {(s.name,): value for s in sources if (value := getattr(s, name)) is not None}
        yield _gauge(f"source_{name}", text, ["source"], known)
    states: Rows = {(s.name, state): state == s.state for s in sources for state in SourceState}
    yield _gauge("source_state", "1 for the source's present state.", ["source", "state"], states)
    # A measured figure in a label would start a new series at every scrape.
    about: Rows = {(s.name, s.kind, s.address, s.state, _FIGURE.sub("…", s.reason)): 1 for s in sources}
    yield _gauge("source_info", "Always 1.", ["source", "kind", "address", "state", "reason"], about)
    yield _counter("source_sent", "Requests sent.", ["source"], {(s.name,): s.sent for s in sources})
    yield _counter("source_accepted", "Samples taken.", ["source"], {(s.name,): s.accepted for s in sources})
    dropped: Rows = {(s.name, reason): count for s in sources for reason, count in s.dropped.items()}
    yield _counter("source_dropped", "Messages refused.", ["source", "reason"], dropped)
    yield from _timestamping(sources)


def _timestamping(sources: Sequence[SourceSnapshot]) -> Iterator[Metric]:
    cards = {s.name: s.timestamping for s in sources if s.timestamping}
    used: Rows = {
        (name, direction): card.in_use in kinds
        for name, card in cards.items()
        for direction, kinds in (("receive", ("hardware", "hardware-receive")), ("transmit", ("hardware",)))
    }
    yield _gauge("source_hardware_timestamps", "1 if the card's are in use.", ["source", "direction"], used)
    missed: Rows = {(name,): card.missed for name, card in cards.items()}
    yield _counter("source_missed_timestamps", "Packets without the card's timestamp.", ["source"], missed)
    errors: Rows = {(n,): card.error_seconds for n, card in cards.items() if card.error_seconds is not None}
    yield _gauge(
        "source_timestamp_error_seconds", "The error in reading the card's clock.", ["source"], errors
    )
