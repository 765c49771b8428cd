"""Settings of NTP servers and pools."""

from typing import ClassVar, Literal

from pydantic import Field, field_validator, model_validator

from qsyncd.address import Address, parse_address
from qsyncd.config.base import Line, fold_keys
from qsyncd.config.keys import MAX_KEY_ID
from qsyncd.config.timestamping import TimestampingSettings

NTP_PORT = 123
DEFAULT_MINPOLL, DEFAULT_MAXPOLL = 6, 10  # the defaults of ntpd and chrony


class PolledSettings(TimestampingSettings):
    """The keys that `ntp`, `pool` and `nts` share."""

    usual_port: ClassVar[int] = NTP_PORT

    address: str = Field(description="A name or an IP address, with an optional port.")
    minpoll: int = Field(
        DEFAULT_MINPOLL, ge=-6, le=17, description="The shortest polling interval, in log2 seconds."
    )
    maxpoll: int = Field(
        DEFAULT_MAXPOLL, ge=-6, le=17, description="The longest polling interval, in log2 seconds."
    )
    burst: bool = Field(True, description="Take four samples 2 s apart at start-up and after a jump in time.")
    interleaved: Literal["auto", "always", "never"] = Field(
        "auto",
        description="Interleaved mode (RFC 9769); `auto` uses it if it improves the server's timestamps.",
    )
    source_port: int = Field(
        0,
        ge=0,
        le=65_535,
        description="The local UDP port, or 0 for a new random one each time. "
        "Below 1024 it needs CAP_NET_BIND_SERVICE.",
    )
    max_delay_seconds: float | None = Field(
        None, gt=0, le=16, description="Drop a reply whose round trip takes longer than this."
    )
    max_stratum: int = Field(15, ge=1, le=15, description="Drop the replies of a server at a higher stratum.")
    timestamping_interface: Line = Field(
        "",
        max_length=15,
        description="The interface whose card timestamps; by default, the one with the local address.",
    )

    @model_validator(mode="before")
    @classmethod
    def _move_the_other_limit(cls, table: object) -> object:
        """A lone limit beyond the other's default takes that default along."""
        if not isinstance(table, dict):
            return table
        table = fold_keys(table)
        low, high = table.get("minpoll"), table.get("maxpoll")
        if isinstance(low, int) and high is None and DEFAULT_MAXPOLL < low <= 17:
            table["maxpoll"] = low
        if isinstance(high, int) and low is None and -6 <= high < DEFAULT_MINPOLL:
            table["minpoll"] = high
        return table

    @field_validator("address")
    @classmethod
    def _canonical(cls, text: str) -> str:
        return parse_address(text, cls.usual_port).brief(cls.usual_port)

    @model_validator(mode="after")
    def _ordered(self) -> "PolledSettings":
        if self.minpoll > self.maxpoll:
            raise ValueError(f"minpoll ({self.minpoll}) is above maxpoll ({self.maxpoll}); swap them")
        return self

    @property
    def server(self) -> Address:
        return parse_address(self.address, self.usual_port)

    @property
    def target(self) -> str:
        return self.address


class KeyedSettings(PolledSettings):
    """The keys that `ntp` and `pool` share."""

    key: int | None = Field(
        None, ge=1, le=MAX_KEY_ID, description="The id of the symmetric key, in `keys.file`, to use with it."
    )


class NtpSettings(KeyedSettings):
    kind: Literal["ntp"] = "ntp"


class PoolSettings(KeyedSettings):
    kind: Literal["pool"] = "pool"
    servers: int = Field(4, ge=1, le=16, description="How many of the name's addresses to use at once.")
