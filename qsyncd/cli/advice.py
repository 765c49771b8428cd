"""What a snapshot means to an operator: whether the time is right, why no better, and what to do."""

from collections.abc import Iterator
from typing import NamedTuple

from qsyncd.snapshot import BoundParts, ServerSnapshot, Snapshot, SourceSnapshot, SourceState, State
from qsyncd.text import duration

_TROUBLED = (SourceState.UNREACHABLE, SourceState.DISTANT, SourceState.FALSETICKER, SourceState.UNSTABLE)
_SOURCES_NAMED = 3
"""More would crowd the screen, and `qsyncd sources` has them all."""
_START_S = 60.0
"""Time enough for a name look-up, a key exchange and a burst, or for a PTP master's announcements."""
_CHECK_AND_STEP = (
    "compare with a server that you trust (`qsyncd query HOST`). If the sources are right, "
    "run `sudo qsyncd step`; if not, fix or remove them"
)


class Part(NamedTuple):
    """One part of the error bound."""

    seconds: float
    cause: str
    cure: str


def verdict(snapshot: Snapshot) -> str:
    """One sentence on the system clock, which is what programs read even when another clock is steered."""
    offset_s, bound_s = snapshot.system_offset_seconds, snapshot.error_bound_seconds
    if _is_own_reference(snapshot):
        return (
            "This host is its site's reference. With no outside time, the clock may be wrong by any amount."
        )
    if offset_s is None or bound_s is None:
        yet = " yet" if snapshot.state is State.STARTING else ""
        return f"The time is not known{yet}: the clock may be wrong by any amount."
    if snapshot.backend != "system":
        return _measured(snapshot, offset_s, bound_s)
    if snapshot.state is State.SLEWING:
        return f"The time is not right yet: the clock is {_side(offset_s)}, and is being corrected."
    if not snapshot.synchronized:
        return f"The time cannot be trusted: the clock may be wrong by up to {duration(bound_s)}."
    right = f"The time is right to within {duration(bound_s)}"
    if _contradicted(snapshot):
        return f"{right}, a bound that allows for a source which contradicts the clock."
    if snapshot.state is State.HOLDOVER:
        return f"{right}, but that bound is growing, as no source is being followed."
    return f"{right}."


def _is_own_reference(snapshot: Snapshot) -> bool:
    return bool(snapshot.server and snapshot.server.local and snapshot.error_bound_seconds is None)


def _measured(snapshot: Snapshot, offset_s: float, bound_s: float) -> str:
    margin_s = snapshot.estimate_error_bound_seconds or bound_s + abs(snapshot.offset_seconds or 0.0)
    total = duration(abs(offset_s) + margin_s)
    if snapshot.state is State.UNSYNCHRONIZED:
        finding = f"cannot be trusted, and may be wrong by up to {total}"
    elif abs(offset_s) > margin_s:
        finding = f"is {_side(offset_s)}, give or take {duration(margin_s)}"
    else:
        finding = f"is right to within {total}"
    return f"The system clock {finding}; this daemon only measures it."


def system_clock_is_off(snapshot: Snapshot) -> bool:
    """Whether a daemon that does not steer the system clock has proved it wrong."""
    margin_s, offset_s = snapshot.estimate_error_bound_seconds, snapshot.system_offset_seconds
    return snapshot.backend != "system" and margin_s is not None and abs(offset_s or 0.0) > margin_s


def _side(offset_s: float) -> str:
    return f"{duration(abs(offset_s))} {'ahead' if offset_s > 0 else 'behind'}"


def _contradicted(snapshot: Snapshot) -> bool:
    return bool(snapshot.error_bound_parts and snapshot.error_bound_parts.contradiction_seconds)


def actions(snapshot: Snapshot) -> list[str]:
    """What to do, the most urgent first. It is empty if all is well."""
    found = [*_for_state(snapshot), *_for_sources(snapshot), *_for_cards(snapshot), *_for_host(snapshot)]
    found += _for_server(snapshot.server) if snapshot.server else ()
    if not found and snapshot.state is not State.SYNCHRONIZED and not _is_own_reference(snapshot):
        return ["`qsyncd sources` says why each source is not followed, and `qsyncd doctor` checks this host"]
    return found


def _for_state(snapshot: Snapshot) -> Iterator[str]:
    states = {source.state for source in snapshot.sources}
    if _is_own_reference(snapshot) and states <= {SourceState.STANDBY}:
        return
    if not snapshot.sources:
        yield "add a [[source]] table to the configuration, and run `sudo systemctl reload qsyncd`"
    elif snapshot.no_majority:
        yield "find the wrong ones in `qsyncd sources`; remove them, or add good ones to outvote them"
    elif snapshot.unconfirmed_jump_seconds is not None:
        yield _CHECK_AND_STEP
    elif _contradicted(snapshot):
        yield "wait for the next samples to settle it, or ask for them now with `sudo qsyncd burst`"
    elif snapshot.state is State.SLEWING:
        wait = f"wait about {duration(max(snapshot.slew_seconds or 0.0, 1.0))}"
        yield f"{wait}, or run `sudo qsyncd step` if the programs here can bear a jump in the time"
    elif snapshot.error_bound_seconds is None and states & {SourceState.WAITING, SourceState.SELECTED}:
        late = snapshot.state is State.STARTING and snapshot.uptime_seconds > _START_S
        yield (
            "the sources are slow to give samples; `qsyncd doctor` tests each of them"
            if late
            else "wait a few seconds for samples; `qsyncd wait` returns when the time is right"
        )
    elif snapshot.state is not State.SYNCHRONIZED:
        yield from _for_selection(snapshot, states)


def _for_selection(snapshot: Snapshot, states: set[SourceState]) -> Iterator[str]:
    if SourceState.SELECTED in states:
        yield _CHECK_AND_STEP
    elif "selection." in snapshot.reason and SourceState.STANDBY in states:
        yield "add or mend sources, or change the setting that the state names"
    elif states == {SourceState.MONITORED}:
        yield "add a source that is not monitor_only"
    elif states <= {*_TROUBLED, SourceState.MONITORED}:
        yield "run `qsyncd doctor`, which tests the network, DNS and each source; no restart is needed"


def _for_sources(snapshot: Snapshot) -> Iterator[str]:
    troubled = [source for source in snapshot.sources if source.state in _TROUBLED]
    for source in troubled[:_SOURCES_NAMED]:
        said = source.reason in snapshot.reason
        yield f"fix or remove {source.name}" + ("" if said else f": {source.reason}")
    if len(troubled) > _SOURCES_NAMED:
        yield f"see `qsyncd sources` for {len(troubled) - _SOURCES_NAMED} more that cannot be used"


def _for_cards(snapshot: Snapshot) -> Iterator[str]:
    names: dict[str, str] = {}
    for source in snapshot.sources:
        if (card := source.timestamping) and card.required and card.problem:
            names.setdefault(card.problem, source.name)
    for problem, name in names.items():
        yield f"{name} lacks hardware timestamps: {problem}"


def _for_server(server: ServerSnapshot) -> Iterator[str]:
    if server.problem:
        yield server.problem
    elif server.requests["denied"] and not server.requests["served"]:
        yield "every request so far was denied; add the clients' networks to ntp_server.allow"
    if server.workers < server.workers_configured and server.worker_restarts:
        yield "a worker of the server is down, so some clients get no reply; `journalctl -u qsyncd` says why"


def _for_host(snapshot: Snapshot) -> Iterator[str]:
    if snapshot.counters.rival_writes:
        yield "if another program still changes the clock's rate, stop it; `qsyncd doctor` names it"
    if snapshot.counters.outside_steps:
        yield "if another program keeps setting the clock, stop it; `journalctl -u qsyncd` says when it did"
    if snapshot.mixed_smearing:
        yield "use only sources that smear leap seconds, or none; `qsyncd sources` marks them"
    if snapshot.synchronized and system_clock_is_off(snapshot):
        yield "check what steers the system clock, or have qsyncd steer it: `sudo qsyncd install`"


def bound_parts(snapshot: Snapshot) -> list[Part]:
    """The parts that are not zero, the largest first."""
    if (parts := snapshot.error_bound_parts) is None:
        return []
    source = next((source for source in snapshot.sources if source.name == parts.source), None)
    name, kind = (source.name, source.kind) if source else ("the last source", "")
    found = [
        Part(parts.offset_seconds, "the clock's own offset", _offset_cure(snapshot)),
        Part(parts.round_trip_seconds, f"half the round trip to {name}", _round_trip_cure(snapshot, kind)),
        Part(parts.root_distance_seconds, f"the error that {name} states (root distance)", _root_cure(kind)),
        _growth(snapshot, parts, source),
        Part(
            parts.noise_seconds,
            "timestamp noise, and differences between samples",
            "use a source with steadier timestamps, or a less loaded path",
        ),
        Part(
            parts.contradiction_seconds,
            "a source that contradicts the clock, and may be right",
            "wait until that source is confirmed or refuted",
        ),
        Part(parts.leap_seconds, "the leap second", "wait until 2 s after midnight UTC"),
    ]
    return sorted((part for part in found if part.seconds), reverse=True)


def _offset_cure(snapshot: Snapshot) -> str:
    if snapshot.servo.actuator == "tick" and snapshot.state is not State.SLEWING:
        return 'set servo.actuator = "fine", or a shorter servo.period_seconds'
    return "wait while the clock is corrected"


def _round_trip_cure(snapshot: Snapshot, kind: str) -> str:
    if kind == "phc":
        return "little can be done: this is the time that it takes to read the device"
    if len(snapshot.sources) > 1:
        return "use nearer sources. The majority sets the bound, so most of them must be near"
    return "use a nearer source"


def _root_cure(kind: str) -> str:
    if kind in ("phc", "sock", "shm", "pps"):
        return "use a better reference, or lower the source's accuracy_seconds if it is better than that"
    if kind == "ptp":
        return "use a grandmaster that announces a better clockAccuracy"
    return "use servers that are closer to a reference clock"


def _growth(snapshot: Snapshot, parts: BoundParts, source: SourceSnapshot | None) -> Part:
    age_s = (source and source.last_sample_age_seconds) or snapshot.holdover_seconds
    sample = f"the last sample of {source.name}" if source else "the last sample"
    cause = f"possible drift since {sample}, {duration(age_s)} ago"
    tolerance_ppm = snapshot.tolerance_ppm or 0.0
    if source is None or snapshot.holdover_seconds:
        cure = "give the daemon a source to follow again"
    elif parts.growth_seconds > 2e-6 * tolerance_ppm * (age_s + source.poll_seconds * source.interleaved):
        cure = "wait for more samples to pin down the oscillator's frequency"
    else:
        faster = "lower minpoll and maxpoll" if source.kind in ("ntp", "pool", "nts") else "sample more often"
        cure = (
            f"{faster} (the interval is {duration(source.poll_seconds)}), or lower clock.tolerance_ppm "
            f"if the oscillator is steadier than {tolerance_ppm:.4g} ppm"
        )
    return Part(parts.growth_seconds, cause, cure)
