"""Scenarios for the project's simulator that have the faults of real networks.

The delays are generated to look like recordings, which the project does not ship. Each function draws one
exchange after another, as the delays there and back in seconds.
"""

import math
from collections.abc import Callable, Iterator
from itertools import count, islice
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from qsyncd.sim import Scenario

Delays = Callable[[Random], Iterator[tuple[float, float]]]


def queues(up_s: float, down_s: float, mean_s: float) -> Delays:
    return lambda r: ((up_s + r.expovariate(1 / mean_s), down_s + r.expovariate(1 / mean_s)) for _ in count())


def soft_floors(random: Random) -> Iterator[tuple[float, float]]:
    """A long path with one quiet direction. Each delay is a sum of several, so few come near the least."""
    while True:
        yield 13e-3 + random.gammavariate(3, 90e-6), 13e-3 + 6.5e-3 * random.betavariate(2, 2)


def wireless(random: Random) -> Iterator[tuple[float, float]]:
    """A narrow peak that sways, a few early packets, and retries."""
    sway_s = 0.0
    while True:
        sway_s += random.gauss(0, 2e-6) - sway_s / 30
        up_s = random.gauss(1e-3 + sway_s, 8e-6) - (random.random() < 0.02) * random.uniform(0, 240e-6)
        down_s = random.uniform(980e-6, 1130e-6)
        yield tuple(s + (random.random() < 0.1) * random.expovariate(1 / 1.5e-3) for s in (up_s, down_s))


def cable(random: Random) -> Iterator[tuple[float, float]]:
    """The uplink waits for a time slot."""
    while True:
        yield (
            random.uniform(5e-3, 9e-3) + random.expovariate(1 / 300e-6),
            5e-3 + random.expovariate(1 / 200e-6),
        )


def satellite(random: Random) -> Iterator[tuple[float, float]]:
    """Every few packets a handover moves both floors by tens of milliseconds, partly together."""
    while True:
        both_s = 20e-3 + random.expovariate(1 / 20e-3)
        up_s, down_s = (both_s + random.expovariate(1 / 10e-3) for _ in range(2))
        yield from islice(queues(up_s, down_s, 2.5e-3)(random), random.randint(1, 12))


def cellular(random: Random) -> Iterator[tuple[float, float]]:
    """The uplink waits for a grant, but for a rare packet that finds one. At times a queue stands."""
    while True:
        burst_s = random.uniform(10e-3, 60e-3), random.choice((0, 8e-3))
        for (up_s, down_s), exchanges in (
            ((0, 0), random.randint(100, 400)),
            (burst_s, random.randint(5, 90)),
        ):
            for _ in range(exchanges):
                grant_s = random.uniform(0, 8e-3) if random.random() < 0.01 else random.uniform(8e-3, 28e-3)
                resent_s = 8e-3 * (random.random() < 0.03)
                yield (
                    5e-3 + up_s + grant_s + random.expovariate(1 / 2e-3),
                    5e-3 + down_s + resent_s + random.uniform(0, 1e-3) + random.expovariate(1 / 100e-6),
                )


def parallel_routes(random: Random) -> Iterator[tuple[float, float]]:
    while True:
        yield tuple(
            5e-3 + random.choice((0, 150e-6, 400e-6, 550e-6)) + random.expovariate(1 / 30e-6) for _ in "ud"
        )


def shifted(delays: Delays, up: Callable[[int], float], down: Callable[[int], float]) -> Delays:
    """The same delays, plus a function of the exchange's number in each direction."""
    return lambda random: ((u + up(n), d + down(n)) for n, (u, d) in enumerate(delays(random)))


def sine(amplitude_s: float, exchanges: float) -> Callable[[int], float]:
    return lambda number: amplitude_s * math.sin(math.tau * number / exchanges)


def swaying(amplitude_s: float, exchanges: float) -> Delays:
    """To a client, a server whose clock sways is a path whose directions sway oppositely."""
    return shifted(queues(5e-3, 5e-3, 200e-6), sine(amplitude_s, exchanges), sine(-amplitude_s, exchanges))


class Network(NamedTuple):
    servers: tuple[Delays, ...]
    poll: int = 4
    oscillator: dict[str, float] = {}  # noqa: RUF012
    events: tuple[dict[str, Any], ...] = ()
    polls: int = 800


def _route(at_s: float, **network: Any) -> dict[str, Any]:
    return {
        "kind": "route",
        "at_seconds": at_s,
        "every_seconds": 6000,
        "network": network,
    }


_BUSY = queues(100e-6, 100e-6, 100e-6)
_ROOM = {"temperature_ppm": 0.3, "temperature_period_seconds": 5400}
_CRYSTAL = {"wander_ppm": 0.0025}
_FAR = (queues(15e-3, 13e-3, 50e-6), queues(25e-3, 23e-3, 50e-6))
_QUIET = queues(10e-3, 10e-3, 30e-6)
_DISTANT = queues(0.12, 0.12, 100e-6)
_WANDERING = tuple(
    shifted(_QUIET, sine(size_s, polls), sine(-size_s, polls))
    for size_s, polls in ((10e-6, 50), (-700e-6, 28), (3e-3, 40), (1.5e-3, 11))
)
_DETOURING = tuple(
    shifted(delays, *[lambda number, start=start: 6e-3 * (start <= number % 60 < start + 12)] * 2)
    for delays, start in zip(_WANDERING, (30, 45, 10, 20), strict=True)
)

NETWORKS = {
    "busy-lan": Network((_BUSY,)),
    "thermal": Network((_BUSY,), oscillator={"temperature_ppm": 1}),
    "rate-steps": Network(
        (_BUSY,), events=({"kind": "frequency_step", "at_seconds": 4000, "every_seconds": 4000, "ppm": 2},)
    ),
    "detours": Network(
        (_BUSY,), events=(_route(3000, up={"delay_seconds": 2e-3}), _route(6000, up={"delay_seconds": 0}))
    ),
    "reroutes": Network((_BUSY,), events=(_route(3000, delay_seconds=2e-3), _route(6000, delay_seconds=0))),
    "moving-floor": Network((shifted(queues(500e-6, 500e-6, 100e-6), *[sine(300e-6, 400)] * 2),)),
    "soft-floors": Network((soft_floors,), 6, _CRYSTAL),
    "wireless": Network((wireless,), 0, _CRYSTAL),
    "cellular": Network((cellular,), 0, _CRYSTAL),
    "cable": Network((cable,), 6, _ROOM),
    "satellite": Network((satellite,), 4, _CRYSTAL),
    "satellite-1s": Network((satellite,), 0, _CRYSTAL, polls=4000),
    "parallel-routes": Network((parallel_routes,), 6, _ROOM),
    "near-and-far": Network((queues(400e-6, 400e-6, 400e-6), *_FAR), 6, _ROOM),
    "wandering-pool": Network(_WANDERING, 10, _CRYSTAL, polls=120),
    "pool-detours": Network(_DETOURING, 10, _CRYSTAL, polls=120),
    "near-wanderer": Network(
        (
            shifted(queues(2e-3, 2e-3, 30e-6), sine(1.5e-3, 20), sine(-1.5e-3, 20)),
            *[queues(30e-3, 30e-3, 100e-6)] * 3,
        ),
        8,
        _CRYSTAL,
        polls=200,
    ),
    "pool-swinger": Network(
        (shifted(_DISTANT, sine(0.1, 40), sine(-0.1, 40)), *[_DISTANT] * 3), 10, _CRYSTAL, polls=120
    ),
    "pool-rate-steps": Network(
        (queues(2e-3, 2e-3, 50e-6),) * 3,
        8,
        events=({"kind": "frequency_step", "at_seconds": 15_000, "every_seconds": 20_000, "ppm": 10},),
        polls=200,
    ),
    "swaying-servers": Network(
        (swaying(150e-6, 48), swaying(-230e-6, 114), swaying(270e-6, 27), swaying(8e-6, 78)), 6, _ROOM
    ),
}


def scenario(name: str, seed: int, folder: Path, polls: int | None = None) -> Scenario:
    """The first quarter is left out of the score. The delays are written to files in `folder`."""
    network, servers = NETWORKS[name], []
    polls = polls or network.polls
    for number, delays in enumerate(network.servers, 1):
        path = folder / f"{name}-{seed}-{number}.csv"
        # Far more than are used, so that a run seldom meets the end of its file and plays it backward.
        rows = islice(delays(Random(f"{seed}/{number}")), 4 * polls)
        path.write_text("".join(f"{up_s:.9f},{down_s:.9f}\n" for up_s, down_s in rows))
        servers.append({"address": f"192.0.2.{number}", "network": {"delays_file": str(path)}})
    interval_s = 2**network.poll
    return Scenario(
        seed=seed,
        poll=network.poll,
        duration_seconds=polls * interval_s,
        settle_seconds=polls * interval_s / 4,
        sample_seconds=interval_s * 0.7,
        oscillator={"drift_ppm": 37} | network.oscillator,
        server=servers,
        event=list(network.events),
    )
