"""Settings of reference clocks on this host."""

from typing import Literal

from pydantic import Field

from qsyncd.config.base import Line, SourceSettings


class PhcSettings(SourceSettings):
    kind: Literal["phc"] = "phc"
    device: Line = Field(min_length=1, description="`/dev/ptpN`, a link to one, or an interface name.")

    @property
    def target(self) -> str:
        return self.device


class SockSettings(SourceSettings):
    kind: Literal["sock"] = "sock"
    path: Line = Field(min_length=1, description="The socket to create, to which gpsd sends its samples.")

    @property
    def target(self) -> str:
        return self.path
