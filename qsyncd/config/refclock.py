"""Settings of reference clocks on this host."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator

from qsyncd.config.base import Line, SourceSettings
from qsyncd.config.ptp import PtpTimeSettings, is_interface_name

SERIAL_ACCURACY_S, PULSE_ACCURACY_S = 0.5, 1e-6
"""The precisions that gpsd has stated for the two, 2^-1 s and 2^-20 s."""

_COARSE_S = 0.01
"""No pulse is this far off, and no serial message is nearer."""
_MAX_SOCKET_PATH_BYTES = 107
"""The size of sun_path, less its terminating zero."""


def _socket_path(path: str) -> str:
    if path and not (path.startswith("/") and len(path.encode()) <= _MAX_SOCKET_PATH_BYTES):
        raise ValueError(f"it must be an absolute path of at most {_MAX_SOCKET_PATH_BYTES} bytes")
    return path


SocketPath = Annotated[Line, AfterValidator(_socket_path)]


class PhcSettings(PtpTimeSettings):
    kind: Literal["phc"] = "phc"
    device: Line = Field(min_length=1, description="`/dev/ptpN`, a link to one, or an interface name.")
    poll: int = Field(0, ge=-4, le=10, description="The interval between readings, in log2 seconds.")
    ptp4l_socket: SocketPath = Field(
        "", description="The management socket of the ptp4l that steers it, for its state and UTC offset."
    )
    accuracy_seconds: float = Field(
        0.0, ge=0, le=16, description="How far the device may be from true time, beyond what ptp4l reports."
    )

    @field_validator("device")
    @classmethod
    def _path_or_interface(cls, device: str) -> str:
        if not (device.startswith("/") or is_interface_name(device)):
            raise ValueError("it must be an absolute path such as /dev/ptp0, or an interface such as eth0")
        return device

    @property
    def target(self) -> str:
        return self.device


class ReceiverSettings(SourceSettings):
    """A source that may give bare pulses."""

    lock: Line = Field(
        "",
        max_length=100,
        description="The name of a source that numbers its pulses although `monitor_only`.",
    )

    @property
    def receiver(self) -> str:
        """Sources of one receiver are not independent."""
        return self.target

    @property
    def bare(self) -> bool:
        """None of its samples says which second it is."""
        return True

    @property
    def serial(self) -> bool:
        """Its time is that of a receiver's messages, which come after the second that they name."""
        return False

    @property
    def jitter_s(self) -> float:
        """The noise to expect before any is measured."""
        return 1e-9


class PpsSettings(ReceiverSettings):
    kind: Literal["pps"] = "pps"
    device: Line = Field(min_length=1, description="`/dev/ppsN`, or a link to one.")
    edge: Literal["assert", "clear"] = Field("assert", description="The edge that begins the second.")
    rate: int = Field(1, ge=1, le=10, description="Pulses a second, of which one is used.")
    accuracy_seconds: float = Field(
        1e-5,
        ge=0,
        le=0.1,
        description="How far a timestamp may be from true time, with the interrupt's delay.",
    )

    @field_validator("device")
    @classmethod
    def _absolute(cls, device: str) -> str:
        if not device.startswith("/"):
            raise ValueError("it must be an absolute path such as /dev/pps0")
        return device

    @property
    def target(self) -> str:
        return self.device


class SampleSettings(ReceiverSettings):
    """A source whose samples another program provides."""

    pulse: bool = Field(False, description="Ignore the samples' whole seconds, and number them like pulses.")
    accuracy_seconds: float | None = Field(
        None,
        ge=0,
        le=16,
        description="How far a sample may be from true time; by default 0.5 for serial time, else 1e-6.",
    )

    @property
    def bare(self) -> bool:
        return self.pulse

    @property
    def serial(self) -> bool:
        return self.accuracy_s() >= _COARSE_S

    @property
    def jitter_s(self) -> float:
        """Serial messages vary in length, and so in delay."""
        return _COARSE_S if self.serial and self._named_as_serial() else super().jitter_s

    def accuracy_s(self, stated_s: float = PULSE_ACCURACY_S) -> float:
        if self.accuracy_seconds is not None:
            return self.accuracy_seconds
        return SERIAL_ACCURACY_S if self._named_as_serial() and not self.pulse else stated_s

    def _named_as_serial(self) -> bool:
        """Whether it is where gpsd puts the time of serial messages."""
        raise NotImplementedError


class SockSettings(SampleSettings):
    kind: Literal["sock"] = "sock"
    path: SocketPath = Field(
        min_length=1, description="The socket to create, to which gpsd sends its samples."
    )
    group: Line = Field(
        "", max_length=64, description="A group that may send samples; by default only root and the daemon."
    )

    @property
    def target(self) -> str:
        return self.path

    @property
    def receiver(self) -> str:
        return self.path.replace(".clk.", ".")

    def _named_as_serial(self) -> bool:
        return ".clk." in self.path.rpartition("/")[2]


class ShmSettings(SampleSettings):
    kind: Literal["shm"] = "shm"
    unit: int = Field(
        ge=0, le=255, description="The segment. gpsd's first receiver has 0 for serial time and 1 for pulses."
    )
    any_writer: bool = Field(
        False, description="Accept a segment that any user can write, or that another user than root made."
    )

    @property
    def target(self) -> str:
        return f"SHM{self.unit}"

    @property
    def receiver(self) -> str:
        return f"SHM{self.unit - self.unit % 2}"

    def _named_as_serial(self) -> bool:
        return self.unit % 2 == 0
