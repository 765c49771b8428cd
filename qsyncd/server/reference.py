"""From the engine's state to the time that is served."""

import math

from qsyncd.clock.protocol import Reading
from qsyncd.engine.core import Engine
from qsyncd.engine.intervals import bound_s, rate_span
from qsyncd.measurement import SECOND_NS
from qsyncd.server.served_time import MAX_DISTANCE, SHORT_UNITS, ServedTime
from qsyncd.sources.ntp.packet import to_timestamp


def served_time(engine: Engine, reading: Reading) -> ServedTime:
    """The estimate and its bound. With no good estimate, the clock: as local time, or as unsynchronized."""
    now, hierarchy, leaps = engine.leaps.unfolded(reading), engine.hierarchy, engine.leaps
    own = ServedTime(
        now.raw_ns, now.clock_ns, now.setting.rate, leap=leaps.leap, midnight_ns=leaps.midnight_ns
    )
    if hierarchy is None:
        return own
    if hierarchy.local and (stratum := hierarchy.settings.local_stratum):
        return own._replace(stratum=stratum, reference_id=hierarchy.local_id, reference=_before(now.clock_ns))
    held, upstream = engine.estimate(now.raw_ns), hierarchy.upstream
    if not (held and upstream and engine.sync_state.has_time) or engine.error_bound_s(reading) is None:
        return own
    estimates = [held, *(claim.at(now.raw_ns) for claim in engine.sources.selection.claims)]
    return own._replace(
        time_ns=held.reference_ns,
        rate=held.rate,
        stratum=upstream.stratum,
        reference_id=upstream.reference_id,
        reference=_before(held.reference_ns - (now.raw_ns - upstream.sampled_ns)),
        root_delay=min(max(math.ceil(upstream.root_delay_s * SHORT_UNITS), 0), MAX_DISTANCE),
        bound_s=max(bound_s(held.reference_ns, estimate) for estimate in estimates),
        growth=max(abs(held.rate - rate) for estimate in estimates for rate in rate_span(estimate)),
    )


def _before(time_ns: int) -> int:
    """A whole second that is still in the past after a leap second, as clients refuse any other.

    The exact time of an update would help someone to forge this host's next reply from its source.
    """
    return to_timestamp((time_ns // SECOND_NS - 1) * SECOND_NS)
