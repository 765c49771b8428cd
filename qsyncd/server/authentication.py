"""What follows the header of a request: NTS (RFC 8915, section 5), a MAC, or fields to ignore (RFC 7822)."""

import struct
from collections.abc import Callable, Mapping
from functools import partial

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from qsyncd.server import counters
from qsyncd.server.cookies import COOKIE_BYTES, CookieCipher, nonces
from qsyncd.sources.ntp.packet import HEADER_BYTES
from qsyncd.sources.ntp.symmetric import KEY_ID_BYTES, SHORT_DIGEST_BYTES, SymmetricKey
from qsyncd.sources.nts.fields import (
    AUTHENTICATOR_BYTES,
    IDENTIFIER_BYTES,
    KEY_BYTES,
    MAX_COOKIES,
    NONCE_BYTES,
    TAG_BYTES,
    Kind,
)

_PAIR, _TWO_PAIRS = struct.Struct("!HH"), struct.Struct("!HHHH")
_IDENTIFIER, _COOKIE, _PLACEHOLDER, _AUTHENTICATOR = map(int, Kind)
_COOKIE_FIELD_BYTES = _PAIR.size + COOKIE_BYTES
_COOKIE_HEAD = _PAIR.pack(_COOKIE, _COOKIE_FIELD_BYTES)
_LONGEST_MAC = KEY_ID_BYTES + SHORT_DIGEST_BYTES
_SHORTEST_FIELD = 16

Seal = Callable[[bytes], bytes]
"""Makes a datagram of the reply's header."""


Outcome = tuple[int, Seal | None]
"""The counter BY_NTS, BY_KEY or SERVED, or else that of why the request gets no time; and any seal."""

_PLAIN, _MALFORMED = (counters.SERVED, None), (counters.MALFORMED, None)
_UNAUTHENTICATED = counters.UNAUTHENTICATED, None
_NONCES = nonces(NONCE_BYTES)


def authenticate(request: bytes, keys: Mapping[int, SymmetricKey], cookies: CookieCipher) -> Outcome:
    """For a request that is longer than a header. It walks the fields itself, for speed."""
    size, offset = len(request), HEADER_BYTES
    if size % 4:
        return _MALFORMED
    identifier, cookie, wanted = b"", b"", 1
    mac_at = size - _LONGEST_MAC if request[0] >> 3 & 7 == 4 else 0  # only version 4 has fields
    while offset < mac_at:
        kind, length = _PAIR.unpack_from(request, offset)
        end = offset + length
        if length < _SHORTEST_FIELD or length % 4 or end > size:
            return _MALFORMED
        if kind == _AUTHENTICATOR:  # nothing protects what follows
            return _open_nts(request, offset, end, identifier, cookie, wanted, cookies)
        if (kind == _IDENTIFIER and identifier) or (kind == _COOKIE and cookie):
            return _MALFORMED
        if kind == _IDENTIFIER:
            identifier = request[offset:end]
        elif kind == _COOKIE:
            cookie = request[offset + _PAIR.size : end]
        elif kind == _PLACEHOLDER:
            wanted += 1
        offset = end
    if offset == size:
        return _MALFORMED if cookie else _PLAIN
    key = keys.get(int.from_bytes(request[offset : offset + KEY_ID_BYTES]))
    if key is None or not key.verifies(request[:offset], request[offset:]):
        return _UNAUTHENTICATED
    return counters.BY_KEY, partial(key.sign, digest_bytes=size - offset - KEY_ID_BYTES)


def _open_nts(
    request: bytes,
    offset: int,
    end: int,
    identifier: bytes,
    cookie: bytes,
    wanted: int,
    cookies: CookieCipher,
) -> Outcome:
    _, _, nonce_bytes, sealed_bytes = _TWO_PAIRS.unpack_from(request, offset)
    nonce_at = offset + _TWO_PAIRS.size
    sealed_at = nonce_at + nonce_bytes + -nonce_bytes % 4
    if not (cookie and nonce_bytes) or len(identifier) < _PAIR.size + IDENTIFIER_BYTES:
        return _MALFORMED
    if not TAG_BYTES <= sealed_bytes <= end - sealed_at:
        return _MALFORMED
    try:
        if (keys := cookies.open(cookie)) is None:
            raise InvalidTag
        secret = AESSIV(keys[:KEY_BYTES]).decrypt(
            request[sealed_at : sealed_at + sealed_bytes],
            [request[:offset], request[nonce_at : nonce_at + nonce_bytes]],
        )
    except InvalidTag:
        return counters.NTS_NAKS, lambda header: header + identifier
    if secret:  # placeholders may be encrypted too
        wanted += secret.count(_PAIR.pack(_PLACEHOLDER, _COOKIE_FIELD_BYTES))
    room = (len(request) - HEADER_BYTES - len(identifier) - AUTHENTICATOR_BYTES) // _COOKIE_FIELD_BYTES
    if room < 1:  # a short nonce must be padded (section 5.6)
        return _MALFORMED
    fresh = _COOKIE_HEAD + cookies.make(keys)
    if wanted > 1:
        for _ in range(1, min(wanted, room, MAX_COOKIES)):
            fresh += _COOKIE_HEAD + cookies.make(keys)
    # All that can be is done before the transmit timestamp is taken.
    cipher, nonce, size = AESSIV(keys[KEY_BYTES:]), next(_NONCES), len(fresh)
    head = _TWO_PAIRS.pack(_AUTHENTICATOR, AUTHENTICATOR_BYTES + size, NONCE_BYTES, TAG_BYTES + size) + nonce

    def seal(header: bytes) -> bytes:
        covered = header + identifier
        return covered + head + cipher.encrypt(fresh, [covered, nonce])

    return counters.BY_NTS, seal
