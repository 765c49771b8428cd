"""chrony.conf(5), and the options of chronyd(8)."""

from collections.abc import Callable
from pathlib import Path

from qsyncd.config.model import ClockSettings
from qsyncd.config.ntp import DEFAULT_MAXPOLL, DEFAULT_MINPOLL
from qsyncd.host.migrate import chrony_server, chrony_steps, command_port, limits, words
from qsyncd.host.migrate.chrony_refclock import Refclocks
from qsyncd.host.migrate.chrony_timestamps import HardwareTimestamps
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import Draft, Table, nts_keys, some
from qsyncd.host.migrate.keys import Keys
from qsyncd.host.migrate.lines import Translator
from qsyncd.host.migrate.reader import Directive, Reader
from qsyncd.host.migrate.servers import OWN_AUTHORITY, Options, add_server, polling
from qsyncd.host.migrate.serving import Serving
from qsyncd.host.migrate.words import number, whole

REASONS = words.reasons(
    {
        "not needed: chronyc cannot change qsyncd": "commandkey generatecommandkey",
        words.NO_REMOTE_CHRONYC: "bindcmddevice cmdallow cmddeny cmdratelimit",
        words.OWN_STATE: "driftfile dumpdir dumponexit ntsdumpdir ntscachedir",
        words.OWN_LOGS: "logchange",
        words.OWN_HISTORY: "log logbanner logdir",
        words.OWN_TUNING: "clockprecision combinelimit corrtimeratio fallbackdrift linux_freq_scale linux_hz "
        "maxsamples minsamples reselectdist stratumweight",
        words.OWN_UNIT: "lock_all pidfile sched_priority user",
        "not needed: qsyncd weighs each estimate of the rate by its uncertainty": "maxupdateskew",
        "not needed: qsyncd looks a name up again when its server fails": "refresh",
        "not needed: the kernel copies the time to the RTC while qsyncd is synchronized": "rtcsync "
        "hwclockfile rtcdevice rtconutc",
        "not needed: ca_file replaces the system's authorities": "nosystemcert",
        "qsyncd does not track the RTC's drift; the kernel sets the RTC instead": "rtcautotrim rtcfile",
        "not needed: qsyncd decides how long to wait for the card's timestamps": "hwtstimeout maxtxbuffers",
        "qsyncd sends no mail; alert on its metrics instead": "mailonchange",
        "qsyncd has no such limit; selection.max_distance_seconds keeps out a noisy source": "maxjitter",
        "the routing table alone decides where requests leave from": "bindacqaddress bindacqdevice",
        words.NO_EQUIVALENT: "dscp manual maxdrift minstratum ntsaeads opencommands ptpdomain ptpport "
        "tempcomp",
    }
)

_SLEW_PPM = 83_333.333
_LEAST_POLL = -7
"""chronyd replaces anything less with the default."""
_SERVER_VALUES = {
    *("asymmetry", "certset", "extfield", "filter", "key", "maxdelay", "maxdelaydevratio", "maxdelayquant"),
    *("maxdelayratio", "maxpoll", "maxsamples", "maxsources", "maxunreach", "mindelay", "minpoll"),
    *("minsamples", "minstratum", "ntsport", "offset", "polltarget", "port", "presend", "version"),
}
_LEAP_MODES = {"system": "kernel", "step": "kernel", "slew": "slew", "ignore": "slew"}
_SETTINGS: dict[str, Callable[[Draft, str], None]] = {
    "minsources": lambda draft, word: draft.set("selection", min_sources=whole(word)),
    "maxdistance": lambda draft, word: limits.limit_distance(draft, number(word)),
    "maxslewrate": lambda draft, word: limits.limit_slew(draft, number(word)),
    "maxclockerror": lambda draft, word: draft.set("clock", tolerance_ppm=number(word)),
    "leapseclist": lambda draft, word: draft.set("clock", leap_file=word),
    "leapsectz": lambda draft, _: draft.set("clock", leap_file=ClockSettings().leap_file),
    "leapsecmode": lambda draft, word: draft.set("clock", leap=_choose(word, _LEAP_MODES)),
}
_TRUST = {"ignore": "equal"} | dict.fromkeys(("require", "prefer", "mix"), "authenticated")
_SHARED_KEYS: dict[str, Callable[[str], Table]] = {
    "acquisitionport": lambda word: {"source_port": whole(word)},
    "maxstratum": lambda word: {"max_stratum": whole(word)},
    "nocerttimecheck": lambda word: {"provisional_check": whole(word) > 0},
    "ntsrefresh": lambda word: {"refresh_seconds": number(word)},
}
"""Directives that become a key of every source that can have it."""
_ONLY_NTS = ("provisional_check", "refresh_seconds")
NAMES = {
    *REASONS,
    *_SETTINGS,
    *_SHARED_KEYS,
    *command_port.NAMES,
    *chrony_steps.NAMES,
    *chrony_server.NAMES,
    *("server", "pool", "peer", "refclock", "include", "confdir", "sourcedir"),
    *("authselectmode", "ntstrustedcerts", "keyfile", "hwtimestamp"),
}


def translate(reader: Reader, draft: Draft, path: Path, text: str, started: CommandLine) -> None:
    chrony = _Chrony(reader, draft, path)
    limits.limit_slew(draft, _SLEW_PPM)
    chrony.translate(path, text)
    chrony.finish(started)


def _choose(word: str, choices: dict[str, str]) -> str:
    if word.lower() not in choices:
        raise ValueError(f"chrony has no such mode; write {' or '.join(choices)}")
    return choices[word.lower()]


class _Chrony(Translator):
    standalone = chrony_server.STANDALONE

    def __init__(self, reader: Reader, draft: Draft, path: Path) -> None:
        self._own_server = chrony_server.ChronyServer(Serving(reader, draft, path))
        self._keys = Keys(reader, draft, needs_trust=False)
        self._timestamps = HardwareTimestamps(draft)
        self._command_port = command_port.CommandPort()
        self._steps = chrony_steps.StepPolicy(draft)
        self._refclocks = Refclocks(draft)
        handlers: dict[str, Callable[[Directive], None]] = {
            **dict.fromkeys(command_port.NAMES, self._command_port.take),
            **dict.fromkeys(chrony_steps.NAMES, self._steps.take),
            **dict.fromkeys(("server", "pool", "peer"), self._server),
            **dict.fromkeys(chrony_server.NAMES, self._own_server.take),
            **dict.fromkeys(_SETTINGS, lambda line: _SETTINGS[line.name](draft, line.arguments[0])),
            **dict.fromkeys(_SHARED_KEYS, self._shared_key),
            "refclock": self._refclocks.take,
            "hwtimestamp": self._timestamps.take,
            "keyfile": self._keys.take_file,
            "include": self.include,
            "confdir": self._confdir,
            "sourcedir": self._sourcedir,
            "authselectmode": self._authselectmode,
            "ntstrustedcerts": self._certificates,
        }
        super().__init__(reader, draft, handlers, REASONS)
        self._dhcp = False
        self._mode = "mix"
        self._shared_keys: Table = {}
        self._authorities: dict[int, str] = {}
        self._certificate_sets: dict[str, int] = {}
        self._peers: dict[str, bool] = {}

    def finish(self, started: CommandLine) -> None:
        """Apply the directives whose meaning depends on others, which may come in any order."""
        draft = self.draft
        self._own_server.finish(started, self._peers)
        self._keys.finish()
        self._timestamps.finish()
        if "x" in started.options:
            limits.only_watch(draft, f"-x in {started.origin}")
        if started.operands:
            draft.warn(f"{started.origin} gives chronyd its directives as arguments, so it ignored this file")
        self._command_port.finish(draft)
        self._steps.finish(started)
        self._refclocks.finish()
        limits.use_no_leap_table(draft)
        if "rtcsync" not in self.seen:
            draft.note(
                "clock", "chrony had no `rtcsync`; with qsyncd, the kernel sets the RTC every 11 minutes."
            )
        for table in draft.of_kind("ntp", "pool", "nts"):
            table |= {
                k: v for k, v in self._shared_keys.items() if table["kind"] == "nts" or k not in _ONLY_NTS
            }
        self._assign_authorities()
        if not self._exclude_unauthenticated() and self._dhcp and started.variables.get("PEERNTP") != "no":
            draft.use_dhcp()
        else:
            draft.leased.clear()

    def _assign_authorities(self) -> None:
        for label, certificate_set in self._certificate_sets.items():
            if authority := self._authorities.get(certificate_set):
                self.draft.sources[label]["ca_file"] = authority
                if certificate_set == 0 and "nosystemcert" not in self.seen:
                    self.draft.warn_of(authority, OWN_AUTHORITY)

    def _exclude_unauthenticated(self) -> bool:
        """Return whether `authselectmode` kept chronyd from ever selecting a plain server."""
        sources = self.draft.sources
        authenticated = [*self._certificate_sets, *(label for label in sources if "key" in sources[label])]
        any_selectable = any(not sources[label].get("monitor_only") for label in authenticated)
        if self._mode != "require" and not (self._mode == "prefer" and any_selectable):
            return False
        for label, table in sources.items():
            if table["kind"] in ("ntp", "pool") and label not in authenticated:
                table["monitor_only"] = True
        self.draft.note("selection", f"By `authselectmode {self._mode}`, plain servers are only monitored.")
        return True

    def _server(self, directive: Directive) -> None:
        options = Options.parse(directive.arguments[1:], _SERVER_VALUES)
        certificate_set = whole(options.left.pop("certset", "0"))
        low, high = options.polls()
        low = low if low >= _LEAST_POLL else DEFAULT_MINPOLL
        high = high if high >= _LEAST_POLL else DEFAULT_MAXPOLL
        keys = polling(self.draft, directive, low, max(low, high))
        if high < low:
            self.draft.skip(directive, "not needed: chrony raised it to minpoll", f"maxpoll {high}")
        if "maxdelay" in options.left:
            keys["max_delay_seconds"] = min(number(options.left.pop("maxdelay")), limits.MAX_DISTANCE_S)
        add_server(self.draft, directive, directive.arguments[0], options, keys)
        label, table = next(reversed(self.draft.sources.items()))
        if table["kind"] == "nts":
            self._certificate_sets[label] = certificate_set
        keyed = self._keys.note_source(directive)
        if directive.name == "peer":
            self._peers[directive.arguments[0]] = keyed

    def _shared_key(self, directive: Directive) -> None:
        self._shared_keys |= nts_keys(_SHARED_KEYS[directive.name](directive.arguments[0]))

    def _authselectmode(self, directive: Directive) -> None:
        self.draft.set("selection", trust=_choose(directive.arguments[0], _TRUST))
        self._mode = directive.arguments[0].lower()

    def _confdir(self, directive: Directive) -> None:
        self.follow(self.reader.drop_ins((directive.path.parent / d for d in directive.arguments), ".conf"))

    def _sourcedir(self, directive: Directive) -> None:
        """A folder under /run is fed by DHCP. Amazon Linux links its default servers there when it is not."""
        folders = [directive.path.parent / name for name in directive.arguments]
        named_dhcp = [folder for folder in folders if "dhcp" in folder.name.lower()]
        unnamed = [
            folder for folder in folders if folder not in named_dhcp and self.reader.is_volatile(folder)
        ]
        self._dhcp = self._dhcp or bool(named_dhcp or unnamed)
        sources, leases = len(self.draft.sources), len(self.draft.leased)
        for path in self.reader.drop_ins(folders, ".sources"):
            if path.parent in named_dhcp or self.reader.is_volatile(path):
                self.lease(path)
            else:
                self.follow([path])
        if unnamed:
            fixed, leased = list(self.draft.sources)[sources:], self.draft.leased[leases:]
            self.draft.warn(
                f"{some(map(str, unnamed))} is filled anew at each boot; qsyncd takes DHCP's servers instead"
                + (f"; {some(fixed)} are now fixed sources beside them" if fixed else "")
                + (f"; add {some(leased)} as [[source]] unless DHCP gave them" if leased else "")
            )

    def _certificates(self, directive: Directive) -> None:
        *numbers, path = directive.arguments
        certificate_set = whole(numbers[0]) if numbers else 0
        if certificate_set in self._authorities:
            raise ValueError("ca_file takes one file or folder; put the certificates together")
        self._authorities[certificate_set] = nts_keys({"ca_file": path})["ca_file"]
