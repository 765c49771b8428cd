"""The server's side of the key exchange's messages (RFC 8915, section 4), with no I/O."""

from collections.abc import Callable
from typing import NamedTuple

from qsyncd.config.ntp import NTP_PORT
from qsyncd.sources.nts.fields import MAX_COOKIES
from qsyncd.sources.nts.records import (
    AES_SIV_CMAC_256,
    CRITICAL,
    NTPV4,
    Record,
    RecordReader,
    TooLongError,
    encode_record,
)

MAX_REQUEST_BYTES = 4096
"""Four times what a server must take. Real requests have about twenty bytes."""

_UNKNOWN_CRITICAL, _BAD_REQUEST = 0, 1
_END = encode_record(CRITICAL | Record.END)


class Response(NamedTuple):
    data: bytes
    granted: bool = False


def _error(code: int) -> Response:
    return Response(encode_record(CRITICAL | Record.ERROR, code.to_bytes(2)) + _END)


class Negotiation:
    """One request. `host` and `port` say where NTP is served; the host is empty if that is here."""

    def __init__(self, make_cookie: Callable[[], bytes], host: str, port: int) -> None:
        self._make_cookie, self._host, self._port = make_cookie, host, port
        self._reader = RecordReader(MAX_REQUEST_BYTES)
        self._offers: dict[int, list[bytes]] = {}

    def feed(self, data: bytes) -> Response | None:
        """Take the request in pieces of any size. The response comes as soon as it is known."""
        try:
            for flagged, body in self._reader.feed(data):
                if response := self._take(flagged & ~CRITICAL, body, critical=bool(flagged & CRITICAL)):
                    return response
        except TooLongError:
            return _error(_BAD_REQUEST)
        return None

    def _take(self, kind: int, body: bytes, *, critical: bool) -> Response | None:
        if kind == Record.END:
            return self._respond() if critical and not body else _error(_BAD_REQUEST)
        if kind in (Record.PROTOCOL, Record.AEAD):
            if kind in self._offers or not body or len(body) % 2:
                return _error(_BAD_REQUEST)
            self._offers[kind] = [body[at : at + 2] for at in range(0, len(body), 2)]
        elif kind in (Record.ERROR, Record.WARNING, Record.COOKIE):  # only a server sends these
            return _error(_BAD_REQUEST)
        elif critical and kind > max(Record):
            return _error(_UNKNOWN_CRITICAL)
        return None

    def _respond(self) -> Response:
        if Record.PROTOCOL not in self._offers:
            return _error(_BAD_REQUEST)
        if NTPV4 not in self._offers[Record.PROTOCOL]:
            return Response(encode_record(CRITICAL | Record.PROTOCOL) + _END)
        if Record.AEAD not in self._offers:
            return _error(_BAD_REQUEST)
        data = encode_record(CRITICAL | Record.PROTOCOL, NTPV4)
        if AES_SIV_CMAC_256 not in self._offers[Record.AEAD]:
            return Response(data + encode_record(CRITICAL | Record.AEAD) + _END)
        data += encode_record(CRITICAL | Record.AEAD, AES_SIV_CMAC_256)
        if self._host:
            data += encode_record(CRITICAL | Record.SERVER, self._host.encode())
        if self._port != NTP_PORT:
            data += encode_record(CRITICAL | Record.PORT, self._port.to_bytes(2))
        cookies = b"".join(encode_record(Record.COOKIE, self._make_cookie()) for _ in range(MAX_COOKIES))
        return Response(data + cookies + _END, granted=True)
