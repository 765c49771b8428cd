"""The conditions of each comparison, in clknetsim's expression language. Times are in seconds."""

from typing import NamedTuple


def total(*terms: object) -> str:
    return f"(+ {' '.join(map(str, terms))})"


def product(*factors: object) -> str:
    return f"(* {' '.join(map(str, factors))})"


def crystal(wander: float = 1e-9, drift: float = 37e-6) -> str:
    """A frequency error that takes a Gaussian step each second."""
    return total(drift, f"(sum {product(wander, '(normal)')})")


def queue(floor: float, mean: float) -> str:
    return total(floor, product(mean, "(exponential)"))


def gaussian(mean: float, sigma: float) -> str:
    return total(mean, product(sigma, "(normal)"))


def above(value: str, threshold: float) -> str:
    """1 or 0."""
    return f"(max 0 (min 1 {product(1e9, total(value, -threshold))}))"


def sometimes(chance: float, amount: object) -> str:
    return product(above("(uniform)", 1 - chance), amount)


def spells(period: float, length: float, amount: object) -> str:
    """`amount` for the last `length` of every `period`."""
    return product(above(f"(% time {period})", period - length), amount)


BUSY = queue(100e-6, 100e-6)
LAN = queue(100e-6, 10e-6)
WAN = queue(10e-3, 1e-3)


class Replay(NamedTuple):
    delays: tuple[str, ...]
    """A recording for each server."""
    stride: int = 1
    crystal: str = ""
    levelled: bool = False
    """The two directions are given one minimum, as no client can see a difference between them. If not, the
    recording's fixed asymmetry is unknown, and the error is taken about its own mean."""


class Card(NamedTuple):
    """The client's network card. The server's is perfect."""

    reading: str = "extended"
    """The best way to read its clock: `precise`, `extended` or `basic`."""
    read_delay: float = 1e-6
    read_jitter: float = 100e-9
    """The mean of the random time that a read takes beyond that."""
    frequency: str = crystal(drift=-21e-6)


class Scenario(NamedTuple):
    group: str
    about: str
    up: str = BUSY
    """The delay of a packet from the client. A negative one is lost."""
    down: str = ""
    """The delay of a packet to the client, if it differs."""
    frequency: str = crystal()
    poll: int | None = 4
    """log2 of the interval, or None to leave it to each daemon."""
    servers: int = 1
    seconds: int = 20_000
    skip: int = 4_000
    """Start-up, which is left out of the error figures."""
    paths: tuple[tuple[str, str], ...] = ()
    """`up` and `down` for each server, if they differ."""
    server_frequencies: tuple[str, ...] = ()
    replay: Replay | None = None
    truth_known: bool = True
    card: Card | None = None

    @property
    def protocol(self) -> str:
        return "ptp" if self.group.endswith("ptp") else "ntp"


def _slow(group: str, about: str, up: str = WAN, servers: int = 1) -> Scenario:
    return Scenario(group, about, up, poll=6, servers=servers, seconds=60_000, skip=10_000)


def _adaptive(about: str, up: str, frequency: str = crystal(), servers: int = 1) -> Scenario:
    return Scenario("adaptive", about, up, "", frequency, None, servers, seconds=120_000, skip=20_000)


def _ptp(about: str, mean: float) -> Scenario:
    return Scenario("ptp", about, queue(20e-6, mean), poll=0, seconds=4_000, skip=1_000)


def _carded(
    group: str, about: str, up: str, card: Card, poll: int = 0, frequency: str = crystal()
) -> Scenario:
    seconds = round(2_000 * 2 ** (poll / 2))
    return Scenario(group, about, up, "", frequency, poll, seconds=seconds, skip=seconds // 4, card=card)


def _tick(drift_ppm: float) -> Scenario:
    frequency = crystal(drift=drift_ppm * 1e-6)
    return Scenario("tick", f"`lan` at {drift_ppm:g} ppm", LAN, "", frequency, seconds=12_000, skip=1_000)


def _internet(about: str, *paths: tuple[str, str], **keys) -> Scenario:
    """The oscillator is in a room with air conditioning, and day and night."""
    room = total(crystal(), product(0.3e-6, "(sine 5400)"), product(1e-6, "(sine 86400)"))
    return Scenario("internet", about, frequency=room, servers=len(paths), paths=paths, **_LONG, **keys)


def _queues(*paths: tuple[float, float, float]) -> list[tuple[str, str]]:
    return [(queue(up, mean), queue(down, mean)) for up, down, mean in paths]


def _replayed(group: str, about: str, replay: Replay, **keys) -> Scenario:
    """Without a recorded crystal, the wander is what a router's showed against GPS over a day."""
    paths = tuple((f'(file "up{n + 1}")', f'(file "down{n + 1}")') for n in range(len(replay.delays)))
    frequency = '(file "crystal")' if replay.crystal else crystal(2.5e-9)
    keys = {"truth_known": replay.levelled} | keys
    return Scenario(group, about, frequency=frequency, servers=len(paths), paths=paths, replay=replay, **keys)


def _several(name: str, count: int = 3) -> tuple[str, ...]:
    return tuple(f"{name}-{number + 1}" for number in range(count))


_LONG = {"poll": 6, "seconds": 40_000, "skip": 8_000}
_SHORT = {"poll": 0, "seconds": 4_000, "skip": 800}
_DAY = {"poll": 10, "seconds": 100_000, "skip": 20_000}
_INDIA = Replay(_several("india", 4), 1, "crystal-india")
_RADCLOCK = Replay(("radclock",), levelled=True)
_ROUTER = "crystal-router"
_ECMP = total(queue(5e-3, 30e-6), *(product(s, "(equal 0.5 (uniform) 0)") for s in (400e-6, 150e-6)))
_SWAYS = ((0.3e-6, 3100), (-0.2e-6, 7300), (1e-6, 1700), (0.01e-6, 5000))
_WIRE = total(gaussian(2e-6, 5e-9), product(8e-9, "(uniform)"), product(8e-9, "(uniform)"))
"""The jitter of the PHYs, and a card at each end that counts in 8 ns."""
_SWITCH = total(_WIRE, queue(1e-6, 100e-9))
_LOADED_SWITCH = total(_WIRE, queue(1e-6, 20e-9), sometimes(0.3, queue(0, 5e-6)))
_CARDS = {
    "wire": ("a cable, and cross timestamps", _WIRE, Card("precise")),
    "wire-read": ("a cable", _WIRE, Card()),
    "switch": ("a switch with queues of 100 ns", _SWITCH, Card()),
    "loaded": ("30% of packets wait 5 µs", _LOADED_SWITCH, Card()),
}
_THERMAL = total(crystal(), product(1e-6, "(sine 3600)"))
_UNSEEN_CARDS = {
    "fast": ("`switch`, 8 a second", _SWITCH, Card(), -3),
    "slow": ("`switch`, every 8 s", _SWITCH, Card(), 3),
    "old-card": (
        "three switches, and slow reads by the basic ioctl",
        total(_WIRE, *[queue(1e-6, 300e-9)] * 3),
        Card("basic", 4e-6, 1e-6),
    ),
    "thermal": (
        "`switch`; both rates swing by 1 ppm or more",
        _SWITCH,
        Card(frequency=total(crystal(drift=-21e-6), product(2e-6, "(sine 1300)"))),
        0,
        _THERMAL,
    ),
    "oven": (
        "`switch`; the card wanders 100 times less, and the system 10 times more",
        _SWITCH,
        Card(frequency=crystal(1e-11, 0.1e-6)),
        0,
        crystal(1e-8),
    ),
}

SCENARIOS = {
    "lan": Scenario("ntp", "queues of 10 µs, poll 16 s", LAN),
    "datacenter": Scenario(
        "ntp", "queues of 10 µs, poll 1 s", queue(20e-6, 10e-6), poll=0, seconds=6_000, skip=1_000
    ),
    "busy-lan": Scenario("ntp", "queues of 100 µs, poll 16 s"),
    "wan": _slow("ntp", "10 ms away, queues of 1 ms, poll 64 s"),
    "pool": _slow("ntp", "four `wan` servers", servers=4),
    "cheap-crystal": Scenario("ntp", "ten times the wander", frequency=crystal(1e-8)),
    "thermal": Scenario("ntp", "the rate swings ±1 ppm each hour", frequency=_THERMAL),
    "gaussian": Scenario("ntp", "Gaussian delay, σ 100 µs", gaussian(1e-3, 100e-6)),
    "colo-a-1024s": _replayed(
        "pools", "five servers, from a data centre", Replay(_several("colo-a", 5)), **_DAY
    ),
    "colo-b-1024s": _replayed(
        "pools", "four, of which one swings by 100 ms", Replay(_several("colo-b", 4)), **_DAY
    ),
    "india-128s": _replayed("pools", "four, from a PC in India", _INDIA, poll=7, seconds=30_000, skip=6_000),
    "india-default": _replayed(
        "pools", "the same, on default polling", _INDIA, poll=None, seconds=50_000, skip=10_000
    ),
    "radclock-1s": _replayed("recorded", "a national server", _RADCLOCK, poll=0, seconds=3_000, skip=600),
    "radclock-64s": _replayed("recorded", "the same, stretched", _RADCLOCK, **_LONG),
    "wifi-1s": _replayed("recorded", "2.4 GHz Wi-Fi", Replay(("wifi",)), **_SHORT),
    "wifi-16s": _replayed("recorded", "the same, stretched", Replay(("wifi",))),
    "cable": _internet(
        "the uplink waits up to 4 ms for a time slot",
        (total(5e-3, product(4e-3, "(uniform)"), product(300e-6, "(exponential)")), queue(5e-3, 200e-6)),
    ),
    "satellite": _replayed(
        "internet",
        "each floor moves by tens of ms every few packets",
        Replay(("satellite",)),
        truth_known=True,
    ),
    "ecmp": _internet("four parallel routes, up to 550 µs apart", (_ECMP, _ECMP)),
    "lopsided-pool": _internet(
        "four servers, 3 to 42 ms away, with 5 to 7% of asymmetry",
        *_queues((3.1e-3, 2.8e-3, 3e-4), (9e-3, 10.4e-3, 2e-4), (22e-3, 19.5e-3, 1e-4), (41e-3, 44e-3, 5e-4)),
    ),
    "near-and-far": _internet(
        "a noisy near server, and two quiet far ones that are 1 ms off",
        *_queues((400e-6, 400e-6, 400e-6), (15e-3, 13e-3, 50e-6), (25e-3, 23e-3, 50e-6)),
    ),
    "swaying-servers": _internet(
        "four servers whose clocks sway by up to 270 µs",
        *_queues(*[(5e-3, 5e-3, 200e-6)] * 4),
        server_frequencies=tuple(product(size, f"(cosine {period})") for size, period in _SWAYS),
    ),
    "lagos-16s": _replayed("more", "Starlink in Lagos", Replay(("starlink-lagos",), 16, _ROUTER)),
    "lagos-64s": _replayed("more", "the same", Replay(("starlink-lagos",), 64, _ROUTER), **_LONG),
    "lagos-slow": _replayed("more", "the same, stretched 64 times", Replay(("starlink-lagos",)), **_LONG),
    "5g-16s": _replayed("more", "a private 5G cell", Replay(("5g",), 1, _ROUTER)),
    "nist-256s": _replayed(
        "more",
        "three NIST servers",
        Replay(_several("nist"), 1, _ROUTER, levelled=True),
        **_LONG | {"poll": 8},
    ),
    "victoria-1s": _replayed("unseen", "Starlink in Victoria", Replay(("starlink-victoria",), 10), **_SHORT),
    "lte-1s": _replayed("more", "LTE", Replay(("lte",), 2), **_SHORT),
    "lte-16s": _replayed("more", "LTE", Replay(("lte",), 32, _ROUTER)),
    "loaded-1s": _replayed("more", "a link under load", Replay(("loaded-uplink",), 5, _ROUTER), **_SHORT),
    "monitors-256s": _replayed(
        "more",
        "three monitors of the NTP Pool",
        Replay(_several("monitors-b"), 1, _ROUTER),
        truth_known=True,
        **_LONG | {"poll": 8},
    ),
    "heavy-tail": Scenario(
        "hard",
        "10% of packets wait 10 ms more, and 1% 200 ms",
        total(BUSY, sometimes(0.1, queue(0, 10e-3)), sometimes(0.01, queue(0, 0.2))),
    ),
    "often-idle": Scenario(
        "hard",
        "40% of packets meet no queue",
        total(gaussian(100e-6, 1e-6), sometimes(0.6, queue(0, 100e-6))),
    ),
    "noisy-timestamps": Scenario(
        "hard", "queues plus Gaussian noise of 30 µs", total(BUSY, gaussian(1e-4, 30e-6))
    ),
    "uniform": Scenario("hard", "delay uniform over 200 µs", total(100e-6, product(200e-6, "(uniform)"))),
    "three-hops": Scenario("hard", "three queues of 50 µs in a row", total(100e-6, *[queue(0, 50e-6)] * 3)),
    "one-sided": Scenario("hard", "queues of 30 µs up, 970 µs down", queue(1e-4, 30e-6), queue(1e-4, 970e-6)),
    "congestion": Scenario(
        "hard", "queues of 5 ms up, 1,500 s in 4,000", total(BUSY, spells(4000, 1500, queue(0, 5e-3))), BUSY
    ),
    "bufferbloat": Scenario(
        "hard",
        "a standing queue of 20 ms down, 1,500 s in 4,000",
        BUSY,
        total(BUSY, spells(4000, 1500, queue(20e-3, 2e-3))),
    ),
    "reroute": Scenario(
        "hard", "both routes change by 2 ms every 3,000 s", total(BUSY, spells(6000, 3000, 2e-3))
    ),
    "reroute-small": Scenario(
        "hard", "both routes change by 200 µs every 3,000 s", total(BUSY, spells(6000, 3000, 200e-6))
    ),
    "reroute-one-way": Scenario(
        "hard", "one route changes by 2 ms every 3,000 s", total(BUSY, spells(6000, 3000, 2e-3)), BUSY
    ),
    "loss": Scenario("hard", "a third of all packets are lost", total(BUSY, sometimes(1 / 3, -1))),
    "rate-steps": Scenario(
        "hard",
        "the rate jumps 2 ppm every 4,000 s",
        frequency=total(crystal(), product(1e-6, "(pulse 4000 4000)")),
    ),
    "huge-wander": Scenario("hard", "100 times the wander, poll 64 s", frequency=crystal(1e-7), poll=6),
    "huge-jitter": _slow("hard", "queues of 100 ms, poll 64 s", queue(100e-6, 0.1)),
    "slow-poll": Scenario("hard", "`wan` at poll 1,024 s", WAN, poll=10, seconds=250_000, skip=50_000),
    "adaptive-lan": _adaptive("`lan`", LAN),
    "adaptive-quiet": _adaptive("queues of 2 µs", queue(20e-6, 2e-6)),
    "adaptive-office": _adaptive("queues of 30 µs", queue(100e-6, 30e-6)),
    "adaptive-busy": _adaptive("`busy-lan`", BUSY),
    "adaptive-wan": _adaptive("`wan`", WAN),
    "adaptive-pool": _adaptive("`pool`", WAN, servers=4),
    "adaptive-cheap": _adaptive("`wan` with ten times the wander", WAN, crystal(1e-8)),
    "adaptive-thermal": _adaptive("`thermal`", BUSY, _THERMAL),
    "adaptive-gaussian": _adaptive("`gaussian`", gaussian(1e-3, 100e-6)),
    "ptp-quiet": _ptp("queues of 1 µs", 1e-6),
    "ptp-loaded": _ptp("queues of 50 µs", 50e-6),
    **{
        f"card-{protocol}-{name}": _carded(f"{group}-{protocol}", *row)
        for group, rows in (("card", _CARDS), ("unseen-card", _UNSEEN_CARDS))
        for protocol in ("ptp", "ntp")
        for name, row in rows.items()
    },
    **{f"tick-{ppm}": _tick(ppm) for ppm in (0, 10, 37, 50, 149)},
}
