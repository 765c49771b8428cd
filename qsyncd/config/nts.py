"""Settings of NTS servers."""

from typing import ClassVar, Literal

from qsyncd.config.ntp import PolledSettings


class NtsSettings(PolledSettings):
    usual_port: ClassVar[int] = 4460

    kind: Literal["nts"] = "nts"
