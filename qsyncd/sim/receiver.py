"""The parts of a simulated GPS receiver that the daemon reads: its pulses, and gpsd's shared memory.

An outage is a lost fix, in which the last sample stays where it is.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Self

from pydantic import Field

from qsyncd.config.base import Line
from qsyncd.config.model import AnySource
from qsyncd.errors import QsyncdError
from qsyncd.measurement import SECOND_NS
from qsyncd.sim.reference import Reference, ReferenceSettings
from qsyncd.sim.world import World, nanoseconds
from qsyncd.sources.base import Query
from qsyncd.sources.devices import ReadPps, ReadShm
from qsyncd.sources.pps import Capture
from qsyncd.sources.shm import SEGMENT_BYTES, Sample


class PulseDeviceSettings(ReferenceSettings):
    kind: Literal["pps"] = "pps"
    device: Line = Field("/dev/pps0", description="The device that the daemon names.")
    present: bool = Field(True, description="The device exists. One that returns counts from zero again.")
    rate: int = Field(1, ge=1, le=100, description="Pulses a second.")
    edge: Literal["assert", "clear"] = Field("assert", description="The edge that begins the second.")
    width_seconds: float = Field(0.1, gt=0, lt=1, description="How much later the other edge comes.")
    noise_seconds: float = Field(200e-9, ge=0, le=0.1, description="The standard deviation of a timestamp.")
    latency_seconds: float = Field(0.0, ge=0, le=0.1, description="The interrupt's mean, exponential, delay.")
    spurious_share: float = Field(0.0, ge=0, le=1, description="The share of periods with a false pulse too.")

    @property
    def target(self) -> str:
        return self.device

    def build(self, world: World) -> "PulseDevice":
        return PulseDevice(self, world)

    def source_table(self, poll: int) -> dict[str, Any]:
        return {"kind": "pps", "name": self.name, "device": self.device, "edge": self.edge, "rate": self.rate}

    @classmethod
    def serving(cls, source: AnySource, number: int) -> Sequence[Self]:
        return [cls(device=source.device, edge=source.edge, rate=source.rate)] if source.kind == "pps" else []


class PulseDevice(Reference[PulseDeviceSettings]):
    def __init__(self, settings: PulseDeviceSettings, world: World) -> None:
        super().__init__(settings, world)
        self._captures: dict[str, Capture] = {}
        self._schedule()

    def answer(self, query: Query) -> object:
        if not isinstance(query, ReadPps) or query.device != self.settings.device:
            return NotImplemented
        if not self.settings.present:
            self._captures.clear()
            raise QsyncdError(f"cannot read {query.device}: no such file or directory")
        return self._captures.get(query.edge, Capture(0, 0))

    def _schedule(self) -> None:
        period_ns = SECOND_NS // self.settings.rate
        to_go_ns = -(self.world.unleapt_ns() + self.error_ns()) % period_ns
        self.world.after(to_go_ns if to_go_ns > period_ns // 100 else to_go_ns + period_ns, self._pulse)

    def _pulse(self) -> None:
        settings, world = self.settings, self.world
        self._schedule()
        self._capture(settings.edge)
        other = "clear" if settings.edge == "assert" else "assert"
        world.after(nanoseconds(settings.width_seconds), partial(self._capture, other))
        if settings.spurious_share and self.random.random() < settings.spurious_share:
            world.after(
                nanoseconds(self.random.random() / settings.rate), partial(self._capture, settings.edge)
            )

    def _capture(self, edge: str) -> None:
        settings, random = self.settings, self.random
        if settings.present and not self.outages and self.world.oscillator.running:
            late_s = random.gauss(0, settings.noise_seconds) + settings.latency_seconds * random.expovariate(
                1
            )
            sequence = self._captures.get(edge, Capture(0, 0)).sequence + 1
            self._captures[edge] = Capture(sequence, self.world.clock.read().system_ns + nanoseconds(late_s))


class SegmentSettings(ReferenceSettings):
    kind: Literal["shm"] = "shm"
    unit: int = Field(0, ge=0, le=255, description="The segment that it writes.")
    present: bool = Field(True, description="The segment exists. One that returns is empty.")
    interval_seconds: float = Field(1.0, ge=0.01, le=1024, description="The time between samples.")
    noise_seconds: float = Field(200e-9, ge=0, le=0.5, description="The standard deviation of a sample.")
    delay_seconds: float = Field(0.0, ge=0, le=10, description="How late a sample is, as serial time is.")
    mode: int = Field(1, ge=0, le=1, description="The writer's protocol.")
    torn_share: float = Field(0.0, ge=0, le=1, description="The share of readings that meet a write.")
    announces_leap: bool = Field(False, description="It sets the leap indicator on the day.")

    @property
    def target(self) -> str:
        return f"SHM{self.unit}"

    def build(self, world: World) -> "Segment":
        return Segment(self, world)

    def source_table(self, poll: int) -> dict[str, Any]:
        return {"kind": "shm", "name": self.name, "unit": self.unit}

    @classmethod
    def serving(cls, source: AnySource, number: int) -> Sequence[Self]:
        return [cls(unit=source.unit)] if source.kind == "shm" else []


class Segment(Reference[SegmentSettings]):
    def __init__(self, settings: SegmentSettings, world: World) -> None:
        super().__init__(settings, world)
        self._bytes = bytes(SEGMENT_BYTES)
        world.after(SECOND_NS // 2, self._write)

    def answer(self, query: Query) -> object:
        settings = self.settings
        if not isinstance(query, ReadShm) or query.unit != settings.unit:
            return NotImplemented
        if not settings.present:
            self._bytes = bytes(SEGMENT_BYTES)
            raise QsyncdError(f"cannot read shared memory unit {query.unit}: there is none")
        if settings.torn_share and self.random.random() < settings.torn_share:
            cut = self.random.randrange(SEGMENT_BYTES)
            return self._sample().encode()[:cut] + self._bytes[cut:], self._bytes
        return self._bytes, self._bytes

    def _write(self) -> None:
        self.world.after(nanoseconds(self.settings.interval_seconds), self._write)
        if self.settings.present and not self.outages and self.world.oscillator.running:
            self._bytes = self._sample().encode()

    def _sample(self) -> Sample:
        settings, world = self.settings, self.world
        late_s = self.random.gauss(settings.delay_seconds, settings.noise_seconds)
        time_ns = world.utc_ns() + self.error_ns() - nanoseconds(late_s)
        leap = world.leap % 3 if settings.announces_leap and not world.leapt() else 0
        return Sample(world.clock.read().system_ns, time_ns, leap, mode=settings.mode)
