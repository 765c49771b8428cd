"""Who the daemon serves. The daemon only lends the workers' tables, so a long list costs it nothing."""

import mmap
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qsyncd.clients.control import borrow_client_tables
from qsyncd.measurement import SECOND_NS
from qsyncd.server.access import address_text
from qsyncd.server.clients import HIGH, LAST, LIMITED, LOW, REQUESTS, ROW_WORDS, ROWS_AT


@dataclass(frozen=True)
class Client:
    address: str
    requests: int
    rate_limited: int
    last_request_age_seconds: float


def fetch_clients(paths: Sequence[Path], limit: int | None) -> tuple[list[Client], int]:
    """The busiest clients, and how many there are in all."""
    raw_ns, fds = borrow_client_tables(paths)
    tables = []
    for fd in fds:
        memory = mmap.mmap(fd, 0, prot=mmap.PROT_READ)
        os.close(fd)
        table = np.frombuffer(memory, np.uint64, offset=8 * ROWS_AT).reshape(-1, ROW_WORDS)
        tables.append(table[table[:, REQUESTS] > 0])
    rows = np.concatenate(tables)
    busiest = rows[np.lexsort((rows[:, LOW], rows[:, HIGH], ~rows[:, REQUESTS]))[:limit]]
    clients = [
        Client(
            address_text(row[HIGH] << 64 | row[LOW]),
            row[REQUESTS],
            row[LIMITED],
            max(raw_ns - row[LAST], 0) / SECOND_NS,
        )
        for row in busiest.tolist()
    ]
    return clients, len(rows)
