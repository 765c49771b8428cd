"""The server's part of a snapshot."""

from collections.abc import Sequence

from qsyncd.clock.protocol import Reading
from qsyncd.engine.core import Engine
from qsyncd.server import counters
from qsyncd.server.reference import served_time
from qsyncd.server.supervisor import Worker
from qsyncd.snapshot import ServerSnapshot
from qsyncd.sources.ntp.client import reference_text
from qsyncd.sources.ntp.packet import UNSYNCHRONIZED_STRATUM, Header

_GROUPS = {
    "requests": {
        "served": counters.SERVED,
        "denied": counters.DENIED,
        "rate_limited": counters.RATE_LIMITED,
        "malformed": counters.MALFORMED,
        "unauthenticated": counters.UNAUTHENTICATED,
    },
    "authenticated": {"nts": counters.BY_NTS, "key": counters.BY_KEY},
    "kisses": {"RATE": counters.RATE_KISSES, "NTSN": counters.NTS_NAKS},
    "key_exchanges": {
        "completed": counters.EXCHANGES_COMPLETED,
        "refused": counters.EXCHANGES_REFUSED,
        "failed": counters.EXCHANGES_FAILED,
    },
}


def server_snapshot(
    engine: Engine,
    now: Reading,
    ntp_workers: Sequence[Worker],
    key_worker: Worker | None,
    *,
    overflows: int,
    certificate_expiry_s: float | None,
    problem: str,
) -> ServerSnapshot:
    workers = [*ntp_workers, *filter(None, [key_worker])]
    each = [worker.totals() for worker in workers]
    totals = [sum(column) for column in zip(*each, strict=True)]
    groups = {name: {key: totals[at] for key, at in places.items()} for name, places in _GROUPS.items()}
    moment, settings = served_time(engine, now).at(now.raw_ns), engine.config.ntp_server
    if settings and not settings.allow:
        problem = "nobody is served; list the clients' networks in ntp_server.allow"
    return ServerSnapshot(
        listen=list(settings.listen if settings else ()),
        stratum=moment.stratum or UNSYNCHRONIZED_STRATUM,
        reference_id=reference_text(Header(stratum=moment.stratum, reference_id=moment.reference_id)),
        local=bool(engine.hierarchy and engine.hierarchy.local),
        root_distance_seconds=moment.root_distance_s,
        requests=groups["requests"],
        authenticated=groups["authenticated"],
        interleaved=totals[counters.INTERLEAVED],
        kisses=groups["kisses"],
        overflows=overflows,
        clients=sum(own[counters.CLIENTS] for own in each[: len(ntp_workers)]),
        workers=sum(worker.running for worker in workers),
        workers_configured=len(workers),
        worker_restarts=sum(worker.restarts for worker in workers),
        key_exchanges=groups["key_exchanges"] if key_worker else None,
        certificate_expiry_seconds=certificate_expiry_s,
        problem=problem,
    )
