"""The kinds of [[server]]."""

from typing import Annotated

from pydantic import Discriminator, Tag

from qsyncd.sim.ntp import NtpReferenceSettings
from qsyncd.sim.nts import NtsReferenceSettings
from qsyncd.sim.ptp import PtpMasterSettings
from qsyncd.sim.receiver import PulseDeviceSettings, SegmentSettings
from qsyncd.sim.refclock import GpsSettings, HardwareClockSettings
from qsyncd.sim.reference import ReferenceSettings


def kind_of(table: object, default: str = "ntp") -> str:
    """The tag of a table, or of a model that was made from one."""
    if isinstance(table, dict):
        table = {key: value for key, value in table.items() if str(key).strip().lower() == "kind"}
        return str(next(iter(table.values()), default)).strip().lower()
    return str(getattr(table, "kind", default))


MODELS: tuple[type[ReferenceSettings], ...] = (
    NtpReferenceSettings,
    NtsReferenceSettings,
    PtpMasterSettings,
    HardwareClockSettings,
    GpsSettings,
    SegmentSettings,
    PulseDeviceSettings,
)

AnyServer = Annotated[
    Annotated[NtpReferenceSettings, Tag("ntp")]
    | Annotated[NtsReferenceSettings, Tag("nts")]
    | Annotated[PtpMasterSettings, Tag("ptp")]
    | Annotated[HardwareClockSettings, Tag("phc")]
    | Annotated[GpsSettings, Tag("sock")]
    | Annotated[SegmentSettings, Tag("shm")]
    | Annotated[PulseDeviceSettings, Tag("pps")],
    Discriminator(kind_of),
]
