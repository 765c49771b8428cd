"""The `refclock` line of chrony.conf(5)."""

import stat

from qsyncd.config.refclock import PULSE_ACCURACY_S, SERIAL_ACCURACY_S, PpsSettings
from qsyncd.host.migrate import words
from qsyncd.host.migrate.draft import Draft, Table
from qsyncd.host.migrate.reader import Directive
from qsyncd.host.migrate.servers import Options, add_socket
from qsyncd.host.migrate.shm import add_segment

_FASTEST_READING = -4
"""The least `poll` of a `phc` source."""
_PPS_ACCURACY_S: float = PpsSettings.model_fields["accuracy_seconds"].default
_VALUES = {
    *("delay", "dpoll", "filter", "lock", "maxdispersion", "maxlockage", "maxsamples", "maxunreach"),
    *("minsamples", "offset", "poll", "precision", "rate", "refid", "stratum", "width"),
}
_REASONS = words.reasons(
    {
        words.OWN_TUNING: "poll dpoll precision",
        "not needed: qsyncd does not rank sources by stratum": "stratum",
        "not needed: qsyncd counts the pulses between the other source's samples": "maxlockage",
        "not needed: it applies only to pulses": "lock",
        "not needed: qsyncd weighs each sample by its noise": "maxdispersion",
        "qsyncd refuses a device that reports both edges as one": "width",
    }
)


class Refclocks:
    """A `lock` may name a clock further down, so they are resolved at the end."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._lines = 0
        self._labels: dict[str, str] = {}
        """By reference ID."""
        self._locks: list[tuple[Directive, Table, str]] = []

    def take(self, directive: Directive) -> None:
        draft = self._draft
        driver, parameter = (*directive.arguments, "")[:2]
        driver, (target, *driver_options) = driver.upper(), parameter.split(":")
        options = Options.parse(directive.arguments[2:], _VALUES)
        for name, _, value in (option.partition("=") for option in driver_options):
            options.left[name.lower()] = value
        usual_refid, self._lines = f"{driver[:3]}{self._lines}", self._lines + 1
        if not _has_equivalent(driver, options):
            draft.lose_clock(directive)
        keys = options.common() | _accuracy(driver, target, options)
        if refid := options.left.pop("refid", ""):
            keys["name"] = refid
        if driver in ("SHM", "SOCK") and options.flag("pps"):
            keys["pulse"] = True
        _DRIVERS[driver](draft, target, options, keys)
        label, table = next(reversed(draft.sources.items()))
        self._labels[refid or usual_refid] = label
        # The sender on a socket can mark any sample as a pulse.
        if (driver in ("PPS", "SOCK") or "pulse" in keys) and "lock" in options.left:
            self._locks.append((directive, table, options.left.pop("lock")))
        options.report(draft, directive, _REASONS)

    def finish(self) -> None:
        for directive, table, refid in self._locks:
            other = self._draft.sources.get(self._labels.get(refid, ""))
            if other is None or other is table:
                reason = (
                    "no other reference clock here has that refid, so the other sources number the pulses"
                )
                self._draft.skip(directive, reason, f"lock {refid}")
                continue
            table["lock"] = self._labels[refid]
            # chronyd pairs a pulse with a sample up to 0.4 s away, whatever `delay` and `precision` say.
            if other["kind"] in ("shm", "sock") and other.get("accuracy_seconds", 1) < SERIAL_ACCURACY_S:
                other["accuracy_seconds"] = SERIAL_ACCURACY_S
                self._draft.note(
                    "source", f"{table['lock']} numbers pulses, so it need only be within 0.5 s."
                )


def _has_equivalent(driver: str, options: Options) -> bool:
    """A `local` clock gives only a rate. Only a `phc` source knows TAI, and only the others know pulses."""
    lacking = {"local", "extpps", "pps"} if driver == "PHC" else {"local", "tai"}
    return driver in _DRIVERS and not lacking & options.left.keys()


def _accuracy(driver: str, target: str, options: Options) -> Table:
    precision_s = words.number(options.left.get("precision", "0"))
    # The default of a `.clk.` socket is wide already. That of a segment is only a guess from its unit.
    telling = precision_s > (0 if driver == "SHM" else PULSE_ACCURACY_S) and ".clk." not in target
    if not telling and "delay" not in options.left:
        return {}
    options.flag("precision")
    # The delay is a round trip, of which chrony counts half.
    accuracy_s = words.number(options.left.pop("delay", "0")) / 2 + precision_s
    if driver == "PPS" and accuracy_s <= _PPS_ACCURACY_S:
        return {}  # no interrupt is as quick as such lines say
    return {"accuracy_seconds": max(accuracy_s, PULSE_ACCURACY_S) if driver == "SHM" else accuracy_s}


def _add_pps(draft: Draft, device: str, options: Options, keys: Table) -> None:
    options.flag("pps")
    if options.flag("clear"):
        keys["edge"] = "clear"
    if (rate := words.whole(options.left.pop("rate", "1"))) > 1:
        keys["rate"] = rate
    draft.add_source({"kind": "pps", "device": device} | keys)


def _add_shm(draft: Draft, unit: str, options: Options, keys: Table) -> None:
    mode = options.left.pop("perm", "0")
    if not mode or set(mode) - set("01234567"):
        raise ValueError(f"perm={mode} is not an octal mode")
    add_segment(draft, words.whole(unit), keys, any_writer=bool(int(mode, 8) & stat.S_IWOTH))


def _add_sock(draft: Draft, path: str, options: Options, keys: Table) -> None:
    add_socket(draft, path, keys)


def _add_phc(draft: Draft, device: str, options: Options, keys: Table) -> None:
    if "dpoll" in options.left:
        keys["poll"] = max(_FASTEST_READING, words.whole(options.left.pop("dpoll")))
    timescale = "tai" if options.flag("tai") else "utc"
    draft.add_source({"kind": "phc", "device": device, "timescale": timescale} | keys)


_DRIVERS = {"PPS": _add_pps, "SHM": _add_shm, "SOCK": _add_sock, "PHC": _add_phc}
