"""The keys of NTS cookies. Each is a one-way function of the one before, and follows it after a fixed time.

So servers that start from one key change keys together with no word between them (RFC 8915, section 6).
A server's own file moves on with the keys, so a stolen copy does not open old cookies.
"""

import hmac
import os
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from qsyncd.errors import ConfigError
from qsyncd.sources.nts.fields import KEY_BYTES
from qsyncd.storage.files import UnusableError, read_versioned, set_aside, write_atomically

FILE_NAME = "nts-server-key.json"
VERSION = 1
KEPT = 3
"""Earlier keys that still open cookies, so a cookie lasts for at least this many rotations."""

_MAX_STEPS = 100_000
"""Eleven years of the fastest rotation, and 0.2 s of work. Only a wrong clock asks for more."""


class CookieKey(BaseModel):
    """The oldest key that is still wanted, as its file holds it."""

    model_config = ConfigDict(strict=True, frozen=True)

    version: Literal[1]
    number: int = Field(ge=0, lt=1 << 63)
    since_seconds: int = Field(ge=0, lt=1 << 40)
    """When it began to make cookies, as Unix time."""
    secret: str = Field(pattern=f"^[0-9a-fA-F]{{{2 * KEY_BYTES}}}$", repr=False)

    @classmethod
    def new(cls, now_s: int) -> "CookieKey":
        number, secret = int.from_bytes(os.urandom(4)), os.urandom(KEY_BYTES).hex()
        return cls(version=1, number=number, since_seconds=max(now_s, 0), secret=secret)

    def after(self, steps: int, rotate_s: int) -> "CookieKey":
        secret = bytes.fromhex(self.secret)
        for _ in range(steps):
            secret = hmac.digest(secret, b"qsyncd NTS cookie key", "sha256")
        since_s = self.since_seconds + steps * rotate_s
        return CookieKey(version=1, number=self.number + steps, since_seconds=since_s, secret=secret.hex())

    def rotations(self, now_s: int, rotate_s: int) -> int:
        return min(max((now_s - self.since_seconds) // rotate_s, 0), _MAX_STEPS)

    def in_use(self, now_s: int, rotate_s: int) -> list["CookieKey"]:
        """Oldest first. The last but one makes cookies, and the last is for a server that is ahead."""
        steps = self.rotations(now_s, rotate_s)
        keys = [self.after(max(steps - KEPT, 0), rotate_s)]
        for _ in range(min(steps, KEPT) + 1):
            keys.append(keys[-1].after(1, rotate_s))
        return keys

    def write(self, path: Path) -> None:
        write_atomically(path, self.model_dump_json(indent=2).encode() + b"\n", 0o600)


def read_cookie_key(path: Path) -> CookieKey:
    """A shared key. Raise ConfigError if it cannot be used."""
    try:
        return read_versioned(path, CookieKey, VERSION)
    except UnusableError as unusable:
        raise ConfigError(
            f"cookie_key_file {path} {unusable.args[1]}; "
            f"copy {FILE_NAME} from the state folder of one server to all, for the daemon's user to read"
        ) from None


def load_own_key(path: Path) -> CookieKey | None:
    if os.path.lexists(path):
        try:
            return read_versioned(path, CookieKey, VERSION)
        except UnusableError as unusable:
            set_aside(path, unusable, "NTS clients will make a new key exchange")
    return None
