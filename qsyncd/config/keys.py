"""The `[keys]` table."""

from typing import Annotated, Literal

from pydantic import Field

from qsyncd.config.base import AbsolutePath, Settings

MAX_KEY_ID = (1 << 32) - 1  # the width of the field in a packet

KeyId = Annotated[int, Field(ge=1, le=MAX_KEY_ID)]


class KeySettings(Settings):
    file: AbsolutePath = Field("", description="A file of symmetric keys, in chrony's or ntpd's format.")
    format: Literal["auto", "chrony", "ntpd"] = Field(
        "auto", description="Whose format it is. A long key with no prefix is hexadecimal only to ntpd."
    )
    trusted: tuple[KeyId, ...] = Field(
        (), max_length=65_535, description="The ids of the keys to use; by default, all in the file."
    )
