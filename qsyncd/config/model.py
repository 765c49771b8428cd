"""The configuration file, table by table."""

from collections import Counter
from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from qsyncd.address import Address, parse_address
from qsyncd.config.base import Line, Settings, SourceSettings
from qsyncd.config.chronyc import ChronycSettings
from qsyncd.config.clockbound import ClockBoundSettings
from qsyncd.config.history import HistorySettings
from qsyncd.config.keys import KeySettings
from qsyncd.config.ntp import KeyedSettings, NtpSettings, PoolSettings
from qsyncd.config.ntp_server import NtpServerSettings, NtsServerSettings
from qsyncd.config.nts import NtsSettings
from qsyncd.config.ptp import PtpSettings
from qsyncd.config.refclock import PhcSettings, PpsSettings, ReceiverSettings, ShmSettings, SockSettings
from qsyncd.config.servo import ServoSettings
from qsyncd.servo.law import check_alpha

METRICS_PORT = 10_123
MAX_SOURCES = 256
_TRUSTED_KINDS = ("nts", "phc", "sock", "shm", "pps")
"""Those that are authenticated, or that cross no network."""

Threshold = Annotated[float, Field(ge=0.001)] | Literal["never"]


class DaemonSettings(Settings):
    state_dir: Line = Field(
        "/var/lib/qsyncd",
        min_length=1,
        description="The folder for the state file, NTS cookies, the history and the lock.",
    )
    control_socket: Line = Field(
        "/run/qsyncd/control.sock",
        description='The socket that `status`, `sources` and `wait` query; `""` turns it off.',
    )
    source_dirs: tuple[Line, ...] = Field(
        ("sources.d",), description="Folders whose `*.toml` files add sources, relative to this file."
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="`debug` adds a line for each measurement."
    )


class ClockSettings(Settings):
    backend: Literal["system", "monitor", "simulated"] = Field(
        "system", description="Steer the kernel's clock, a virtual copy of it, or a virtual one that drifts."
    )
    tolerance_ppm: float = Field(
        15.0,
        gt=0,
        le=1000,
        description="The largest change of the oscillator's frequency that the error bound allows for.",
    )
    leap: Literal["kernel", "slew"] = Field(
        "kernel", description="Have the kernel insert or delete a leap second, or slew it out afterwards."
    )
    leap_file: Line = Field(
        "/usr/share/zoneinfo/leap-seconds.list", description='The table of TAI offsets; `""` turns it off.'
    )
    simulated_drift_ppm: float = Field(
        137.0, ge=-50_000, le=50_000, description="The frequency error of the `simulated` clock."
    )
    simulated_offset_seconds: float = Field(
        0.1, ge=-1e9, le=1e9, description="How far ahead the `simulated` clock starts."
    )


class StepSettings(Settings):
    startup_seconds: Threshold = Field(
        0.5, description="Until first synchronized, step an offset above this in either direction."
    )
    forward_seconds: Threshold = Field(2.0, description="Later, step forward if the clock is behind by more.")
    backward_seconds: Threshold = Field(
        "never", description="Later, step backward if the clock is ahead by more."
    )
    undo: bool = Field(
        False,
        description="Take back at once a step that the sources refute, whether another program's or its own.",
    )
    max_change_seconds: float | None = Field(
        None,
        ge=0.001,
        description="After start-up, neither step nor slew by more than this; by default there is no limit.",
    )


class SelectionSettings(Settings):
    min_sources: int = Field(
        1, ge=1, le=MAX_SOURCES, description="How many sources must agree before any is followed."
    )
    max_distance_seconds: float = Field(
        3.0, gt=0, le=16, description="A source whose error bound is larger than this is not selectable."
    )
    trust: Literal["authenticated", "equal"] = Field(
        "authenticated",
        description="With NTS or keys, only such sources and reference clocks vote; `equal` counts all.",
    )
    holdover_seconds: float = Field(
        14_400.0,
        ge=0,
        le=1e9,
        description="How long the clock counts as synchronized with no source to follow.",
    )


class MetricsSettings(Settings):
    listen: str = Field(
        f"127.0.0.1:{METRICS_PORT}", description='The address of the exporter; `""` turns it off.'
    )

    @field_validator("listen")
    @classmethod
    def _canonical(cls, text: str) -> str:
        if text.isdigit() or (text.startswith(":") and text[1:].isdigit()):
            port = text.lstrip(":")
            raise ValueError(
                f"give an address too: 127.0.0.1:{port} for this host, or 0.0.0.0:{port} for any"
            )
        return text and str(parse_address(text, METRICS_PORT))

    @property
    def address(self) -> Address | None:
        return parse_address(self.listen, METRICS_PORT) if self.listen else None


def _kind(table: object) -> str:
    if isinstance(table, SourceSettings):
        return table.kind
    given = (
        [value for key, value in table.items() if key.strip().lower() == "kind"]
        if isinstance(table, dict)
        else []
    )
    return str(given[0]).strip().lower() if given else "ntp"


AnySource = Annotated[
    Annotated[NtpSettings, Tag("ntp")]
    | Annotated[PoolSettings, Tag("pool")]
    | Annotated[NtsSettings, Tag("nts")]
    | Annotated[PtpSettings, Tag("ptp")]
    | Annotated[PhcSettings, Tag("phc")]
    | Annotated[SockSettings, Tag("sock")]
    | Annotated[ShmSettings, Tag("shm")]
    | Annotated[PpsSettings, Tag("pps")],
    Discriminator(_kind),
]


class SourceFile(Settings):
    """A file in `sources.d`."""

    source: tuple[AnySource, ...] = Field((), max_length=MAX_SOURCES)


class Config(Settings):
    daemon: DaemonSettings = Field(default_factory=DaemonSettings)
    clock: ClockSettings = Field(default_factory=ClockSettings)
    servo: ServoSettings = Field(default_factory=ServoSettings)
    step: StepSettings = Field(default_factory=StepSettings)
    selection: SelectionSettings = Field(default_factory=SelectionSettings)
    metrics: MetricsSettings = Field(default_factory=MetricsSettings)
    chronyc: ChronycSettings = Field(default_factory=ChronycSettings)
    clockbound: ClockBoundSettings = Field(default_factory=ClockBoundSettings)
    history: HistorySettings = Field(default_factory=HistorySettings)
    keys: KeySettings = Field(default_factory=KeySettings)
    ntp_server: NtpServerSettings | None = None
    nts_server: NtsServerSettings | None = None
    source: tuple[AnySource, ...] = Field((), max_length=MAX_SOURCES)

    @model_validator(mode="after")
    def _labels_differ(self) -> "Config":
        for label, count in Counter(source.label for source in self.source).items():
            if count > 1:
                raise ValueError(
                    f"{count} sources are called {label!r}; remove one, or give each its own name"
                )
        return self

    @model_validator(mode="after")
    def _nothing_is_missing(self) -> "Config":
        if self.nts_server and not self.ntp_server:
            raise ValueError("[nts_server] only hands out keys; add [ntp_server], with its allow list")
        for source in self.source:
            if isinstance(source, KeyedSettings) and source.key and not self.keys.file:
                raise ValueError(f"{source.label} uses key {source.key}; name the key file in keys.file")
        return self

    @property
    def local_stratum(self) -> int | None:
        return self.ntp_server.local_stratum if self.ntp_server else None

    def warnings(self) -> list[str]:
        """What is allowed here but is unlikely to be meant."""
        found = [check_alpha(self.servo.alpha)]
        selectable = [source for source in self.source if not source.monitor_only]
        keyed = [source for source in selectable if isinstance(source, KeyedSettings) and source.key]
        if self.selection.trust == "authenticated" and (keyed or any(s.kind == "nts" for s in selectable)):
            selectable = [s for s in selectable if s in keyed or s.kind in _TRUSTED_KINDS]
        count = sum(source.servers if isinstance(source, PoolSettings) else 1 for source in selectable)
        if self.ntp_server and not self.ntp_server.allow:
            found.append("ntp_server.allow is empty, so nobody is served; list the clients' networks there")
        if not self.source and not self.local_stratum:
            found.append("no source is configured; add a [[source]] table or a file in sources.d")
        elif self.source and count < self.selection.min_sources:
            found.append(
                f"selection.min_sources is {self.selection.min_sources}, but only {count} can be selected; "
                "the clock will not be steered until there are more"
            )
        found += [self._check_numbering(s) for s in self.source if isinstance(s, ReceiverSettings)]
        return [warning for warning in found if warning]

    def _check_numbering(self, source: ReceiverSettings) -> str:
        timed = [other for other in self.source if not (isinstance(other, ReceiverSettings) and other.bare)]
        if source.lock and all(other is source or other.label != source.lock for other in timed):
            return f"{source.label} has lock = {source.lock!r}, which is no other source with the full time"
        if source.bare and not source.lock and all(other.monitor_only for other in timed):
            return (
                f"the pulses of {source.label} do not say which second it is; add a source that does, "
                "or set lock to the name of one that is monitor_only"
            )
        return ""
