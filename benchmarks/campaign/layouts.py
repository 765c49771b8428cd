"""The sources that a run is configured with, and the servers and devices behind them."""

from dataclasses import dataclass, field

_POLLING = ((0, 0), (2, 2), (2, 3), (4, 4), (4, 4), (4, 5), (6, 6), (6, 6), (6, 6), (6, 7), (6, 10))
_POOL = "pool.example"
DEAD = ("black_hole", "refused", "unreachable", "no_route")


@dataclass
class Layout:
    poll_s: float
    """The longest interval between two samples of a source."""
    sources: list[dict] = field(default_factory=list)
    honest: list[dict] = field(default_factory=list)
    liars: list[dict] = field(default_factory=list)
    """Always fewer than half of those in use."""
    idle: list[dict] = field(default_factory=list)
    """Addresses that never answer, and spares that no name resolves to yet."""
    largest_s: float = 1e9
    """The most that a fault may move a clock by."""


def size(random, low, high):
    """Spread evenly over the orders of magnitude."""
    return low * (high / low) ** random.random()


def signed(random, low, high):
    return random.choice((-1, 1)) * size(random, low, high)


def one_way_path(random, longest_s=0.05):
    law = random.choice(("exponential", "exponential", "gaussian", "pareto"))
    delay_s = size(random, 20e-6, longest_s)
    jitter_s = delay_s * size(random, 0.01, 0.2 if law == "gaussian" else 2)
    return {"law": law, "delay_seconds": delay_s, "jitter_seconds": jitter_s}


def _network(random):
    network = one_way_path(random) | {"loss": random.choice((0, 0, 0.02, 0.15))}
    network["duplication"] = random.choice((0, 0, 0.05))
    return network | ({"up": one_way_path(random)} if random.random() < 0.3 else {})


def _server(random, kind, address, dns):
    server = {"kind": kind, "name": address, "address": address, "dns": dns, "network": _network(random)}
    server["leap"] = random.choice(("announce", "early"))
    if random.random() < 0.3:
        server |= {"interleaved": True, "transmit_lag_seconds": size(random, 1e-6, 1e-4)}
    if random.random() < 0.2:
        server["precision"] = random.choice((-20, -10, -6))
        server["root_dispersion_seconds"] = size(random, 1e-4, 0.1)
    return server


def _lie(random):
    lies = (
        {"offset_seconds": signed(random, 1e-3, 1e6)},
        {"offset_seconds": 5.0},  # liars that agree with each other
        {"drift_ppm": signed(random, 1, 1000)},
        {"leap": random.choice(("false", "ignore", "smear"))},
        {"stratum": 16},
    )
    return random.choice(lies)


def _polled(random, kind, count, *, liars, polls=_POLLING):
    """Each source is an address, a name, or a dual-stack name of which one family may be dead."""
    minpoll, maxpoll = random.choice(polls)
    keys = {"kind": kind, "minpoll": minpoll, "maxpoll": maxpoll, "burst": random.random() < 0.9}
    layout = Layout(2.0**maxpoll)
    for number in range(1, count + 1):
        naming = random.choice(("address", "name", "dual stack"))
        name = "" if naming == "address" else f"ntp{number}.example"
        live, dead = f"192.0.2.{number}", f"2001:db8::{number}"
        if naming == "dual stack":
            live, dead = random.sample((live, dead), 2)
            layout.idle.append(_server(random, kind, dead, name) | {"fault": random.choice(DEAD)})
        server = _server(random, kind, live, name)
        if number <= liars:
            layout.liars.append(server | _lie(random))
        else:
            layout.honest.append(server)
        layout.sources.append(keys | {"address": name or live})
    return layout


def ntp(random):
    count = random.choice((1, 1, 1, 1, 2, 2, 2, 3, 3, 5))
    return _polled(random, "ntp", count, liars=random.randint(0, (count - 1) // 2))


def nts(random):
    count = random.choice((1, 1, 1, 2, 3))
    layout = _polled(random, "nts", count, liars=random.randint(0, (count - 1) // 2))
    if random.random() < 0.5:
        layout.sources = [source | {"provisional_check": True} for source in layout.sources]
    else:
        # Without that check, NTS rightly never sets a clock that is outside the certificate's dates.
        layout.largest_s = 2e5
    return layout


def pool(random):
    layout = _polled(random, "ntp", 5, liars=random.randint(0, 1))
    for server in layout.honest + layout.liars + layout.idle:
        server["dns"] = _POOL
    layout.sources = [layout.sources[0] | {"kind": "pool", "address": _POOL, "servers": 3}]
    return layout


def ptp(random):
    """A second master takes over while the first is out."""
    interval = random.choice((1, 2, 3))
    intervals = {"sync_interval": interval, "announce_interval": interval, "delay_interval": interval}
    masters = [
        {"kind": "ptp", "name": f"master{n}", "address": f"192.0.2.{200 + n}", "priority1": n}
        | {"two_step": random.random() < 0.7, "residence_seconds": random.choice((0, 1e-4))}
        | {"network": one_way_path(random, 1e-3) | {"loss": random.choice((0, 0.02))}}
        | intervals
        for n in range(random.choice((1, 1, 2)))
    ]
    return Layout(2.0**interval, [{"kind": "ptp", "interface": "eth0"}], masters)


def _on_layer_2(layout):
    for number, master in enumerate(layout.honest):
        master["address"] = f"02:00:00:00:00:{number:02x}"
    layout.sources[0]["transport"] = "l2"


def peer_delay(random):
    """A lone master may be behind a bridge whose clock runs free. Two both answer, as behind a switch."""
    layout = ptp(random)
    keys = {"delay_mechanism": "p2p", "delay_interval": layout.honest[0]["delay_interval"]}
    if random.random() < 0.7:
        _on_layer_2(layout)
        keys["major_sdo_id"] = random.choice((0, 1))
    for master in layout.honest:
        master |= keys | {"turnaround_seconds": size(random, 1e-5, 1e-2)}
        if len(layout.honest) == 1 and random.random() < 0.6:
            master["neighbour_drift_ppm"] = signed(random, 1, 100)
    layout.sources[0] |= keys
    return layout


def unicast(random):
    """Grants are short, so that they expire in an outage and are often renewed."""
    layout = ptp(random)
    (source,), first = layout.sources, layout.honest[0]
    if random.random() < 0.3:
        _on_layer_2(layout)
    for master in layout.honest:
        master |= {"negotiation": "grant", "longest_grant_seconds": random.choice((20, 60, 1000))}
        master["network"]["duplication"] = random.choice((0, 0.05))
    source |= {key: first[key] for key in ("sync_interval", "announce_interval", "delay_interval")}
    source |= {"unicast_masters": [master["address"] for master in layout.honest]}
    source["master_selection"] = random.choice(("ieee1588", "g.8275"))
    return layout


def phc(random):
    poll = random.choice((1, 2, 3, 4))
    clock = {"kind": "phc", "name": "phc", "busy_share": random.choice((0, 0.1))}
    clock["noise_seconds"] = size(random, 1e-9, 1e-7)
    source = {"kind": "phc", "device": "/dev/ptp0", "poll": poll}
    if random.random() < 0.5:
        source["ptp4l_socket"] = "/run/ptp4l"
    else:
        clock |= {"ptp4l_socket": "", "timescale": "utc"}
        source["timescale"] = "utc"
    return Layout(2.0**poll, [source], [clock])


def gps(random):
    path, interval_s = "/run/qsyncd/chrony.pps0.sock", random.choice((1, 2, 4, 8))
    receiver = {"kind": "sock", "name": "gps", "path": path, "interval_seconds": interval_s}
    receiver["noise_seconds"] = size(random, 1e-7, 1e-5)
    return Layout(interval_s, [{"kind": "sock", "path": path}], [receiver])


def shm(random):
    interval_s = random.choice((1, 2, 4, 8))
    writer = {"kind": "shm", "name": "shm", "unit": 1, "interval_seconds": interval_s}
    writer |= {"noise_seconds": size(random, 1e-7, 1e-5), "mode": random.randint(0, 1)}
    writer["torn_share"] = random.choice((0, 0.05))
    return Layout(interval_s, [{"kind": "shm", "unit": 1}], [writer])


def pps(random):
    """Pulses, numbered by NTP servers, or by late serial time that may have no vote of its own."""
    source = {"kind": "pps", "device": "/dev/pps0"}
    device = {"kind": "pps", "name": "pulse", "noise_seconds": size(random, 2e-8, 2e-6)}
    device |= {"latency_seconds": random.choice((0, 1e-6)), "spurious_share": random.choice((0, 0.05))}
    if random.random() < 0.5:
        layout = _polled(random, "ntp", random.choice((1, 1, 2, 3)), liars=0, polls=((2, 2), (3, 3)))
    else:
        # The daemon's own offset_seconds is wrong by as much as real ones are.
        serial = {"kind": "shm", "name": "nmea", "unit": 0}
        locked = random.random() < 0.5
        keys = {"monitor_only": locked, "offset_seconds": random.uniform(0, 0.4)}
        layout = Layout(2, [serial | keys], [serial | {"noise_seconds": size(random, 1e-4, 0.01)}])
        layout.honest[0]["delay_seconds"] = random.uniform(0.05, 0.4)
        source |= {"lock": "nmea"} if locked else {}
    layout.sources.append(source)
    layout.honest.append(device)
    return layout


def mixed(random):
    """A device, with NTP servers to check it."""
    device = random.choice((ptp, peer_delay, unicast, phc, gps))(random)
    layout = _polled(random, "ntp", random.choice((1, 2)), liars=0, polls=((2, 2), (3, 3), (4, 4)))
    layout.poll_s = max(layout.poll_s, device.poll_s)
    layout.sources += device.sources
    layout.honest += device.honest
    return layout


WANDER_PEAK = 2.31
"""The most that a simulated wander reaches, in its RMS."""


def wandering(random):
    """A public pool: quiet paths with a little asymmetry, to servers whose clocks swing by up to 3 ms."""
    minpoll, maxpoll = random.choice(((6, 10), (6, 10), (8, 8), (10, 10)))
    layout = Layout(2.0**maxpoll)
    for number in range(1, random.randint(2, 5) + 1):
        address, delay_s, peak_s = f"192.0.2.{number}", size(random, 2e-3, 0.05), size(random, 1e-4, 3e-3)
        path = {"delay_seconds": delay_s, "jitter_seconds": size(random, 1e-5, 5e-4)}
        layout.honest.append(
            {"kind": "ntp", "name": address, "address": address, "root_dispersion_seconds": peak_s}
            | {"wander_seconds": peak_s / WANDER_PEAK, "wander_period_seconds": size(random, 8000, 90_000)}
            | {"network": path | {"up": {"delay_seconds": delay_s * random.uniform(0.96, 1.04)}}}
        )
        layout.sources.append({"kind": "ntp", "address": address, "minpoll": minpoll, "maxpoll": maxpoll})
    return layout


def spare_for(random, server):
    """The server that its name will move to."""
    return _server(random, server["kind"], random.choice(("198.51.100.1", "2001:db8:1::1")), "")


LAYOUTS = {
    ntp: 9,
    nts: 3,
    pool: 2,
    ptp: 2,
    peer_delay: 2,
    unicast: 2,
    phc: 1,
    gps: 1,
    shm: 1,
    pps: 2,
    mixed: 2,
}
"""With their shares of the runs. Few sources are the hard case, and the cheap one."""
