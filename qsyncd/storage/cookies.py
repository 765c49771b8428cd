"""The file that lets an NTS source restart without a key exchange."""

import hashlib
import logging
import os
import re
import stat
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from qsyncd.address import is_numeric, parse_address
from qsyncd.config.nts import NtsSettings
from qsyncd.errors import ConfigError
from qsyncd.sources.nts.fields import KEY_BYTES, MAX_COOKIE_BYTES, MAX_COOKIES
from qsyncd.sources.nts.queries import MAX_ADDRESSES, Session
from qsyncd.storage.files import UnusableError, read_versioned, save_file, set_aside, warn_unwritable
from qsyncd.storage.trust import load_trust

VERSION = 1

log = logging.getLogger("qsyncd")


def _numeric(text: str) -> str:
    host, port = parse_address(text, 0)
    if not (is_numeric(host) and port):
        raise ValueError("not an IP address and a port")
    return text


_Address = Annotated[str, AfterValidator(_numeric)]
_Key = Annotated[str, Field(pattern=f"^[0-9a-f]{{{2 * KEY_BYTES}}}$")]
_Cookie = Annotated[str, Field(pattern="^([0-9a-f]{2})+$", max_length=2 * MAX_COOKIE_BYTES)]


class _Stored(BaseModel):
    model_config = ConfigDict(strict=True)

    version: Literal[1]
    trust: str
    made_ns: int = Field(ge=0, lt=1 << 63)
    peer: _Address
    servers: list[_Address] = Field(min_length=1, max_length=MAX_ADDRESSES)
    send_key: _Key
    receive_key: _Key
    cookies: list[_Cookie] = Field(min_length=1, max_length=MAX_COOKIES)


class CookieFile:
    """One for each source. Nothing that goes wrong with it costs more than a key exchange."""

    def __init__(self, folder: Path, settings: NtsSettings) -> None:
        self._settings = settings
        stem = re.sub(r"[^A-Za-z0-9.-]", "_", settings.label)[:64]
        # Labels differ, but their stems need not.
        self.path = folder / f"nts-{stem}-{hashlib.sha256(settings.label.encode()).hexdigest()[:8]}.json"

    def save(self, session: Session) -> None:
        stored = _Stored.model_construct(
            version=1,
            trust=session.trust,
            made_ns=session.made_ns,
            peer=str(session.peer),
            servers=[str(server) for server in session.servers],
            send_key=session.send_key.hex(),
            receive_key=session.receive_key.hex(),
            cookies=[cookie.hex() for cookie in session.cookies],
        )
        save_file(self.path, stored.model_dump_json(indent=2).encode() + b"\n", 0o600)

    def load(self) -> Session | None:
        """The file is gone from the disk before any cookie of it is sent, so none can be sent twice."""
        try:
            stored = self._read()
            self.path.unlink()
            self._sync_folder()
            if stored.trust != load_trust(self._settings).digest:
                log.info("not using %s, as the source's trust settings have changed", self.path)
                return None
        except (FileNotFoundError, ConfigError):  # the key exchange will report a bad ca_file
            return None
        except OSError as error:
            warn_unwritable(self.path, error)
            return None
        except UnusableError as error:
            set_aside(self.path, error, "will exchange keys again")
            return None
        return Session(
            parse_address(stored.peer, 0),
            tuple(parse_address(server, 0) for server in stored.servers),
            bytes.fromhex(stored.send_key),
            bytes.fromhex(stored.receive_key),
            tuple(dict.fromkeys(bytes.fromhex(cookie) for cookie in stored.cookies)),
            stored.made_ns,
            stored.trust,
        )

    def _read(self) -> _Stored:
        mode = self.path.lstat().st_mode
        if not stat.S_ISREG(mode):
            raise UnusableError("damaged", "is not a plain file")
        if mode & 0o077:
            raise UnusableError("exposed", "is open to other users")
        return read_versioned(self.path, _Stored, VERSION)

    def _sync_folder(self) -> None:
        fd = os.open(self.path.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(fd)
        finally:
            os.close(fd)
