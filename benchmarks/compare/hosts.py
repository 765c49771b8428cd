"""Random hosts on the Internet, which run the default configuration against a pool for a day.

The ranges are guesses, guided by recordings of public servers. No part of qsyncd was tuned on these hosts.
"""

import math
from random import Random

from benchmarks.compare.scenarios import (
    SCENARIOS,
    Scenario,
    crystal,
    product,
    queue,
    sometimes,
    spells,
    total,
)

DAY_S = 86_400
COUNT = 24


def _size(random: Random, low: float, high: float) -> float:
    """Spread evenly over the orders of magnitude."""
    return float(f"{low * (high / low) ** random.random():.3g}")


def _server_clock(random: Random) -> str:
    """Its rate. One server in four follows a receiver, and the others swing as a client of a pool does."""
    peak_s = _size(random, 1e-6, 3e-5) if random.random() < 0.25 else _size(random, 1e-4, 3e-3)
    periods_s = [round(_size(random, 3000, 100_000)) for _ in range(3)]
    return total(
        *(
            product(f"{random.uniform(-1, 1) * peak_s * math.tau / period_s / 2:.3g}", f"(cosine {period_s})")
            for period_s in periods_s
        )
    )


def _detour(random: Random, chance: float) -> object:
    """A longer route, for minutes or hours, once or twice in the day."""
    if random.random() > chance:
        return 0
    period_s = round(random.uniform(0.35, 1) * DAY_S)
    return spells(period_s, round(_size(random, 300, 15_000)), _size(random, 5e-4, 0.015))


def host(number: int) -> Scenario:
    random = Random(f"host {number}")
    access_s = _size(random, 2e-5, 1e-3)
    uplink = total(queue(0, access_s), product(random.choice((0, 0, 3 * access_s)), "(uniform)"))
    evening = spells(DAY_S // 2, 3 * 3600, queue(0, random.choice((0, 10 * access_s))))
    downlink = total(queue(0, access_s), evening, sometimes(random.choice((0, 0.01)), -1))
    paths = []
    for _ in range(4):
        delay_s, core_s, both_ways = (
            _size(random, 3e-3, 0.06),
            _size(random, 1e-5, 4e-4),
            _detour(random, 0.5),
        )
        tilt_s = delay_s * random.gauss(0, 0.03)
        up = total(queue(round(delay_s + tilt_s, 6), core_s), uplink, both_ways, _detour(random, 0.15))
        down = total(queue(round(delay_s - tilt_s, 6), core_s), downlink, both_ways, _detour(random, 0.15))
        paths.append((up, down))
    frequency = total(
        crystal(_size(random, 4e-10, 4e-9), round(random.uniform(-60e-6, 60e-6), 7)),
        product(_size(random, 1e-7, 1.5e-6), f"(sine {DAY_S})"),
        product(_size(random, 2e-8, 2e-7), f"(sine {round(_size(random, 1800, 7200))})"),
    )
    clocks = tuple(_server_clock(random) for _ in paths)
    keys = {"seconds": DAY_S, "skip": DAY_S // 8, "paths": tuple(paths), "server_frequencies": clocks}
    return Scenario("hosts", "", frequency=frequency, poll=None, servers=len(paths), **keys)


HOSTS = {f"host-{number}": host(number) for number in range(1, COUNT + 1)}
EVERY = SCENARIOS | HOSTS
