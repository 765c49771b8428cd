"""What a source reports and the estimator consumes.

Local instants are on the raw oscillator (CLOCK_MONOTONIC_RAW), which no slew or step disturbs.
Reference instants are UTC, in nanoseconds since 1970.
"""

from typing import NamedTuple

SECOND_NS = 1_000_000_000
DAY_NS = 86_400 * SECOND_NS


class Leg(NamedTuple):
    """One trip of a message, as the two clocks timestamped it."""

    raw_ns: int
    reference_ns: int


class Measurement(NamedTuple):
    """One or both directions of an exchange with a reference.

    NTP and a hardware-clock read give both legs. PTP gives them one at a time: Sync is inbound and
    Delay_Req outbound. A reading with no path, such as a GPS pulse, gives the same leg twice.
    """

    outbound: Leg | None
    """Left here at `raw_ns`, arrived there at `reference_ns`."""
    inbound: Leg | None
    """Left there at `reference_ns`, arrived here at `raw_ns`."""
    precision_s: float = 1e-9
    """How far either of the reference's timestamps may be from its own clock."""
    root_distance_s: float = 0.0
    """How far the reference says that its own clock may be from UTC."""
    local_error_s: float = 0.0
    """How far a `raw_ns` that came from a card's clock may be off. It is a limit, and not noise."""
