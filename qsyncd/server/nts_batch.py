"""NTS for a batch of the usual requests: an identifier, one cookie and an authenticator, at fixed places.

The replies are those of `authentication`, which takes every other request, and any that fails here.
"""

import struct
from collections.abc import Sequence

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from numpy.typing import NDArray

from qsyncd.server.admission import Indices
from qsyncd.server.cookies import COOKIE_BYTES, CookieCipher, nonces
from qsyncd.server.messages import Messages
from qsyncd.sources.ntp.packet import HEADER_BYTES
from qsyncd.sources.nts.fields import (
    AUTHENTICATOR_BYTES,
    IDENTIFIER_BYTES,
    KEY_BYTES,
    NONCE_BYTES,
    TAG_BYTES,
    Kind,
)

_PAIR = struct.Struct("!HH")
_COOKIE_FIELD_BYTES = _PAIR.size + COOKIE_BYTES
_COOKIE_AT = HEADER_BYTES + _PAIR.size + IDENTIFIER_BYTES
_AUTHENTICATOR_AT = _COOKIE_AT + _COOKIE_FIELD_BYTES
_NONCE_AT = _AUTHENTICATOR_AT + 2 * _PAIR.size
USUAL_BYTES = _AUTHENTICATOR_AT + AUTHENTICATOR_BYTES

_COOKIE_HEAD = _PAIR.pack(Kind.COOKIE, _COOKIE_FIELD_BYTES)
_HEADS = {
    HEADER_BYTES: _PAIR.pack(Kind.IDENTIFIER, _PAIR.size + IDENTIFIER_BYTES),
    _COOKIE_AT: _COOKIE_HEAD,
    _AUTHENTICATOR_AT: _PAIR.pack(Kind.AUTHENTICATOR, AUTHENTICATOR_BYTES),
    _AUTHENTICATOR_AT + _PAIR.size: _PAIR.pack(NONCE_BYTES, TAG_BYTES),
}
_REPLY_HEAD = _PAIR.pack(Kind.AUTHENTICATOR, USUAL_BYTES - _COOKIE_AT) + _PAIR.pack(
    NONCE_BYTES, TAG_BYTES + _COOKIE_FIELD_BYTES
)

Session = tuple[AESSIV, bytes]
"""The cipher of a reply, and the field with its new cookie."""


class NtsBatch:
    def __init__(self, messages: Messages) -> None:
        def part(start: int, end: int) -> NDArray[np.void]:
            return messages.field(start, f"V{end - start}")

        self._lengths, self._first_bytes = messages.lengths, messages.field(0, "u1")
        self._heads = [(messages.field(at, ">u4"), int.from_bytes(head)) for at, head in _HEADS.items()]
        self._request = (
            part(_COOKIE_AT + _PAIR.size, _AUTHENTICATOR_AT),
            part(0, _AUTHENTICATOR_AT),
            part(_NONCE_AT, _NONCE_AT + NONCE_BYTES),
            part(_NONCE_AT + NONCE_BYTES, USUAL_BYTES),
        )
        self._covered, self._authenticators = part(0, _COOKIE_AT), part(_COOKIE_AT, USUAL_BYTES)
        self._nonces = nonces(NONCE_BYTES)

    def usual(self, count: int) -> NDArray[np.bool_]:
        usual: NDArray[np.bool_] = (self._lengths[:count] == USUAL_BYTES) & (
            self._first_bytes[:count] >> 3 & 7 == 4
        )
        for heads, wanted in self._heads:
            usual &= heads[:count] == wanted
        return usual

    def open(self, slots: Indices, cookies: CookieCipher) -> list[Session | None]:
        """None for a request that is not authentic."""
        sealed, covered, their_nonces, tags = (part[slots].tolist() for part in self._request)
        # Step by step, as each step's code then stays in the caches.
        keys = list(map(cookies.open, sealed))
        for number, both in enumerate(keys):
            try:
                if both:
                    AESSIV(both[:KEY_BYTES]).decrypt(tags[number], [covered[number], their_nonces[number]])
            except InvalidTag:
                keys[number] = None
        fresh = [both and _COOKIE_HEAD + cookies.make(both) for both in keys]
        return [
            (AESSIV(both[KEY_BYTES:]), field) if both and field else None
            for both, field in zip(keys, fresh, strict=True)
        ]

    def seal(self, slots: Indices, sessions: Sequence[Session]) -> None:
        """Turn the rest of each request into its reply's, once the header is complete."""
        parts = [
            _REPLY_HEAD + nonce + cipher.encrypt(fresh, [covered, nonce])
            for (cipher, fresh), covered, nonce in zip(
                sessions, self._covered[slots].tolist(), self._nonces, strict=False
            )
        ]
        self._authenticators[slots] = np.frombuffer(b"".join(parts), self._authenticators.dtype)
