"""Successive contents of a shared-memory segment, as samples and as pulses, through the whole engine."""

from random import Random

from qsyncd.clock.protocol import Reading, Setting
from qsyncd.config.model import Config
from qsyncd.engine.actions import Io, SavedState
from qsyncd.engine.core import Engine
from qsyncd.engine.report import take_snapshot
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Answered
from qsyncd.sources.devices import ReadShm
from qsyncd.sources.shm import LAYOUTS, SEGMENT_BYTES, Sample

_START_NS = 1_800_000_000 * SECOND_NS
_CONFIG = Config(source=[{"kind": "shm", "unit": 0}, {"kind": "shm", "unit": 1, "pulse": True}])

SEEDS = [
    b"".join(Sample(at_ns := _START_NS + n * SECOND_NS, at_ns, layout=layout).encode() for n in range(12))
    for layout in LAYOUTS
]


def _reading(raw_ns):
    """The clock is left alone, whatever the engine asks of it."""
    return Reading(raw_ns, _START_NS + raw_ns, _START_NS + raw_ns, 0, Setting())


def check(data):
    engine = Engine(_CONFIG, _reading(0), SavedState(), Random(1))
    for second, start in enumerate(range(0, len(data), SEGMENT_BYTES)):
        segment = data[start : start + SEGMENT_BYTES].ljust(SEGMENT_BYTES, b"\0")
        now = _reading(second * SECOND_NS + SECOND_NS // 10)
        actions = engine.wake(now)
        while actions:
            if isinstance(action := actions.pop(), Io):
                channel, query = action.request
                if isinstance(query, ReadShm):
                    answer = (segment, segment)
                else:
                    raw_ns = query.system_ns - _START_NS
                    answer = raw_ns if 0 <= now.raw_ns - raw_ns < 16 * SECOND_NS else None
                actions += engine.deliver(now, action.source, Answered(channel, answer))
        timed, pulses = take_snapshot(engine, now).sources
        assert timed.accepted or not pulses.accepted, "a pulse was numbered by nothing"
