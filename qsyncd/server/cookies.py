"""NTS cookies, which carry a client's two keys so that the server keeps no state (RFC 8915, section 6)."""

import os
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from qsyncd.sources.nts.fields import KEY_BYTES, TAG_BYTES

_NUMBER_BYTES = 4
_SALT_BYTES = 12
"""SIV needs no nonce to be safe. The salt only keeps an observer from linking a client's cookies."""
COOKIE_BYTES = _NUMBER_BYTES + TAG_BYTES + _SALT_BYTES + 2 * KEY_BYTES


class CookieCipher:
    """`keys` are numbers and hexadecimal secrets. The first makes cookies, and all of them open cookies."""

    def __init__(self, keys: Sequence[tuple[int, str]]) -> None:
        self._ciphers = {
            (number % 256**_NUMBER_BYTES).to_bytes(_NUMBER_BYTES): AESSIV(bytes.fromhex(secret))
            for number, secret in keys
        }
        self._current = next(iter(self._ciphers), b"")

    def make(self, session_keys: bytes) -> bytes:
        return self._current + self._ciphers[self._current].encrypt(
            os.urandom(_SALT_BYTES) + session_keys, None
        )

    def open(self, cookie: bytes) -> bytes | None:
        """The client's key and then the server's, or None for a cookie that is not this server's."""
        cipher = self._ciphers.get(cookie[:_NUMBER_BYTES])
        if cipher is None or len(cookie) != COOKIE_BYTES:
            return None
        try:
            return cipher.decrypt(cookie[_NUMBER_BYTES:], None)[_SALT_BYTES:]
        except InvalidTag:
            return None
