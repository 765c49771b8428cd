"""The keys of a source whose packets a network card can timestamp."""

from typing import Literal

from pydantic import Field

from qsyncd.config.base import SourceSettings

_MAX_LATENCY_S = 1e-4
"""Ten times that of the slowest PHY at 10 Mbit/s, so that a value in the wrong unit is refused."""


class TimestampingSettings(SourceSettings):
    timestamping: Literal["software", "hardware", "auto"] = Field(
        "software",
        description="Use [the card's timestamps](hardware.md): `hardware` warns when it has to do without, "
        "and `auto` does not.",
    )
    ingress_latency_seconds: float = Field(
        0.0,
        ge=-_MAX_LATENCY_S,
        le=_MAX_LATENCY_S,
        description="Subtracted from the card's receive timestamps.",
    )
    egress_latency_seconds: float = Field(
        0.0, ge=-_MAX_LATENCY_S, le=_MAX_LATENCY_S, description="Added to the card's transmit timestamps."
    )
