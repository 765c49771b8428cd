"""A leg of an exchange, in the small floating-point terms that the filters work in."""

from typing import NamedTuple

OUTBOUND = 1
INBOUND = -1
REFCLOCK = 0


class Observation(NamedTuple):
    """offset = the reference's lead over the raw clock + direction × the leg's delay."""

    raw_ns: int
    offset_s: float
    """The reference's stamp minus the local one, less a constant that the track keeps."""
    direction: int
    precision_s: float
    local_error_s: float = 0.0
    """As in Measurement. Only the bounds allow for it."""
