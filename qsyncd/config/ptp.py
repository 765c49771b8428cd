"""Settings of PTP ports."""

from typing import Literal

from pydantic import Field

from qsyncd.config.base import Line, SourceSettings


class PtpSettings(SourceSettings):
    kind: Literal["ptp"] = "ptp"
    interface: Line = Field(min_length=1, max_length=15, description="The network interface to listen on.")

    @property
    def target(self) -> str:
        return self.interface
