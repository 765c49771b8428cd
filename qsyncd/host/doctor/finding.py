"""The result of one check."""

from dataclasses import dataclass
from enum import StrEnum

from qsyncd.errors import QsyncdError


class Status(StrEnum):
    OK = "ok"
    WARNING = "warning"
    """It costs accuracy or safety, and the clock can still be right."""
    PROBLEM = "problem"


@dataclass(frozen=True)
class Finding:
    """The field names are keys of `qsyncd doctor --json`."""

    check: str
    status: Status
    text: str
    cure: str = ""

    @classmethod
    def of(cls, check: str, error: QsyncdError | str, status: Status = Status.PROBLEM) -> "Finding":
        """From a message in the usual form: the cause, a semicolon, and the cure."""
        cause, _, cure = str(error).partition("; ")
        return cls(check, status, cause, cure)
