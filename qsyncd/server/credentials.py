"""Keeping the NTS server's certificate and cookie keys current."""

import logging
import os
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from qsyncd.config.ntp_server import NtsServerSettings
from qsyncd.errors import ConfigError
from qsyncd.server.certificate import Certificate, load_certificate
from qsyncd.server.cookie_keys import FILE_NAME, CookieKey, load_own_key, read_cookie_key
from qsyncd.storage.background import BackgroundWriter
from qsyncd.text import printable

_LAST_WRITE_S = 2.0
"""At shutdown, how long a disk gets to take the key. Losing it costs each client one key exchange."""

log = logging.getLogger("qsyncd")


def _marks(*names: str) -> list[object]:
    """What changes when a file is replaced or rewritten."""
    marks: list[object] = []
    for name in names:
        try:
            status = os.stat(name)  # noqa: PTH116
            marks.append((name, status.st_ino, status.st_size, status.st_ctime_ns))
        except OSError:
            marks.append(name)
    return marks


class Credentials:
    """A file that cannot be used leaves the earlier one in force, so a renewal makes no gap."""

    def __init__(self, state_dir: Path) -> None:
        self.certificate: Certificate | None = None
        self.cookie_keys: tuple[tuple[int, str], ...] = ()
        self.problem = ""
        self._path = state_dir / FILE_NAME
        self._writer = BackgroundWriter(self._path)
        self._own = self._stored = load_own_key(self._path)
        self._shared: CookieKey | None = None
        self._marks: list[object] = []
        self._file_problems: list[str] = []
        self._schedule: object = None
        self._in_use: list[CookieKey] = []

    def refresh(self, settings: NtsServerSettings, now_s: int, *, sure: bool) -> None:
        """`sure` says that the time is right, so that keys may be discarded and dates judged by it."""
        if (
            marks := _marks(settings.certificate_file, settings.private_key_file, settings.cookie_key_file)
        ) != self._marks:
            self._marks = marks
            self._read_files(settings)
        self._rotate(settings, now_s, sure=sure)
        problem = printable("; ".join(self._file_problems or self._date_problems(now_s) * sure), 1000)
        if problem and problem != self.problem:
            log.warning("NTS server: %s", problem)
        self.problem = problem

    def close(self) -> None:
        self._writer.wait(_LAST_WRITE_S)

    def _read_files(self, settings: NtsServerSettings) -> None:
        self._file_problems = []
        try:
            certificate = load_certificate(settings)
            if certificate != self.certificate:
                names = printable(", ".join(certificate.names) or "no name")
                log.info(
                    "NTS server: the certificate for %s lasts until %s", names, _day(certificate.expires_s)
                )
            self.certificate = certificate
        except ConfigError as error:
            sequel = "the earlier certificate stays in use" if self.certificate else "no keys are handed out"
            self._file_problems.append(f"{error}. Until then, {sequel}")
        try:
            self._shared = (
                read_cookie_key(Path(settings.cookie_key_file)) if settings.cookie_key_file else None
            )
        except ConfigError as error:
            self._file_problems.append(str(error))

    def _rotate(self, settings: NtsServerSettings, now_s: int, *, sure: bool) -> None:
        rotate_s = settings.rotate_seconds
        if self._own is None:
            self._own = CookieKey.new(now_s)
        elif sure and self._own.since_seconds > now_s + rotate_s:  # it was made while the clock was far ahead
            self._own = self._own.model_copy(update={"since_seconds": now_s})
        first = self._shared if settings.cookie_key_file else self._own
        if first and (schedule := (first, rotate_s, first.rotations(now_s, rotate_s))) != self._schedule:
            self._schedule, self._in_use = schedule, first.in_use(now_s, rotate_s)
            *earlier, current, coming = self._in_use
            self.cookie_keys = tuple((key.number, key.secret) for key in (current, coming, *earlier))
        if sure and not settings.cookie_key_file:
            self._own = self._in_use[0]
        if not self._writer.busy() and self._own != self._stored:
            self._stored = self._own
            self._writer.start(partial(self._own.write, self._path))

    def _date_problems(self, now_s: int) -> list[str]:
        if self.certificate and now_s > self.certificate.expires_s:
            return [f"the certificate expired on {_day(self.certificate.expires_s)}; renew it"]
        if self.certificate and now_s < self.certificate.starts_s:
            return [
                f"the certificate is not valid until {_day(self.certificate.starts_s)}; install one that is"
            ]
        return []


def _day(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%d}"
