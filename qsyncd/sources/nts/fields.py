"""NTP extension fields (RFC 7822), and the four that protect a packet (RFC 8915, section 5)."""

import hmac
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from qsyncd.sources.ntp.packet import HEADER_BYTES, Header
from qsyncd.sources.ntp.rejection import RejectedError

KEY_BYTES = 32  # of AES-SIV-CMAC-256
MAX_COOKIES = 8  # what a server should grant (RFC 8915, section 4.1.6)
MAX_COOKIE_BYTES = 1024  # a request with one such cookie still fits IPv6's smallest MTU
IDENTIFIER_BYTES = 32
NONCE_BYTES = 16
MAX_REQUEST_BYTES = 1232
"""What fits IPv6's smallest MTU. Fragments are often dropped."""

_PAIR = struct.Struct("!HH")
_SHORTEST_BODY = 12
TAG_BYTES = 16
AUTHENTICATOR_BYTES = 2 * _PAIR.size + NONCE_BYTES + TAG_BYTES
_TAMPERING = "look for a device on the path that alters or forges NTP packets"


class Kind(IntEnum):
    IDENTIFIER = 0x0104
    COOKIE = 0x0204
    PLACEHOLDER = 0x0304
    AUTHENTICATOR = 0x0404


class Field(NamedTuple):
    kind: int
    body: bytes
    offset: int


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def encode_field(kind: int, body: bytes) -> bytes:
    body = _padded(body).ljust(_SHORTEST_BODY, b"\0")
    return _PAIR.pack(kind, _PAIR.size + len(body)) + body


def decode_fields(data: bytes, offset: int = 0) -> Iterator[Field]:
    """Raise RejectedError on reaching a field whose length is impossible."""
    while offset < len(data):
        kind, length = _PAIR.unpack_from(data, offset) if len(data) - offset >= _PAIR.size else (0, 0)
        if length < _PAIR.size or length % 4 or offset + length > len(data):
            raise RejectedError("malformed", f"its replies have broken extension fields; {_TAMPERING}")
        yield Field(kind, data[offset + _PAIR.size : offset + length], offset)
        offset += length


def authenticate(packet: bytes, key: bytes, nonce: bytes, secret: bytes = b"") -> bytes:
    """Append the field that covers the packet so far, and carries `secret` encrypted."""
    # The nonce is the last item of associated data (RFC 5297, section 3).
    sealed = AESSIV(key).encrypt(secret, [packet, nonce])
    body = _PAIR.pack(len(nonce), len(sealed)) + _padded(nonce) + sealed
    return packet + encode_field(Kind.AUTHENTICATOR, body)


def seal_request(
    header: bytes, key: bytes, *, identifier: bytes, nonce: bytes, cookie: bytes, spares: int
) -> bytes:
    """A request for the time, one cookie, and as many of `spares` more as fit."""
    packet = header + encode_field(Kind.IDENTIFIER, identifier) + encode_field(Kind.COOKIE, cookie)
    placeholder = encode_field(Kind.PLACEHOLDER, bytes(len(cookie)))
    room = (MAX_REQUEST_BYTES - len(packet) - AUTHENTICATOR_BYTES) // len(placeholder)
    return authenticate(packet + placeholder * min(spares, room), key, nonce)


def open_reply(data: bytes, key: bytes, identifier: bytes) -> list[bytes]:
    """The new cookies of an authentic reply to the request with this identifier. Else RejectedError."""
    echoes, authenticator = [], None
    for field in decode_fields(data, HEADER_BYTES):
        if field.kind == Kind.AUTHENTICATOR:
            authenticator = field
            break  # nothing protects what follows
        if field.kind == Kind.IDENTIFIER:
            echoes.append(hmac.compare_digest(field.body, identifier))
    if not all(echoes) or (authenticator and not echoes):
        raise RejectedError("replayed", f"its replies belong to other requests; {_TAMPERING}")
    if authenticator:
        secret = decode_fields(_decrypt(data, authenticator, key))
        return [f.body for f in secret if f.kind == Kind.COOKIE and 0 < len(f.body) <= MAX_COOKIE_BYTES]
    header = Header.decode(data)
    if echoes and header.stratum == 0 and header.reference_id == b"NTSN":
        raise RejectedError(
            "nak",
            "the server refuses its cookies (NTS NAK); if a new key exchange does not cure that, "
            f"tell its operator, or {_TAMPERING}",
        )
    raise RejectedError(
        "unauthenticated", f"its replies lack NTS protection; check that it serves NTS, or {_TAMPERING}"
    )


def _decrypt(data: bytes, authenticator: Field, key: bytes) -> bytes:
    body = authenticator.body
    nonce_bytes, sealed_bytes = _PAIR.unpack_from(body) if body else (0, 0)
    start = _PAIR.size + nonce_bytes + -nonce_bytes % 4
    nonce, sealed = body[_PAIR.size : _PAIR.size + nonce_bytes], body[start : start + sealed_bytes]
    if nonce and len(sealed) == sealed_bytes >= TAG_BYTES:
        try:
            return AESSIV(key).decrypt(sealed, [data[: authenticator.offset], nonce])
        except InvalidTag:
            pass
    raise RejectedError("forged", f"its replies fail authentication; {_TAMPERING}")
