"""The places of a worker's totals, in the words at the start of its shared memory."""

(
    SERVED,
    DENIED,
    RATE_LIMITED,
    MALFORMED,
    UNAUTHENTICATED,
    BY_NTS,
    BY_KEY,
    INTERLEAVED,
    RATE_KISSES,
    NTS_NAKS,
    EXCHANGES_COMPLETED,
    EXCHANGES_REFUSED,
    EXCHANGES_FAILED,
    CLIENTS,
    HEARTBEATS,
) = range(15)

WORDS = 16
"""Whole cache lines, so that the clients' rows after them each fill one."""
