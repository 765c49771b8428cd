"""The kernel's clock."""

import os

from qsyncd.clock import timex
from qsyncd.clock.host import Timeline, read_host
from qsyncd.clock.protocol import (
    MAX_KERNEL_ERROR_S,
    UNSYNCHRONIZED,
    Leap,
    Reading,
    Setting,
    Status,
    StepRefusedError,
)
from qsyncd.errors import ConfigError, QsyncdError, describe
from qsyncd.measurement import SECOND_NS
from qsyncd.text import duration

_LEAP_FLAGS = {Leap.NONE: 0, Leap.INSERT: timex.STA_INS, Leap.DELETE: timex.STA_DEL}


class NoCapabilityError(QsyncdError):
    def __init__(self) -> None:
        super().__init__(
            "changing the clock needs CAP_SYS_TIME (root, or --cap-add SYS_TIME in a container); "
            "`qsyncd run --monitor` measures without it"
        )


def _write(**fields: int) -> None:
    try:
        timex.adjtimex(**fields)
    except PermissionError:
        raise NoCapabilityError from None
    except OSError as error:
        raise QsyncdError(f"the kernel refused adjtimex({fields}): {error.strerror}") from None


def _microseconds(error_s: float) -> int:
    return int(min(error_s, MAX_KERNEL_ERROR_S) * 1e6 + 0.999)


class SystemClock:
    """Constructing it checks that the clock may be changed, and changes nothing."""

    def __init__(self) -> None:
        if (hertz := os.sysconf("SC_CLK_TCK")) != 100:
            raise ConfigError(
                f"this kernel's USER_HZ is {hertz}, and qsyncd supports only 100; use --monitor"
            )
        _write(modes=timex.ADJ_ESTERROR, esterror=timex.adjtimex().esterror)
        self._timeline = Timeline()

    def take_over(self) -> None:
        """Stop what an earlier daemon left running. The PLL's offset drains unless zeroed with the PLL on."""
        _write(modes=timex.ADJ_OFFSET_SINGLESHOT, offset=0)
        _write(modes=timex.ADJ_STATUS | timex.ADJ_OFFSET, status=timex.STA_PLL | timex.STA_UNSYNC, offset=0)
        self.mark_unsynchronized()

    def mark_unsynchronized(self) -> None:
        """Withdraw the flag and the bound, since some programs read only one of them."""
        self.set_status(UNSYNCHRONIZED)

    def read(self) -> Reading:
        return read_host()

    def from_host_raw(self, host_ns: int) -> int:
        return host_ns

    def raw_of(self, system_ns: int) -> int | None:
        return self._timeline.raw_of(system_ns)

    def set_rate(self, setting: Setting) -> None:
        self._timeline.about_to_change()
        _write(modes=timex.ADJ_TICK | timex.ADJ_FREQUENCY, tick=setting.tick_us, freq=setting.frequency)

    def step(self, delta_ns: int) -> None:
        seconds, fraction_ns = divmod(delta_ns, SECOND_NS)
        self._timeline.about_to_change()
        try:
            timex.adjtimex(
                modes=timex.ADJ_SETOFFSET | timex.ADJ_NANO, time_sec=seconds, time_fraction=fraction_ns
            )
        except OSError as error:
            raise StepRefusedError(
                f"the kernel refused to step the clock by {duration(delta_ns / SECOND_NS, signed=True)}: "
                f"{describe(error)}; check the sources' time with `qsyncd sources`"
            ) from None

    def set_status(self, status: Status) -> None:
        _write(
            modes=timex.ADJ_STATUS
            | timex.ADJ_MAXERROR
            | timex.ADJ_ESTERROR
            | (0 if status.tai_offset_s is None else timex.ADJ_TAI),
            status=_LEAP_FLAGS[status.leap] | (0 if status.synchronized else timex.STA_UNSYNC),
            maxerror=_microseconds(status.max_error_s),
            esterror=_microseconds(status.estimated_error_s),
            constant=status.tai_offset_s or 0,
        )
