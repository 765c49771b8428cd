"""The page that `qsyncd status` prints."""

from datetime import UTC, datetime, timedelta

from rich.console import Group, RenderableType
from rich.text import Text

from qsyncd.cli.advice import Part, actions, bound_parts, system_clock_is_off, verdict
from qsyncd.cli.view import labelled, seconds, state_colour
from qsyncd.snapshot import Counters, ServerSnapshot, ServoSnapshot, Snapshot, SourceSnapshot, SourceState
from qsyncd.sources.ntp.packet import UNSYNCHRONIZED_STRATUM
from qsyncd.text import duration, printable

_LEAST_SHARE = 0.01
"""A smaller part of the bound hardly shows in its three figures."""

Rows = list[tuple[str, str | Text]]


def status_view(snapshot: Snapshot, *, verbose: bool = False) -> RenderableType:
    colour = (
        "yellow" if snapshot.synchronized and system_clock_is_off(snapshot) else state_colour(snapshot.state)
    )
    bound_s, virtual = snapshot.error_bound_seconds, snapshot.backend != "system"
    parts = [p for p in bound_parts(snapshot) if verbose or p.seconds >= _LEAST_SHARE * (bound_s or 0.0)]
    rows: Rows = [
        ("state", _state(snapshot)),
        ("backend", f"{snapshot.backend}: the system clock is not steered" if virtual else ""),
        *_under("error bound", _bound(bound_s, parts)),
        ("to narrow it", parts[0].cure if parts and snapshot.synchronized else ""),
        *_under("to do", actions(snapshot) or ["nothing"]),
        ("offset", _offset(snapshot.offset_seconds, snapshot.standard_deviation_seconds)),
        ("system offset", _offset(snapshot.system_offset_seconds) if virtual else ""),
        ("holdover", f"for {duration(snapshot.holdover_seconds)}" if snapshot.holdover_seconds else ""),
        ("drift", _drift(snapshot.drift_ppm, snapshot.tolerance_ppm)),
        ("sources", _census(snapshot.sources)),
        *_under("timestamps", _timestamps(snapshot.sources)),
        *_under("serving", _serving(snapshot.server) if snapshot.server else []),
        ("leap", Text(_leap(snapshot), "yellow")),
        ("events", Text(_events(snapshot.counters), "yellow")),
        ("time", f"{_utc(snapshot.time_seconds)}, up {duration(snapshot.uptime_seconds)}"),
    ]
    if verbose:
        rows += [
            ("servo", _tuning(snapshot.servo)),
            ("loop", _loop(snapshot.servo) if snapshot.counters.periods else ""),
            ("clock rate", _rate(snapshot.servo)),
        ]
    return Group(Text(verdict(snapshot), f"bold {colour}"), "", labelled(rows))


def absent_view(kernel_bound_s: float | None) -> RenderableType:
    """For when no daemon answers. `kernel_bound_s` is None if the kernel's clock is unsynchronized."""
    kernel = "it gives no bound on the clock's error"
    if kernel_bound_s is not None:
        kernel = (
            f"it has the clock within {duration(kernel_bound_s)}, as another or an earlier daemon told it"
        )
    steps = [
        "`systemctl status qsyncd` says why the service is down; if there is none, `sudo qsyncd install`",
        "`qsyncd doctor` finds any other time daemon, and measures the clock",
    ]
    headline = Text("Whether the time is right is not known: qsyncd does not seem to be running.", "bold red")
    return Group(headline, "", labelled([("kernel", kernel), *_under("to do", steps)]), "")


def _under(label: str, lines: list[str]) -> Rows:
    return [("" if number else label, line) for number, line in enumerate(lines)]


def _bound(bound_s: float | None, parts: list[Part]) -> list[str]:
    if not parts:
        return [] if bound_s is None else [seconds(bound_s)]
    width = max(len(duration(part.seconds)) for part in parts)
    return [
        f"{seconds(bound_s)}, made up of",
        *(f"  {duration(p.seconds):>{width}}  {p.cause}" for p in parts),
    ]


def _state(snapshot: Snapshot) -> Text:
    colour = state_colour(snapshot.state)
    return Text.assemble((snapshot.state, f"bold {colour}"), f": {printable(snapshot.reason, 2000)}")


def _drift(drift_ppm: float | None, tolerance_ppm: float | None) -> str:
    if drift_ppm is None:
        return ""
    return f"{drift_ppm:+.3f} ppm" + ("" if tolerance_ppm is None else f", tolerance {tolerance_ppm:.4g} ppm")


def _loop(servo: ServoSnapshot) -> str:
    side = "inside" if servo.in_invariant_set else "outside"
    return f"ρ(e) {servo.quantized_error}, ρ(u) {servo.quantized_control}, {side} the invariant set"


def _offset(offset_s: float | None, sigma_s: float | None = None) -> str:
    if offset_s is None:
        return ""
    side = " (ahead)" if offset_s > 0 else " (behind)" if offset_s < 0 else ""
    spread = "" if sigma_s is None else f", standard deviation {duration(sigma_s)}"
    return f"{duration(offset_s, signed=True)}{side}{spread}"


def _census(sources: list[SourceSnapshot]) -> str:
    states = [source.state for source in sources]
    return ", ".join(f"{states.count(state)} {state}" for state in SourceState if state in states) or "none"


def _timestamps(sources: list[SourceSnapshot]) -> list[str]:
    """A line for each kind in use, among the sources that may use the card's."""
    names: dict[str, list[str]] = {}
    for source in sources:
        if source.timestamping:
            names.setdefault(source.timestamping.in_use, []).append(source.name)
    return [f"{kind} for {', '.join(users)}" for kind, users in names.items()]


def _serving(server: ServerSnapshot) -> list[str]:
    if server.local:
        time = f"this host's own time at stratum {server.stratum}"
    elif server.stratum < UNSYNCHRONIZED_STRATUM:
        time = f"stratum {server.stratum}, root distance {duration(server.root_distance_seconds)}"
    else:
        time = "no time: replies say that this host is not synchronized"
    counts = [f"{count:,} {result.replace('_', '-')}" for result, count in server.requests.items() if count]
    return [time, f"clients: {server.clients:,}; requests: {', '.join(counts) or 'none'}"]


def _tuning(servo: ServoSnapshot) -> str:
    law = f"{'raw ' if servo.raw else ''}{servo.controller}"
    pace = f"period {duration(servo.period_seconds)}, quantum {duration(servo.quantum_seconds)}"
    return f"{law}, α {servo.alpha:g}, {servo.actuator}, {pace}"


def _rate(servo: ServoSnapshot) -> str:
    parts = f"tick {servo.tick_microseconds}, frequency {servo.frequency_ppm:+.3f} ppm"
    return f"{servo.rate_ppm:+.3f} ppm ({parts})"


def _leap(snapshot: Snapshot) -> str:
    notes = []
    if snapshot.leap:
        notes.append(f"a second is {'inserted' if snapshot.leap > 0 else 'deleted'} at midnight UTC")
    if snapshot.mixed_smearing:
        notes.append("some sources smear leap seconds and some do not")
    return "; ".join(notes)


def _events(totals: Counters) -> str:
    counts = {
        "forward steps": totals.forward_steps,
        "backward steps": totals.backward_steps,
        "requested steps": totals.requested_steps,
        "steps by another program": totals.outside_steps,
        "rate changes by another program": totals.rival_writes,
    }
    return ", ".join(f"{name}: {count}" for name, count in counts.items() if count)


def _utc(unix_s: float) -> str:
    try:
        return f"{datetime.fromtimestamp(0, UTC) + timedelta(seconds=unix_s):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, ValueError):
        return f"{unix_s:g} s from 1970"
