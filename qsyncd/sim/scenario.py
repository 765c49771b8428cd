"""A scenario: the daemon's own configuration, and the world around it."""

import math
from collections import Counter
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from qsyncd.clock.protocol import Leap
from qsyncd.config.base import Settings, fold_keys
from qsyncd.config.explain import nearest, validate
from qsyncd.config.model import MAX_SOURCES, Config, SourceFile
from qsyncd.engine.actions import SavedState
from qsyncd.engine.fitness import BUILD_DATE_NS
from qsyncd.errors import ConfigError
from qsyncd.leap_table import LeapTable
from qsyncd.measurement import SECOND_NS
from qsyncd.sim.events import Aimed, AnyEvent, ServerChange
from qsyncd.sim.models import MODELS, AnyServer
from qsyncd.sim.network import NetworkSettings
from qsyncd.sim.ntp import NtpReferenceSettings
from qsyncd.sim.oscillator import OscillatorSettings
from qsyncd.sim.reference import ReferenceSettings
from qsyncd.sim.world import TAI_OFFSET_S, nanoseconds

MAX_DURATION_S = 400 * 86_400
_AUTO_ROWS = 20_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR_S = 365 * 86_400
_LEAPS = {"none": Leap.NONE, "insert": Leap.INSERT, "delete": Leap.DELETE}
_FIXED_SERVER_KEYS = ("kind", "name", "address", "network")


def _unix_ns(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


class SavedSettings(Settings):
    drift_ppm: float | None = Field(None, gt=-1e6, le=1e6, description="The drift in the state file.")
    age_seconds: float | None = Field(
        None, ge=-1e9, le=1e9, description="How long before the start the saved time lies."
    )


class Scenario(Config):
    """Every table of the daemon's configuration is allowed here too."""

    description: str = Field("", description="One line for `--list`.")
    seed: int = Field(1, ge=0, description="Decides all that is random.")
    start: datetime = Field(
        datetime(2030, 3, 1, tzinfo=UTC), description="The true time at the start, in UTC."
    )
    duration_seconds: float = Field(20_000.0, gt=0, le=MAX_DURATION_S, description="How long the run is.")
    settle_seconds: float | None = Field(
        None, ge=0, description="How much of the start the summary leaves out; by default, a tenth."
    )
    sample_seconds: Annotated[float, Field(ge=0.001, le=86_400)] | Literal["auto", "period"] = Field(
        "auto",
        description="The time between rows of the trace. `auto` is 1 s, or more to stay within 20,000 rows; "
        "`period` is one row after each control period.",
    )
    poll: int = Field(
        6, ge=-6, le=17, description="With no [[source]], every server is polled at this log2 interval."
    )
    leap: Literal["none", "insert", "delete"] = Field(
        "none", description="A leap second at the first end of June or December after the start."
    )
    leap_table: Literal["current", "expired", "none"] = Field(
        "current", description="The host's leap-seconds.list."
    )
    oscillator: OscillatorSettings = Field(default_factory=OscillatorSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    saved: SavedSettings = Field(default_factory=SavedSettings)
    server: tuple[AnyServer, ...] = Field((), max_length=MAX_SOURCES)
    event: tuple[AnyEvent, ...] = Field((), max_length=10_000)

    @field_validator("start")
    @classmethod
    def _in_utc(cls, start: datetime) -> datetime:
        if not 1972 <= start.year <= 2100:
            raise ValueError("it must be between 1972 and 2100")
        return start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.settled_after_s >= self.duration_seconds:
            raise ValueError("settle_seconds leaves nothing to score; make it less than duration_seconds")
        servers = self.servers()
        for label, count in Counter(server.label for server in servers).items():
            if count > 1:
                raise ValueError(f"{count} servers are called {label!r}; give each its own address or name")
        for number, event in enumerate(self.event, 1):
            if isinstance(event, Aimed):
                _check_aim(event, servers, f"event[{number}]")
        return self

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with these keys changed, and checked again. Tables are merged key by key."""
        table = {name: getattr(self, name) for name in self.model_fields_set}
        for name, value in changes.items():
            if isinstance(value, dict) and isinstance(table.get(name), Settings):
                value = table[name].model_dump(exclude_unset=True) | value
            table[name] = value
        return validate(Scenario, table, "scenario")

    @property
    def settled_after_s(self) -> float:
        return self.duration_seconds / 10 if self.settle_seconds is None else self.settle_seconds

    @property
    def row_interval_s(self) -> float | None:
        """None for a row in each control period."""
        if self.sample_seconds == "auto":
            # Odd, so as not to fall in step with polling or control.
            return math.ceil(self.duration_seconds / _AUTO_ROWS) | 1
        return None if self.sample_seconds == "period" else self.sample_seconds

    @property
    def start_ns(self) -> int:
        return _unix_ns(self.start)

    @property
    def floor_ns(self) -> int:
        """The daemon's build date. For a run in the past, it was built a year before the start."""
        return BUILD_DATE_NS if self.start_ns > BUILD_DATE_NS else self.start_ns - _YEAR_S * SECOND_NS

    def leap_second(self) -> tuple[Leap, int]:
        """The leap, and the midnight at which it falls."""
        year, month = (self.start.year, 7) if self.start.month < 7 else (self.start.year + 1, 1)
        return _LEAPS[self.leap], _unix_ns(datetime(year, month, 1, tzinfo=UTC))

    def servers(self) -> list[ReferenceSettings]:
        """Those listed; or else honest ones for each source; or else one."""
        if self.server or not self.source:
            return list(self.server) or [NtpReferenceSettings(address="192.0.2.1")]
        made = (s for n, source in enumerate(self.source, 1) for m in MODELS for s in m.serving(source, n))
        return list({server.label: server for server in made}.values())

    def daemon_config(self) -> Config:
        tables = {name: getattr(self, name) for name in Config.model_fields}
        if not self.source:
            # Masters on one interface share a source.
            wanted = {repr(table): table for table in (s.source_table(self.poll) for s in self.servers())}
            tables["source"] = validate(SourceFile, {"source": list(wanted.values())}, "scenario").source
        return validate(Config, tables, "scenario")

    def saved_memory(self) -> SavedState:
        drift_ppm, age_s = self.saved.drift_ppm, self.saved.age_seconds
        return SavedState(
            rate=None if drift_ppm is None else 1 / (1 + drift_ppm * 1e-6) - 1,
            time_ns=None if age_s is None else self.start_ns - nanoseconds(age_s),
        )

    def host_leap_table(self) -> LeapTable | None:
        if self.leap_table == "none":
            return None
        start_s = self.start_ns // SECOND_NS
        changes = [(start_s - 2 * _YEAR_S, TAI_OFFSET_S)]
        if self.leap_table == "expired":
            return LeapTable(tuple(changes), start_s - _YEAR_S)
        leap, midnight_ns = self.leap_second()
        if leap:
            changes.append((midnight_ns // SECOND_NS, TAI_OFFSET_S + leap))
        return LeapTable(tuple(changes), start_s + 2 * _YEAR_S)


def _check_aim(event: Aimed, servers: list[ReferenceSettings], key: str) -> None:
    targets = [server for server in servers if event.aims_at(server)]
    if not targets:
        labels = [server.label for server in servers]
        raise ValueError(
            f"{key}: no server is called {event.server!r}; {nearest(event.server, labels)}"
            f"use one of {', '.join(labels)}"
        )
    if not isinstance(event, ServerChange):
        return
    if fixed := [name for name in _FIXED_SERVER_KEYS if name in fold_keys(event.change)]:
        raise ValueError(f'{key}.change: {fixed[0]} cannot change here; for the path, use kind = "route"')
    for server in targets:
        try:
            validate(type(server), event.changed_table(server), f"{key}.change")
        except ConfigError as error:
            raise ValueError(str(error).split("\n")[0]) from None
