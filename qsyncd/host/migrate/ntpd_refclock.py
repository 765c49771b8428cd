"""ntpd's drivers 22 (PPS) and 28 (shared memory): `server` and `fudge`, or NTPsec's `refclock`."""

import re

from qsyncd.host.migrate import words
from qsyncd.host.migrate.draft import Draft, Table
from qsyncd.host.migrate.reader import Directive
from qsyncd.host.migrate.servers import Options
from qsyncd.host.migrate.shm import add_segment

Clock = tuple[str, int]
"""A driver and its unit."""

_DRIVERS = {"22": "pps", "28": "shm"}
_ADDRESS = re.compile(r"127\.127\.(22|28)\.(\d{1,3})", re.ASCII)
_FLAGS = ("flag1", "flag2", "flag3", "flag4")
_VALUES = {
    *_FLAGS,
    *("baud", "maxpoll", "minpoll", "mode", "path", "ppspath", "refid", "stratum", "subtype"),
    *("time1", "time2", "unit"),
}
_FIRST_PUBLIC_UNIT, _PRIVATE_MODE = 2, 1
"""ntpd lets any user write the segments from this unit on, unless `mode` has this bit."""
_UNUSED = "not needed: the driver does not use it"
_REASONS = words.reasons(
    {
        "not needed: qsyncd reads it every second": "minpoll maxpoll iburst",
        "not needed: qsyncd does not rank sources by stratum": "stratum",
        "not needed: another source has that name": "refid",
        words.OWN_HISTORY: "flag4",
        _UNUSED: "baud flag1 flag2 flag3 mode path ppspath subtype time2",
    }
)
_OWN_REASONS = {
    "pps": {"flag3": "not needed: qsyncd steers the clock itself, without the kernel's PPS discipline"},
    "shm": dict.fromkeys(
        ("flag1", "time2"), "qsyncd has no limit on one source's offset; step.max_change_seconds limits all"
    ),
}


class Refclocks:
    """Several lines make up one clock, in any order, so the sources are added at the end."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._declared: dict[Clock, Directive] = {}
        self._options: dict[Clock, dict[str, tuple[str, Directive]]] = {}
        """Each with its value and its line."""

    @staticmethod
    def knows(driver: str) -> bool:
        """Whether the first argument of a line names one of these drivers."""
        return driver in _DRIVERS.values() or _clock_at(driver) is not None

    def take(self, directive: Directive) -> None:
        driver, options = directive.arguments[0].lower(), Options.parse(directive.arguments[1:], _VALUES)
        clock = _clock_at(driver) or (driver, words.whole(options.left.pop("unit", "0")))
        if directive.name != "fudge":
            if clock in self._declared:
                raise ValueError("this source is already listed")
            self._declared[clock] = directive
        self._options.setdefault(clock, {}).update({k: (v, directive) for k, v in options.left.items()})

    def finish(self) -> None:
        draft = self._draft
        for clock, lines in self._options.items():
            if clock not in self._declared:
                for directive in dict.fromkeys(directive for _, directive in lines.values()):
                    draft.skip(directive, "not needed: no `server` line has that address")
                continue
            try:
                self._add(clock, lines)
            except ValueError as error:
                draft.skip(self._declared[clock], str(error))
        # ntpd wants a preferred source to number the pulses, and then follows the pulses and not that source.
        if any(table.get("prefer") for table in draft.sources.values()):
            for table in draft.of_kind("pps"):
                table["prefer"] = True

    def _add(self, clock: Clock, lines: dict[str, tuple[str, Directive]]) -> None:
        draft, (driver, unit) = self._draft, clock
        options = Options({k: v for k, (v, _) in lines.items() if not (k in _FLAGS and v == "0")})
        keys: Table = options.common()
        if offset_s := words.number(options.left.pop("time1", "0")):
            keys["offset_seconds"] = offset_s
        if options.left.get("refid") and options.left["refid"] not in draft.sources:
            keys["name"] = options.left.pop("refid")
        if driver == "pps":
            device = options.left.pop("ppspath", "") or options.left.pop("path", "") or f"/dev/pps{unit}"
            edge = {"edge": "clear"} if options.flag("flag2") else {}
            draft.add_source({"kind": "pps", "device": device} | edge | keys)
        else:
            private = words.whole(options.left.pop("mode", "0")) & _PRIVATE_MODE
            add_segment(draft, unit, keys, any_writer=unit >= _FIRST_PUBLIC_UNIT and not private)
        for name, value in options.left.items():
            Options({name: value}).report(draft, lines[name][1], _REASONS | _OWN_REASONS[driver])


def _clock_at(address: str) -> Clock | None:
    found = _ADDRESS.fullmatch(address)
    return (_DRIVERS[found[1]], int(found[2])) if found else None
