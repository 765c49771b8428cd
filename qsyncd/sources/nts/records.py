"""The messages of the key exchange (RFC 8915, section 4)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum

from qsyncd.address import parse_address
from qsyncd.config.ntp import NTP_PORT
from qsyncd.sources.nts.fields import MAX_COOKIE_BYTES, MAX_COOKIES

ALPN = b"ntske/1"
EXPORTER_LABEL = b"EXPORTER-network-time-security"
MAX_RESPONSE_BYTES = 65_536
CRITICAL = 0x8000
NTPV4 = b"\x00\x00"
AES_SIV_CMAC_256 = b"\x00\x0f"
SEND_CONTEXT = NTPV4 + AES_SIV_CMAC_256 + b"\x00"
RECEIVE_CONTEXT = NTPV4 + AES_SIV_CMAC_256 + b"\x01"

_HEAD = struct.Struct("!HH")
_ERRORS = {0: "an unrecognized critical record", 1: "a bad request", 2: "an internal error"}


class Record(IntEnum):
    END = 0
    PROTOCOL = 1
    ERROR = 2
    WARNING = 3
    AEAD = 4
    COOKIE = 5
    SERVER = 6
    PORT = 7


class TooLongError(Exception):
    """A message is over its limit."""


class ResponseError(Exception):
    """The message completes "the server ..."."""


@dataclass(frozen=True)
class Grant:
    cookies: tuple[bytes, ...] = field(repr=False)
    host: str | None
    """The NTP server, if it is not at the address of the key exchange."""
    port: int


def encode_record(kind: int, body: bytes = b"") -> bytes:
    return _HEAD.pack(kind, len(body)) + body


REQUEST = (
    encode_record(CRITICAL | Record.PROTOCOL, NTPV4)
    + encode_record(CRITICAL | Record.AEAD, AES_SIV_CMAC_256)
    + encode_record(CRITICAL | Record.END)
)


class RecordReader:
    """Takes a message in pieces of any size, and reads each byte once."""

    def __init__(self, limit_bytes: int) -> None:
        self._unread = bytearray()
        self._left_bytes = limit_bytes

    def feed(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """The records that are now whole. Raise TooLongError as soon as one would pass the limit."""
        self._unread += data
        while len(self._unread) >= _HEAD.size:
            kind, length = _HEAD.unpack_from(self._unread)
            end = _HEAD.size + length
            if end > self._left_bytes:
                raise TooLongError
            if len(self._unread) < end:
                return
            body = bytes(self._unread[_HEAD.size : end])
            del self._unread[:end]
            self._left_bytes -= end
            yield kind, body


class ResponseReader:
    def __init__(self) -> None:
        self._reader = RecordReader(MAX_RESPONSE_BYTES)
        self._cookies: list[bytes] = []
        self._bodies: dict[int, bytes] = {}

    def feed(self, data: bytes) -> Grant | None:
        """The grant once the response is whole. Raise ResponseError if there will be none."""
        try:
            for kind, body in self._reader.feed(data):
                if kind & ~CRITICAL == Record.END:
                    return self._grant()
                self._take(kind & ~CRITICAL, body, critical=bool(kind & CRITICAL))
        except TooLongError:
            raise ResponseError("sent a response of over 64 KiB") from None
        return None

    def _take(self, kind: int, body: bytes, *, critical: bool) -> None:
        if kind == Record.ERROR:
            code = int.from_bytes(body[:2])
            raise ResponseError(f"reported {_ERRORS.get(code, f'error {code}')}")
        if kind == Record.WARNING:  # none is defined, and an unknown one is an error (section 4.1.4)
            raise ResponseError(f"sent the unknown warning {int.from_bytes(body[:2])}")
        if kind == Record.COOKIE:
            if not 0 < len(body) <= MAX_COOKIE_BYTES:
                raise ResponseError(f"sent a cookie of {len(body)} bytes, outside 1 to {MAX_COOKIE_BYTES}")
            if len(self._cookies) < MAX_COOKIES and body not in self._cookies:
                self._cookies.append(body)
        elif kind in self._bodies:
            raise ResponseError(f"sent record {kind} twice")
        elif kind <= max(Record):
            self._bodies[kind] = body
        elif critical:
            raise ResponseError(f"sent the unknown critical record {kind}")

    def _grant(self) -> Grant:
        if self._bodies.get(Record.PROTOCOL) != NTPV4:
            raise ResponseError("does not offer NTPv4")
        if self._bodies.get(Record.AEAD) != AES_SIV_CMAC_256:
            raise ResponseError("does not offer the cipher AES-SIV-CMAC-256")
        if not self._cookies:
            raise ResponseError("sent no cookie")
        port = self._bodies.get(Record.PORT, NTP_PORT.to_bytes(2))
        if len(port) != 2 or not any(port):
            raise ResponseError("named an NTP port that is not valid")
        host = self._bodies.get(Record.SERVER)
        return Grant(tuple(self._cookies), None if host is None else _host(host), int.from_bytes(port))


def _host(body: bytes) -> str:
    """Section 4.1.7: ASCII, with neither a port nor a zone."""
    try:
        host, port = parse_address(body.decode("ascii"), 0)
        if not port and "%" not in host:
            return host
    except ValueError:
        pass
    raise ResponseError("named an NTP server that is no host name or IP address")
