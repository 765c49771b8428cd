"""The daemon's whole state at one instant. Metrics, `status` and the simulator all read this.

Field names are the keys of `qsyncd status --json`, so they are a promise. Offsets are local minus
reference. None means not known yet. All text is already safe to print.
"""

from dataclasses import dataclass
from enum import StrEnum

OFFSET_BUCKETS_S = tuple(float(f"{digit}e{power}") for power in range(-7, 1) for digit in (1, 3))
"""The upper edges of `Counters.periods_by_offset`."""


class State(StrEnum):
    STARTING = "starting"
    """No time has been learned yet."""
    SLEWING = "slewing"
    """The time is known, and the clock is still on its way there."""
    SYNCHRONIZED = "synchronized"
    HOLDOVER = "holdover"
    """No source can be followed; the clock runs on its learned rate and still counts as synchronized."""
    UNSYNCHRONIZED = "unsynchronized"
    """Holdover has passed its limit."""


class SourceState(StrEnum):
    SELECTED = "selected"
    """It steers the clock."""
    STANDBY = "standby"
    """It is usable but not in use."""
    MONITORED = "monitored"
    WAITING = "waiting"
    """It has too few samples so far."""
    UNREACHABLE = "unreachable"
    """It gives no usable samples."""
    DISTANT = "distant"
    """Its own error may be over `selection.max_distance_seconds`."""
    DISPUTED = "disputed"
    """There is no majority to judge it by."""
    FALSETICKER = "falseticker"
    UNSTABLE = "unstable"
    """Its time keeps jumping, so it counts only if the other sources have no majority without it."""


@dataclass(frozen=True)
class TimestampingSnapshot:
    """How a source that may use the card's timestamps is faring."""

    in_use: str
    """`hardware`, `software`, or `hardware-receive` if only those are the card's."""
    required: bool
    """The setting is `hardware`, and not `auto`."""
    problem: str
    """Why it is not `hardware`, with the cure."""
    missed: int
    error_seconds: float | None
    """What tracking the card's clock adds to the latest sample's bound."""


@dataclass(frozen=True)
class SourceSnapshot:
    name: str
    kind: str
    address: str
    state: SourceState
    reason: str
    weight: float
    offset_seconds: float | None
    standard_deviation_seconds: float | None
    error_bound_seconds: float | None
    """How far this source's estimate may be from true time, if the source is honest."""
    delay_seconds: float | None
    last_offset_seconds: float | None
    """The offset by its latest sample alone."""
    last_sample_age_seconds: float | None
    poll_seconds: float
    reach: int
    stratum: int | None
    reference_id: str
    authenticated: bool
    interleaved: bool
    kernel_timestamps: bool
    smears: bool
    sent: int
    accepted: int
    dropped: dict[str, int]
    drift_ppm: float | None = None
    """The oscillator's error by this source."""
    drift_standard_deviation_ppm: float | None = None
    root_distance_seconds: float | None = None
    """How far it says that its own clock may be from true time."""
    root_delay_seconds: float = 0.0
    bursting: bool = False
    """It is being polled faster than its `minpoll`."""
    timestamping: TimestampingSnapshot | None = None
    wander_seconds: float | None = None
    """How far its own clock swings about its mean, as a standard deviation. None with no second source."""


@dataclass(frozen=True)
class BoundParts:
    """What the error bound is made of. The parts add up to it."""

    source: str
    """The source whose interval sets the bound; empty if it is no longer there."""
    offset_seconds: float
    """What the clock's own offset adds."""
    round_trip_seconds: float
    """Up to half of that source's round trip."""
    root_distance_seconds: float
    growth_seconds: float
    """How far the oscillator may have strayed since that source's last sample."""
    noise_seconds: float
    """The rest: the timestamps' precision and noise, and the estimate's distance from that source's."""
    contradiction_seconds: float
    """What it takes to cover a source that contradicts the clock, and may be right."""
    leap_seconds: float


@dataclass(frozen=True)
class ServoSnapshot:
    actuator: str
    controller: str
    alpha: float
    raw: bool
    period_seconds: float
    quantum_seconds: float
    quantized_error: int
    control: float
    quantized_control: int
    in_invariant_set: bool
    tick_microseconds: int
    frequency_ppm: float
    """The kernel's frequency field alone; the whole rate is `rate_ppm`."""
    rate_ppm: float


@dataclass(frozen=True)
class Counters:
    """Totals since the daemon started."""

    periods: int
    periods_in_invariant_set: int
    periods_by_quantized_error: dict[int, int]
    """From -2 to 2; the two ends take everything beyond them."""
    periods_by_offset: list[int]
    """By absolute offset, not cumulative: one for each of OFFSET_BUCKETS_S, and one for the rest."""
    offset_sum_seconds: float
    startup_steps: int
    forward_steps: int
    backward_steps: int
    outside_steps: int
    """Steps by another program."""
    rival_writes: int
    """Times that the kernel's rate was found changed by another program."""
    leap_seconds: int
    requested_steps: int = 0
    """Steps that `qsyncd step` asked for. They are not among the forward and backward ones."""


@dataclass(frozen=True)
class ServerSnapshot:
    """What the NTP server says of itself now, and its totals since the daemon started."""

    listen: list[str]
    stratum: int
    """16 if it says that it is not synchronized."""
    reference_id: str
    local: bool
    """It serves this host's own time, at `local_stratum`."""
    root_distance_seconds: float
    requests: dict[str, int]
    authenticated: dict[str, int]
    interleaved: int
    kisses: dict[str, int]
    overflows: int
    """Datagrams that the kernel dropped before a worker could read them."""
    clients: int
    workers: int
    """Those that are running, the key exchange's included."""
    workers_configured: int
    worker_restarts: int
    key_exchanges: dict[str, int] | None
    """None without NTS."""
    certificate_expiry_seconds: float | None
    """As Unix time."""
    problem: str
    """What keeps some clients from being served, with the cure."""


@dataclass(frozen=True)
class Snapshot:
    synchronized: bool
    state: State
    reason: str
    offset_seconds: float | None
    system_offset_seconds: float | None
    error_bound_seconds: float | None
    standard_deviation_seconds: float | None
    drift_ppm: float | None
    """The oscillator's learned error; positive is fast."""
    no_majority: bool
    holdover_seconds: float
    """How long there has been no source to follow; 0 while there is one."""
    leap: int
    """+1 or -1 on a day that ends with an inserted or deleted second, else 0."""
    tai_offset_seconds: int | None
    mixed_smearing: bool
    backend: str
    time_seconds: float
    """The steered clock, as Unix time."""
    uptime_seconds: float
    servo: ServoSnapshot
    counters: Counters
    sources: list[SourceSnapshot]
    slew_seconds: float | None = None
    """How long the slew still needs; None unless the state is `slewing`."""
    unconfirmed_jump_seconds: float | None = None
    """How far the sources' time has jumped ahead, while that jump has not been accepted."""
    tolerance_ppm: float | None = None
    """The tolerance that the bound assumes: `clock.tolerance_ppm`, or more if the oscillator broke that."""
    error_bound_parts: BoundParts | None = None
    estimate_error_bound_seconds: float | None = None
    """How far the estimate may be from true time. Add a clock's offset, and it bounds that clock."""
    drift_standard_deviation_ppm: float | None = None
    time_nanoseconds: int = 0
    """`time_seconds` without the rounding of a float."""
    asleep_seconds: float = 0.0
    """How long the machine has been suspended since it booted, which `uptime_seconds` leaves out."""
    server: ServerSnapshot | None = None
    """None without `[ntp_server]`."""
