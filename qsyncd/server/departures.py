"""When recent replies really left, for interleaved mode (RFC 9769, section 2)."""

import mmap

from qsyncd.server.clients import WORD_MASK

_WORDS = 3


class Departures:
    """A table of fixed size, by client and receive timestamp. A newer entry may displace any other."""

    def __init__(self, size: int) -> None:
        self._size = size | 1  # odd, so that every bit of a key counts
        self._words = memoryview(mmap.mmap(-1, 8 * _WORDS * self._size)).cast("Q")

    @staticmethod
    def key(address: int, receive: int) -> int:
        return (address >> 64 ^ address << 1 ^ receive) & WORD_MASK | 1

    def has(self, key: int) -> bool:
        return self._words[key % self._size * _WORDS] == key

    def save(self, key: int, transmit: int, root_distance: int) -> None:
        words, at = self._words, key % self._size * _WORDS
        words[at], words[at + 1], words[at + 2] = key, transmit, root_distance

    def refine(self, key: int, transmit: int) -> None:
        if self.has(key):
            self._words[key % self._size * _WORDS + 1] = transmit

    def take(self, key: int) -> tuple[int, int] | None:
        """The transmit timestamp, and the root distance that held for it. Each is given out once."""
        if not self.has(key):
            return None
        at = key % self._size * _WORDS
        self._words[at] = 0
        return self._words[at + 1], self._words[at + 2]
