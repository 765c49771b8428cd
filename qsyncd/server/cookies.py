"""NTS cookies, which carry a client's two keys so that the server keeps no state (RFC 8915, section 6).

They use AES-GCM, which takes half the time of AES-SIV. Its nonces are random and must not repeat: the chance
that two do is one in a hundred million for a key that makes 40 billion cookies, a week of a core's work.
"""

import os
from collections.abc import Iterator, Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from qsyncd.sources.nts.fields import KEY_BYTES, TAG_BYTES

_NUMBER_BYTES, _NONCE_BYTES = 4, 12
_SEALED_AT = _NUMBER_BYTES + _NONCE_BYTES
COOKIE_BYTES = _SEALED_AT + 2 * KEY_BYTES + TAG_BYTES
_NONCES_AT_ONCE = 256
"""The cost of the system call is then negligible."""


def nonces(size: int) -> Iterator[bytes]:
    while True:
        pool = os.urandom(size * _NONCES_AT_ONCE)
        yield from [pool[at : at + size] for at in range(0, len(pool), size)]


class CookieCipher:
    """`keys` are numbers and hexadecimal secrets. The first makes cookies, and all of them open cookies."""

    def __init__(self, keys: Sequence[tuple[int, str]]) -> None:
        self._ciphers = {
            (number % 256**_NUMBER_BYTES).to_bytes(_NUMBER_BYTES): AESGCM(bytes.fromhex(secret))
            for number, secret in keys
        }
        self._current = next(iter(self._ciphers), b"")
        self._nonces = nonces(_NONCE_BYTES)

    def make(self, session_keys: bytes) -> bytes:
        nonce = next(self._nonces)
        return self._current + nonce + self._ciphers[self._current].encrypt(nonce, session_keys, None)

    def open(self, cookie: bytes) -> bytes | None:
        """The client's key and then the server's, or None for a cookie that is not this server's."""
        cipher = self._ciphers.get(cookie[:_NUMBER_BYTES])
        if cipher is None or len(cookie) != COOKIE_BYTES:
            return None
        try:
            return cipher.decrypt(cookie[_NUMBER_BYTES:_SEALED_AT], cookie[_SEALED_AT:], None)
        except InvalidTag:
            return None
