"""From a seed to a scenario, with what the checks must know of it."""

import math
from datetime import UTC, datetime, timedelta
from random import Random
from typing import NamedTuple

from benchmarks.campaign.layouts import DEAD, LAYOUTS, one_way_path, signed, size, spare_for, wandering
from qsyncd.sim import Scenario

_FAULT_POLLS = 24
"""Faults begin within so many polls: few enough that they often overlap."""
_LONGEST_LIE_S, _LONGEST_LIE_POLLS = 2000, 60
"""Twice the longest wait for a stable source, unless that would take too many samples."""
_SLOWEST_PACE_S = 256
"""Faults are timed in polls no longer than this, since the first hours seldom see longer ones."""
_WANDERING_EVERY = 8
"""One seed in this many is of servers that wander but never lie, which takes a run of many polls."""
_WANDERING_POLLS = 48
_WANDERING_ERROR_S = 0.008
"""Twice the 3 ms of a server's wander plus the 1 ms of its path's asymmetry."""
_POLLED = ("ntp", "nts")


class Plan(NamedTuple):
    scenario: Scenario
    """It lasts until the faults are over. The recovery check runs on from there."""
    layout: str
    faults: list[str]
    poll_s: float
    lies: dict[str, tuple[float, float]]
    """For each server that is ever wrong, from when until when."""
    patient: bool
    """The operator lets the daemon wait out a jump, though the status offers a command."""
    accuracy_s: float | None = None
    """The most that the clock may be off, in a run where no fault moves it or a server."""


class _Script:
    """Each public method returns the events of one fault, or none if the layout has no place for it."""

    def __init__(self, random, layout):
        self._random, self._layout, self._poll_s = random, layout, min(layout.poll_s, _SLOWEST_PACE_S)
        self._lies = {server["name"]: (0.0, math.inf) for server in layout.liars}

    def _event(self, kind, **keys):
        return {"kind": kind, "at_seconds": self._random.uniform(0, _FAULT_POLLS) * self._poll_s} | keys

    def _lasting(self, kind, **keys):
        return self._event(kind, duration_seconds=size(self._random, 0.5, 20) * self._poll_s, **keys)

    def _some(self, count=1, kinds=None):
        """So many honest servers that no other fault has made lie, or none."""
        servers = [s for s in self._layout.honest if s["name"] not in self._lies]
        names = [server["name"] for server in servers if kinds is None or server["kind"] in kinds]
        return self._random.sample(names, count) if len(names) >= count else []

    def _error_s(self, least_s):
        return signed(self._random, least_s, self._random.choice((100, self._layout.largest_s)))

    def _spell(self, names, change, back, *, for_s, at_s=None):
        """These servers change for a while."""
        at_s = self._event("server")["at_seconds"] if at_s is None else at_s
        return [
            {"kind": "server", "server": name, "at_seconds": moment_s, "change": keys}
            for name in names
            for moment_s, keys in ((at_s, change), (at_s + for_s, back))
        ]

    def _lie(self, names, *, for_s=None, at_s=None):
        if not names:
            return []
        longest_s = min(_LONGEST_LIE_S, _LONGEST_LIE_POLLS * self._poll_s)
        for_s = for_s or size(self._random, longest_s / 30, longest_s)
        wrong, right = {"offset_seconds": self._error_s(1e-3)}, {"offset_seconds": 0}
        events = self._spell(names, wrong, right, for_s=for_s, at_s=at_s)
        self._lies |= dict.fromkeys(names, (events[0]["at_seconds"], events[1]["at_seconds"]))
        return events

    def outage(self):
        return [self._lasting("outage")]

    def dead_server(self):
        return [self._lasting("outage", server=name) for name in self._some()]

    def late_network(self):
        kind = self._random.choice(("link_down", "dns_outage", "outage"))
        return [self._lasting(kind) | {"at_seconds": 0}] if self._some(kinds=_POLLED) else []

    def dns_change(self):
        """A name moves to a new address, and the old one dies."""
        named = [server for server in self._layout.honest if server.get("dns")]
        if not named:
            return []
        old = self._random.choice(named)
        self._layout.idle.append(new := spare_for(self._random, old))
        retire = self._event("server", server=old["name"])
        return [
            retire | {"change": {"dns": "", "fault": self._random.choice(DEAD)}},
            retire | {"server": new["name"], "change": {"dns": old["dns"]}},
        ]

    def route(self):
        network = {"down": one_way_path(self._random)}
        return [self._event("route", server=name, network=network) for name in self._some(kinds=_POLLED)]

    def frequency_step(self):
        return [self._event("frequency_step", ppm=self._random.uniform(-2, 2))]

    def outside_step(self):
        return [self._event("step", seconds=self._error_s(1e-4))]

    def rival(self):
        return [self._event("rival", ppm=signed(self._random, 1, 10_000))]

    def suspend(self):
        return [self._lasting("suspend", rtc_error_seconds=self._random.uniform(-0.3, 0.3))]

    def pause(self):
        return [self._lasting("pause")]

    def restart(self):
        reboot, killed = self._random.random() < 0.5, self._random.random() < 0.5
        error_s = self._error_s(0.01) / 2 if reboot else 0
        return [self._lasting("restart", killed=killed, reboot=reboot, rtc_error_seconds=error_s)]

    def reload(self):
        sources = [source | {"prefer": self._random.random() < 0.3} for source in self._layout.sources]
        return [self._event("reload", config={"source": sources})]

    def kiss(self):
        kiss = {"kiss": self._random.choice(("rate", "deny"))}
        return self._spell(self._some(kinds=_POLLED), kiss, {"kiss": "none"}, for_s=self._poll_s / 2)

    def new_keys(self):
        change = {"key_generation": 1, "sends_nak": self._random.random() < 0.5}
        return [self._event("server", server=name, change=change) for name in self._some(kinds=("nts",))]

    def lost_grants(self):
        """A unicast master denies, cancels, ignores or forgets its grants for a while."""
        names = [server["name"] for server in self._layout.honest if "negotiation" in server][:1]
        change = {"negotiation": self._random.choice(("deny", "cancel", "ignore", "forget"))}
        for_s = size(self._random, 0.5, 20) * self._poll_s
        return self._spell(names, change, {"negotiation": "grant"}, for_s=for_s)

    def glitch(self):
        return self._lie(self._some())

    def paired_glitch(self):
        return self._lie(self._some(2))

    def true_jump(self):
        """Every server is wrong from the start, and is then corrected."""
        names = self._some(len(self._layout.honest))
        return self._lie(names, at_s=0, for_s=self._random.uniform(6, _FAULT_POLLS) * self._poll_s)

    def silent_truechimer(self):
        """One server goes wrong, and then one that contradicted it falls silent."""
        if not (names := self._some(2)):
            return []
        events = self._lie(names[:1], for_s=24 * self._poll_s)
        silence = {"at_seconds": events[0]["at_seconds"] + 6 * self._poll_s, "server": names[1]}
        return [*events, {"kind": "outage", "duration_seconds": 18 * self._poll_s} | silence]

    def load_balancer(self):
        """Two machines with different times share an address."""
        if not (events := self._lie(self._some(), for_s=30 * self._poll_s)):
            return []
        at_s, end_s = (event["at_seconds"] for event in events)
        flips = []
        while (at_s := at_s + self._random.expovariate(1 / self._poll_s)) < end_s:
            flips.append(events[1 - len(flips) % 2] | {"at_seconds": at_s})
        return events + flips


FAULTS = [name for name in vars(_Script) if not name.startswith("_")]


def _host(random, layout):
    """The scenario's tables for the machine and the daemon."""
    saved = random.choice(({}, {}, {"drift_ppm": signed(random, 1, 1e5)}))
    if random.random() < 0.3:
        saved["age_seconds"] = signed(random, 1, 1e9)
    tick = layout.poll_s <= 8 and random.random() < 0.25
    return {
        "oscillator": {
            "offset_seconds": signed(random, 1e-3, random.choice((1, layout.largest_s))),
            "drift_ppm": signed(random, 1, random.choice((200, 200, 200, 20_000))),
            "wander_ppm": size(random, 1e-4, 0.01),
            "temperature_ppm": random.choice((0, 1)),
        },
        "saved": saved,
        "leap_table": random.choice(("current", "current", "expired", "none")),
        "clock": {"leap": random.choice(("kernel", "slew"))},
        "step": {"undo": random.random() < 0.5} | random.choice([{}] * 7 + [{"max_change_seconds": 10}]),
        "servo": {"max_slew_ppm": random.choice((50_000, 50_000, 5000))}
        | ({"actuator": "tick", "period_seconds": 1} if tick else {}),
    }


def _wandering_plan(random, seed):
    layout = wandering(random)
    script, faults = _Script(random, layout), random.sample(("dead_server", "reload", "kiss"), 2)
    scenario = Scenario(
        description=", ".join(faults),
        seed=seed,
        duration_seconds=_WANDERING_POLLS * layout.poll_s,
        sample_seconds=script._poll_s * 0.37,
        server=layout.honest,
        source=layout.sources,
        event=[event for name in faults for event in getattr(script, name)()],
        oscillator={"drift_ppm": signed(random, 1, 200), "wander_ppm": size(random, 3e-4, 4e-3)},
    )
    return Plan(scenario, wandering.__name__, faults, layout.poll_s, {}, True, _WANDERING_ERROR_S)


def plan_for(seed):
    random = Random(f"campaign {seed}")
    if (seed + 1) % _WANDERING_EVERY == 0:
        return _wandering_plan(random, seed)
    (build,) = random.choices(list(LAYOUTS), list(LAYOUTS.values()))
    layout = build(random)
    script, wanted, faults = _Script(random, layout), random.randint(2, 5), {}
    for name in random.sample(FAULTS, len(FAULTS)):
        if len(faults) < wanted and (events := getattr(script, name)()):
            faults[name] = events
    events = [event for events in faults.values() for event in events]
    leap, leap_s = random.choice(["none"] * 6 + ["insert", "delete"]), script._event("leap")["at_seconds"]
    ends_s = [event["at_seconds"] + event.get("duration_seconds", 0) for event in events]
    scenario = Scenario(
        description=", ".join(faults),
        seed=seed,
        start=datetime(2030, 7, 1, tzinfo=UTC) - timedelta(seconds=leap_s),
        duration_seconds=max(*ends_s, 0 if leap == "none" else leap_s) + 1,
        sample_seconds=script._poll_s * 0.37,  # out of step with the polls
        leap=leap,
        server=layout.honest + layout.liars + layout.idle,
        source=layout.sources,
        event=events,
        **_host(random, layout),
    )
    return Plan(scenario, build.__name__, list(faults), layout.poll_s, script._lies, random.random() < 0.5)
