"""The log of raw measurements: all that the sources, the clock and the operator told the engine.

A record stands for one call of the engine. It also holds the estimate that followed, to check a replay.
"""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from qsyncd.clock.protocol import Reading
from qsyncd.engine.actions import Action, SavedState, SetRate, Step
from qsyncd.engine.association import Association
from qsyncd.engine.core import Engine
from qsyncd.engine.fitness import BUILD_DATE_NS
from qsyncd.history.spool import Spool
from qsyncd.measurement import SECOND_NS, Measurement
from qsyncd.sources.base import Output, ReferenceChanged

HEALTH_KEYS = (
    "address",
    "reach",
    "problem",
    "spare",
    "stratum",
    "reference_id",
    "leap",
    "tai_offset_s",
    "smears",
)
"""The part of a source's health that the engine may decide by."""
TABLES = {"clock", "servo", "step", "selection", "source", "keys", "ntp_server"}
"""The same for the configuration."""

_FACTS = (*HEALTH_KEYS, "interval_s")
_facts_of = attrgetter(*(f"health.{key}" for key in HEALTH_KEYS), "interval_s")
_LEAP_CHANGES = 2
"""The last of a table's entries may still be to come, and the one before it is then in force."""
_SHORTEST_SLEEP_NS = SECOND_NS // 100
"""Well under what the engine takes for a suspend, and over the jitter of a reading."""


class MeasurementLog:
    """`saved` is what the engine started from, or nothing if it has been running for a while."""

    def __init__(self, spool: Spool, run: str, engine: Engine, now: Reading, saved: SavedState) -> None:
        self._spool, self._run, self._engine = spool, run, engine
        self._batches = 0
        self._last = now
        """The clock as the latest call left it."""
        self._outside_steps = engine.counters.events["outside_steps"]
        self._outputs: dict[Association, list[object]] = {}
        self._told: dict[Association, tuple[object, ...]] = {}
        self._take_config()
        self._open_batch()
        spool.head["saved"] = saved._asdict()

    def heard(self, association: Association, outputs: Sequence[Output]) -> None:
        self._outputs.setdefault(association, []).extend(
            output[: 5 if output.local_error_s else 4] if isinstance(output, Measurement) else None
            for output in outputs
            if isinstance(output, Measurement | ReferenceChanged)
        )

    def observe(self, now: Reading, actions: list[Action], command: str) -> None:
        """Take the reading that the engine was given, and what it then asked for."""
        if command == "reload":
            self._spool.seal()
            self._take_config()
        if not self._spool.head:
            self._open_batch()
        record = self._disturbances(now)
        if command:
            record["command"] = command
        self._last, controlled = now, False
        for action in actions:
            if isinstance(action, Step):
                self._last = self._last._replace(clock_ns=self._last.clock_ns + action.delta_ns)
            elif isinstance(action, SetRate):
                self._last, controlled = self._last._replace(setting=action.setting), True
        # A control period depends on the intervals of sources that have not been heard from, too.
        associations = self._engine.sources.associations.values() if controlled else self._outputs
        if sources := {a.name: news for a in associations if (news := self._news(a))}:
            record["sources"] = sources
        self._outputs.clear()
        if controlled and (estimate := self._engine.estimate(now.raw_ns)):
            record["time_ns"] = estimate.reference_ns
        if record or controlled:
            self._spool.add({"raw_ns": now.raw_ns} | record)

    def _take_config(self) -> None:
        self._config = self._engine.config.model_dump(mode="json", include=TABLES)

    def _open_batch(self) -> None:
        """Each batch says all that a replay needs to start with it, as the earlier ones will be deleted."""
        table = self._engine.context.leap_table
        self._spool.head.update(
            run=self._run,
            batch=self._batches,
            raw_ns=self._last.raw_ns,
            clock_ns=self._last.clock_ns,
            setting=self._last.setting,
            floor_ns=BUILD_DATE_NS,
            leap_table=table and table._replace(changes=table.changes[-_LEAP_CHANGES:]),
            config=self._config,
        )
        self._batches += 1
        self._told.clear()

    def _disturbances(self, now: Reading) -> dict[str, Any]:
        last, steps = self._last, self._engine.counters.events["outside_steps"]
        found = {}
        if (slept_ns := now.asleep_ns - last.asleep_ns) > _SHORTEST_SLEEP_NS:
            found["slept_ns"] = slept_ns
        if found or steps != self._outside_steps:
            elapsed_ns, self._outside_steps = now.raw_ns - last.raw_ns, steps
            found["stepped_ns"] = (
                now.clock_ns - last.clock_ns - elapsed_ns - round(elapsed_ns * last.setting.rate)
            )
        return found

    def _news(self, association: Association) -> dict[str, object]:
        """What has changed since the source was last mentioned in this batch."""
        facts, told = _facts_of(association.source), self._told.get(association)
        self._told[association] = facts
        news = {key: facts[i] for i, key in enumerate(_FACTS) if told is None or told[i] != facts[i]}
        if outputs := self._outputs.get(association):
            news["outputs"] = outputs
        return news
