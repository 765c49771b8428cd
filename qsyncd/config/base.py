"""What all tables of the configuration have in common."""

from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

GPS_ROLLOVER_S = 1024 * 7 * 86_400
MAX_OFFSET_S = 3 * GPS_ROLLOVER_S
"""A receiver that counts from the GPS epoch of 1980 will have lost three rollovers by 2038."""


def _choices(annotation: object) -> list[object]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for member in get_args(annotation) for choice in _choices(member)]


def _numeric(annotation: object) -> bool:
    return annotation in (int, float) or any(map(_numeric, get_args(annotation)))


def fold_keys(table: dict[str, Any]) -> dict[str, Any]:
    """Spell keys the one way: `Min-Sources` is `min_sources`."""
    folded: dict[str, Any] = {}
    for key, value in table.items():
        name = str(key).strip().lower().replace("-", "_")
        if name in folded:
            raise ValueError(f"the key {name!r} is given twice, in different spellings; remove one")
        folded[name] = value
    return folded


def _single_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must not contain control characters")
    return text


Line = Annotated[str, Field(max_length=4000), AfterValidator(_single_line)]
"""A name or a path that is safe to print."""


def _absolute(path: str) -> str:
    if path and not path.startswith("/"):
        raise ValueError(f"give the whole path, such as /etc/qsyncd/{path.rpartition('/')[2][:60]}")
    return path


AbsolutePath = Annotated[Line, AfterValidator(_absolute)]
"""Empty, or a path that does not depend on the working folder."""


class Settings(BaseModel):
    """An immutable table that refuses unknown keys, and ignores letter case and stray spaces."""

    # Deferred, so that the daemon builds one validator for the whole file instead of one for each table.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, table: object) -> object:
        return fold_keys(table) if isinstance(table, dict) else table

    @field_validator("*", mode="before")
    @classmethod
    def _tidy(cls, value: object, info: ValidationInfo) -> object:
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and _numeric(annotation):
            raise ValueError("it must be a number")
        if not isinstance(value, str):
            return value
        return value.strip().lower() if _choices(annotation) else value.strip()


class SourceSettings(Settings):
    """The keys that every kind of source has."""

    kind: str
    name: Line = Field(
        "", max_length=100, description="Its label in logs and metrics; by default, its address."
    )
    prefer: bool = Field(
        False, description="While it agrees with the majority, use it instead of sources without `prefer`."
    )
    monitor_only: bool = Field(False, description="Measure and report it, but never select it.")
    offset_seconds: float = Field(
        0.0,
        ge=-MAX_OFFSET_S,
        le=MAX_OFFSET_S,
        description="Added to its time, to cancel a known bias such as asymmetry or a GPS week rollover.",
    )
    smears: bool = Field(False, description="It spreads a leap second over hours instead of announcing it.")

    @property
    def target(self) -> str:
        """What names this source: an address, an interface or a path."""
        raise NotImplementedError

    @property
    def label(self) -> str:
        return self.name or self.target
