"""Checks of PPS devices and shared memory. They watch for a few seconds, and change nothing."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from qsyncd.config.refclock import PpsSettings, ShmSettings
from qsyncd.host.doctor.finding import Finding, Status
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.devices import ReadShm
from qsyncd.sources.pps import Capture
from qsyncd.sources.ptp.messages import DroppedError
from qsyncd.sources.refclock import LEAPS, TROUBLES
from qsyncd.sources.shm import SILENCE, Sample, ShmSource
from qsyncd.text import duration
from qsyncd.transport.devices.pps import inspect_pps, lacks_edge
from qsyncd.transport.devices.shm import read_shm

PPS_CLASS = Path("/sys/class/pps")

_LOOKS, _LOOKS_APART_S = 50, 0.05
"""Long enough for two pulses."""
_FRESH_NS = 16 * SECOND_NS
"""The daemon takes no older sample."""
_LONGEST_PULSE = 0.6
"""As a share of the period. Receivers default to a tenth, and some to a half."""

Seen = TypeVar("Seen")


def _watch(look: Callable[[], Seen], enough: Callable[[Seen], bool]) -> Seen:
    for _ in range(_LOOKS):
        if enough(seen := look()):
            break
        time.sleep(_LOOKS_APART_S)
    return seen


def _finding(status: Status, text: str, cure: str = "") -> Finding:
    return Finding("devices", status, text, cure)


def check_pps(source: PpsSettings) -> Iterator[Finding]:
    device, edge = source.device, source.edge
    first = inspect_pps(device)
    if edge not in first.possible:
        yield Finding.of("devices", lacks_edge(device, edge))
        return
    edges = "both edges" if len(first.possible) > 1 else f"only the {edge} edge"
    yield _finding(Status.OK, f"{device}{_driver(device)} can capture {edges}")
    if edge not in first.captures:
        yield _finding(
            Status.WARNING, f"{device} is not capturing the {edge} edge", "start qsyncd, which turns it on"
        )
        return
    start = first.captures[edge]
    second = _watch(lambda: inspect_pps(device).captures, lambda seen: seen.get(edge, start) != start)
    before = second.get(edge, start)
    last = _watch(
        lambda: inspect_pps(device).captures, lambda seen: before == start or seen.get(edge) != before
    )
    if last.get(edge, before) == before:
        yield _finding(
            Status.PROBLEM,
            f"no pulses come from {device}",
            "check the wiring, and that the receiver has a fix",
        )
    else:
        yield _pulses(source, before, last)


def _pulses(source: PpsSettings, before: Capture, captures: dict[str, Capture]) -> Finding:
    device, latest = source.device, captures[source.edge]
    rate = (latest.sequence - before.sequence) * SECOND_NS / max(latest.system_ns - before.system_ns, 1)
    if round(rate) != source.rate:
        return _finding(
            Status.PROBLEM,
            f"{device} gives {rate:.2g} pulses a second, and rate is {source.rate}",
            "set rate, or check the wiring for noise",
        )
    period_ns = SECOND_NS // source.rate
    text = f"{device} pulses at {source.rate} Hz"
    for other_edge, other in captures.items():
        if other_edge != source.edge and other.system_ns:
            width_ns = (other.system_ns - latest.system_ns) % period_ns
            text += f", for {duration(width_ns / SECOND_NS)}"
            if width_ns > _LONGEST_PULSE * period_ns:
                cure = f'most receivers begin the second with a short pulse, so try edge = "{other_edge}"'
                return _finding(Status.WARNING, text, cure)
    phase_s = ((latest.system_ns + period_ns // 2) % period_ns - period_ns // 2) / SECOND_NS
    return _finding(Status.OK, f"{text}, {duration(phase_s, signed=True)} from this clock's second")


def _driver(device: str) -> str:
    """What is behind it, since the numbers of /dev/pps* depend on the order in which drivers load."""
    try:
        return f" ({(PPS_CLASS / Path(device).resolve().name / 'name').read_text(errors='replace').strip()})"
    except OSError:
        return ""


def check_shm(source: ShmSettings) -> Iterator[Finding]:
    name = f"shared memory unit {source.unit}"

    def look() -> Sample | None:
        first, second = read_shm(ReadShm(source.unit, source.any_writer))
        return Sample.decode(first, time.time_ns()) if first == second else None

    try:
        sample = _watch(
            look, lambda seen: seen is not None and abs(time.time_ns() - seen.system_ns) < _FRESH_NS
        )
    except DroppedError as error:
        yield Finding.of("devices", f"{name}: {ShmSource.troubles[error.reason]}")
        return
    if sample is None:
        yield Finding.of("devices", f"{name}: {SILENCE}")
    elif abs(age_ns := time.time_ns() - sample.system_ns) >= _FRESH_NS:
        text = f"the last sample in {name} is {duration(age_ns / SECOND_NS)} old"
        yield _finding(Status.PROBLEM, text, SILENCE.partition("; ")[2])
    elif not 0 <= sample.leap < len(LEAPS):
        yield Finding.of("devices", f"{name}: {TROUBLES['unsynchronized']}")
    else:
        lead = duration((sample.time_ns - sample.system_ns) / SECOND_NS, signed=True)
        yield _finding(
            Status.OK,
            f"{name} is written in mode {sample.mode} with a {sample.layout}, {lead} from this clock",
        )
