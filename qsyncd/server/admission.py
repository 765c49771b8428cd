"""The access list and the rate limit for a whole batch at once, with numpy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsyncd.server import counters
from qsyncd.server.access import IPV4_COUNT, MAPPED, AccessList
from qsyncd.server.clients import (
    DUE,
    HIGH,
    KISS_DUE,
    KISS_SPACING_NS,
    LAST,
    LIMITED,
    LOW,
    REQUESTS,
    ROW_WORDS,
    ROWS_AT,
    TAG,
    ClientTable,
    RateLimit,
)

Indices = NDArray[np.intp]
Words = NDArray[np.uint64]

# numpy takes longer to convert a Python integer than to apply it to a batch.
_ONE, _HALF = np.array(1, np.uint64), np.array(32, np.uint64)
_TRUE = np.array([True])


class Refusals(NamedTuple):
    """Places in a batch of which some requests are over the limit."""

    served: Indices
    kissed: Indices


class Admission:
    def __init__(self, table: ClientTable, access: AccessList, limit: RateLimit) -> None:
        self._table, self._limit = table, limit
        self._rows = np.frombuffer(table.words, np.int64, offset=8 * ROWS_AT).reshape(-1, ROW_WORDS)
        self._whole_rows = self._rows.view(f"V{8 * ROW_WORDS}")[:, 0]
        self._pairs = self._rows.reshape(-1, 2 * ROW_WORDS)
        self._pair_count = np.array(table.pairs, np.uint64)
        self._multipliers = [np.array(multiplier, np.uint64) for multiplier in table.multipliers]
        inside = [edge for edge in access.edges if MAPPED < edge < MAPPED + IPV4_COUNT]
        self._ipv4_edges = np.array([MAPPED] * access.allows(MAPPED) + inside, np.uint64)
        self._ipv6_edges = np.array([edge.to_bytes(16) for edge in access.edges], "S16")
        self._verdicts: NDArray[np.bool_] = np.arange(len(access.edges) + 2) % 2 == 1

    def allowed(self, high: Words | None, low: Words) -> NDArray[np.bool_]:
        """`high` is None for IPv4."""
        if high is None:
            return self._verdicts[self._ipv4_edges.searchsorted(low, "right")]
        packed = np.empty((len(low), 2), ">u8")
        packed[:, 0], packed[:, 1] = high, low
        return self._verdicts[self._ipv6_edges.searchsorted(packed.view("S16")[:, 0], "right")]

    def admit(self, high: Words | None, low: Words, raw_ns: int) -> Refusals | None:
        """Count requests, as `ClientTable.admit` does one at a time. None means that all are to be served."""
        tags = self._hash(high, low)
        if len(set(tags.tolist())) == len(tags):
            if (charged := self._charge(tags, high, low, 1, raw_ns)) is None:
                return None
            return Refusals(charged[0].nonzero()[0], charged[1])
        order = tags.argsort(kind="stable")
        ordered = tags.take(order)
        bounds = np.concatenate((_TRUE, ordered[1:] != ordered[:-1], _TRUE)).nonzero()[0]
        starts, counts = bounds[:-1], bounds[1:] - bounds[:-1]
        first = order.take(starts)
        high = None if high is None else high.take(first)
        if (charged := self._charge(tags.take(first), high, low.take(first), counts, raw_ns)) is None:
            return None
        ends = starts + charged[0]
        served = order[np.arange(len(order)) < ends.repeat(counts)]
        served.sort()
        return Refusals(served, order.take(ends.take(charged[1])))

    def _hash(self, high: Words | None, low: Words) -> Words:
        first, second, third = self._multipliers
        if high is not None:
            high = high * first
            low = high ^ high >> _HALF ^ low
        tags = low * second
        tags ^= tags >> _HALF
        tags *= third
        tags |= _ONE
        return tags

    def _charge(
        self, tags: Words, high: Words | None, low: Words, asked: Indices | int, raw_ns: int
    ) -> tuple[NDArray[np.int64], Indices] | None:
        """For distinct clients: how many requests of each to serve, and which clients to send RATE."""
        places, rows = self._find(tags, high, low)
        interval_ns, latest_ns = self._limit.interval_ns, raw_ns + self._limit.window_ns
        rows[:, LAST] = raw_ns
        rows[:, REQUESTS] += asked
        owed_ns = np.maximum(rows[:, DUE], raw_ns)
        rows[:, DUE] = due_ns = owed_ns + asked * interval_ns
        charged = None
        if np.count_nonzero(due_ns > latest_ns):
            owed_ns = np.minimum(owed_ns, latest_ns)
            granted = np.minimum((latest_ns - owed_ns) // interval_ns, asked)
            rows[:, DUE] = owed_ns + granted * interval_ns
            rows[:, LIMITED] += asked - granted
            kissed = ((granted < asked) & (rows[:, KISS_DUE] <= raw_ns)).nonzero()[0]
            rows[kissed, KISS_DUE] = raw_ns + KISS_SPACING_NS
            charged = granted, kissed
        self._whole_rows.put(places, rows.view(self._whole_rows.dtype))
        return charged

    def _find(self, tags: Words, high: Words | None, low: Words) -> tuple[Indices, NDArray[np.int64]]:
        """Each client's place in the table, and a copy of its row, which is fresh for a newcomer."""
        numbers = ((tags >> _HALF) * self._pair_count >> _HALF).astype(np.intp)
        pairs, signed = self._pairs.take(numbers, 0), tags.view(np.int64)
        in_first, in_second = pairs[:, TAG] == signed, pairs[:, ROW_WORDS + TAG] == signed
        if np.count_nonzero(known := in_first | in_second) == len(tags):
            places = numbers + numbers + in_second
            return places, self._rows.take(places, 0)
        new = ~known
        places = numbers + numbers + (in_second | new & (pairs[:, ROW_WORDS + DUE] < pairs[:, DUE]))
        rows = self._rows.take(places, 0)
        if np.count_nonzero(empty := rows[:, TAG] == 0):
            self._table.words[counters.CLIENTS] += len(set(places[empty].tolist()))
        rows[new] = 0
        rows[:, TAG], rows[:, LOW] = signed, low.view(np.int64)
        if high is not None:
            rows[:, HIGH] = high.view(np.int64)
        return places, rows
