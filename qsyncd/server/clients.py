"""The table of clients, and their rate limit (the generic cell rate algorithm).

The table has a fixed size. A keyed hash of its address gives each client a pair of rows. A newcomer takes
the row that owes the least, so neither a flood of new addresses nor a collision frees a limited client.
"""

import os
from enum import IntEnum
from typing import NamedTuple

from qsyncd.measurement import SECOND_NS
from qsyncd.server import counters

TAG, HIGH, LOW, DUE, KISS_DUE, LAST, REQUESTS, LIMITED = range(ROW_WORDS := 8)
"""A row: the hash, the two halves of the address, three raw instants and two totals."""
WORD_MASK = (1 << 64) - 1
KISS_SPACING_NS = 8 * SECOND_NS
"""A client gets RATE at most this often. One is enough for any that obeys, and the rest need no more."""

_SECRET_WORDS = 8
ROWS_AT = counters.WORDS + _SECRET_WORDS


class Verdict(IntEnum):
    SERVE = 0
    DROP = 1
    KISS = 2


class RateLimit(NamedTuple):
    interval_ns: int
    """What each answered request costs."""
    window_ns: int
    """The most that a client may owe."""

    @classmethod
    def of(cls, per_second: float, burst: int) -> "RateLimit":
        interval_ns = round(SECOND_NS / per_second) if per_second else 1
        return cls(interval_ns, min(interval_ns * burst, 1 << 61) if per_second else SECOND_NS)


def table_bytes(clients: int) -> int:
    return 8 * (ROWS_AT + ROW_WORDS * (clients + clients % 2))


class ClientTable:
    """Lives in `memory`, of `table_bytes`, and so outlasts a worker."""

    def __init__(self, memory: memoryview) -> None:
        self.words = words = memory.cast("Q")
        """The counters, the hash's secret, and from ROWS_AT the rows."""
        self.pairs = (len(words) - ROWS_AT) // (2 * ROW_WORDS)
        for index in range(counters.WORDS, counters.WORDS + 3):
            words[index] = words[index] or int.from_bytes(os.urandom(8)) | 1
        self.multipliers = tuple(words[counters.WORDS : counters.WORDS + 3])

    def admit(self, address: int, raw_ns: int, limit: RateLimit) -> Verdict:
        """Count a request. `Admission.admit` does the same for a batch."""
        words, (first, second, third) = self.words, self.multipliers
        high, low = address >> 64, address & WORD_MASK
        tag = high * first & WORD_MASK
        tag = (tag ^ tag >> 32 ^ low) * second & WORD_MASK
        tag = (tag ^ tag >> 32) * third & WORD_MASK | 1
        row = ROWS_AT + ((tag >> 32) * self.pairs >> 32) * 2 * ROW_WORDS
        if words[row] != tag:
            other = row + ROW_WORDS
            if words[other] == tag or words[other + DUE] < words[row + DUE]:
                row = other
            if words[row] != tag:
                words[counters.CLIENTS] += not words[row]
                words[row], words[row + HIGH], words[row + LOW] = tag, high, low
                words[row + DUE] = words[row + KISS_DUE] = words[row + REQUESTS] = words[row + LIMITED] = 0
        words[row + LAST] = raw_ns
        words[row + REQUESTS] += 1
        latest_ns = raw_ns + limit.window_ns
        due_ns = min(max(words[row + DUE], raw_ns), latest_ns)  # the limit may have been eased
        if due_ns + limit.interval_ns <= latest_ns:
            words[row + DUE] = due_ns + limit.interval_ns
            return Verdict.SERVE
        words[row + DUE] = due_ns
        words[row + LIMITED] += 1
        if raw_ns < words[row + KISS_DUE]:
            return Verdict.DROP
        words[row + KISS_DUE] = raw_ns + KISS_SPACING_NS
        return Verdict.KISS
