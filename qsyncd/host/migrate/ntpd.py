"""ntp.conf(5), as the reference ntpd and NTPsec read it, and the options of ntpd(8)."""

from collections.abc import Callable
from pathlib import Path

from qsyncd.host.migrate import limits, ntpd_server, ntpd_steps, words
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import Draft, Table, nts_keys, some
from qsyncd.host.migrate.keys import Keys
from qsyncd.host.migrate.lines import Translator
from qsyncd.host.migrate.ntpd_refclock import Refclocks
from qsyncd.host.migrate.reader import Directive, Reader
from qsyncd.host.migrate.servers import MAX_POLL, MOST_OF_A_POOL, Options, add_server, polling
from qsyncd.host.migrate.serving import Serving
from qsyncd.host.migrate.words import number, whole

_LISTENING = ("broadcastclient", "manycastclient", "multicastclient")
_NO_SUCH_TUNING = "not needed: it tunes a kind of source that qsyncd lacks"
REASONS = words.reasons(
    {
        "not needed: qsyncd does not answer ntpq": "requestkey controlkey setvar",
        "not needed: qsyncd does not announce itself": "ttl mdnstries",
        words.NO_AUTOKEY: "keysdir crypto autokey revoke",
        words.OWN_STATE: "driftfile nonvolatile saveconfigdir",
        words.OWN_LOGS: "logfile logconfig trap",
        words.OWN_HISTORY: "statsdir statistics filegen",
        words.OWN_UNIT: "pidfile rlimit",
        _NO_SUCH_TUNING: "phone calibrate broadcastdelay",
        words.NO_SUCH_CLOCK: " ".join(_LISTENING),
        words.NO_EQUIVALENT: "dscp extra unpeer unconfig",
    }
)
NAMES = {
    *REASONS,
    *("server", "pool", "peer", "refclock", "includefile", "leapfile", "tos", "tinker", "nts"),
    *("enable", "disable", "fudge", "keys", "trustedkey"),
    *ntpd_server.NAMES,
}

_PAIR_REASONS = words.reasons(
    {
        "qsyncd serves its own time once it has had no source for selection.holdover_seconds": "orphanwait",
        "not needed: qsyncd does not announce itself": "beacon",
        words.OWN_TUNING: "allan freq huffpuff mindist tick",
        "qsyncd waits from seconds to 15 minutes before a step, by how many sources agree": "stepout",
    }
)
_SERVER_VALUES = {"key", "minpoll", "maxpoll", "mode", "ttl", "version", "bias", "ca", "cert", "aead", "ask"}
_DISTANCE_S, _MINCLOCK, _MAXCLOCK = 1.5, 3, 10
"""The defaults of `tos maxdist`, `minclock` and `maxclock`."""
_LEAST_POLL, _LEAST_POLL_OF_NTPSEC = 3, 0
_DHCP_HOOKS = Path("/etc/dhcp/dhclient-exit-hooks.d")


def translate(reader: Reader, draft: Draft, path: Path, text: str, started: CommandLine) -> None:
    ntpsec = "ntpsec" in str(path) or reader.tree.is_file("/usr/bin/ntpmon")
    ntpd = _Ntpd(reader, draft, path, started, ntpsec=ntpsec)
    limits.limit_distance(draft, _DISTANCE_S)
    ntpd.translate(path, text)
    ntpd.follow(reader.drop_ins([path.parent / "ntp.d"], ".conf"))
    ntpd.finish()
    if path.absolute().is_relative_to("/etc") and started.variables.get("IGNORE_DHCP") != "yes":
        ntpd.follow_dhcp(*(("ntpsec", "/run/ntpsec") if ntpsec else ("ntp", "/run")))


class _Ntpd(Translator):
    def __init__(
        self, reader: Reader, draft: Draft, path: Path, started: CommandLine, *, ntpsec: bool
    ) -> None:
        self._own_server = ntpd_server.NtpdServer(Serving(reader, draft, path), path, started, ntpsec=ntpsec)
        self._keys = Keys(reader, draft, needs_trust=True)
        self._refclocks = Refclocks(draft)
        handlers: dict[str, Callable[[Directive], None]] = {
            **dict.fromkeys(("server", "pool", "peer"), self._server),
            **dict.fromkeys(("refclock", "fudge"), self._refclock),
            **dict.fromkeys(_LISTENING, draft.lose_clock),
            **self._own_server.handlers,
            "keys": self._keys.take_file,
            "trustedkey": self._keys.take_trusted,
            **dict.fromkeys(("tos", "tinker"), self._pairs),
            **dict.fromkeys(("enable", "disable"), self._switch),
            "includefile": self.include,
            "leapfile": lambda directive: draft.set("clock", leap_file=directive.arguments[0]),
            "crypto": lambda directive: draft.skip(directive._replace(arguments=()), words.NO_AUTOKEY),
            "nts": self._nts,
        }
        super().__init__(reader, draft, handlers, REASONS)
        self._steps = ntpd_steps.StepPolicy(started)
        self._least_poll = _LEAST_POLL_OF_NTPSEC if ntpsec else _LEAST_POLL
        self._peers: dict[str, bool] = {}
        self._steers = True
        self._clocks = {"minclock": _MINCLOCK, "maxclock": _MAXCLOCK}
        self._client_keys: Table = {}
        self._nts_keys: Table = {}
        for letter, name in (("k", "keys"), ("t", "trustedkey")):
            for value in started.values(letter):
                self._carry(Directive(started.origin, 0, name, (value,)))

    def finish(self) -> None:
        draft = self.draft
        self._refclocks.finish()
        self._own_server.finish(self._peers)
        self._keys.finish()
        if not self._steers:
            limits.only_watch(draft, "disable ntp")
        self._steps.finish(draft)
        self._size_pools()
        limits.trust_equally(draft)
        limits.use_no_leap_table(draft)
        for table in draft.of_kind("ntp", "pool", "nts"):
            table |= self._client_keys | (self._nts_keys if table["kind"] == "nts" else {}) | table
        if draft.sources:
            draft.warn(
                "ntpd sent its requests from port 123, and qsyncd uses random ports; if a firewall passes "
                "only the former, set source_port = 123 in each [[source]]"
            )
        if self.seen & {"interface", "nic"}:
            draft.warn(
                "ntpd sent its requests only on the interfaces that it listened on; "
                "for qsyncd, the routing table alone decides"
            )

    def follow_dhcp(self, hook: str, folder: str) -> None:
        """Debian's hook starts ntpd on a copy of the file, with DHCP's servers for its sources and `tos`."""
        draft, copy = self.draft, Path(folder, "ntp.conf.dhcp")
        if self.reader.tree.is_file(copy):
            self.lease(copy)
        if draft.leased or self.reader.tree.is_file(_DHCP_HOOKS / hook):
            draft.use_dhcp()
            draft.note("daemon", "ntpd then ignored the sources below and min_sources, but qsyncd does not.")
        if draft.leased:
            draft.set("selection", min_sources=1)
            draft.warn(
                f"ntpd was following only DHCP's servers ({some(draft.leased)}), without `tos minsane`; "
                "qsyncd also polls those of the file, so remove any [[source]] that you do not want"
            )

    def _size_pools(self) -> None:
        """All pools share what is left of `maxclock`, in which each line counts too."""
        pools = self.draft.of_kind("pool")
        others = len(self.draft.sources) - len(pools)
        total = max(self._clocks["maxclock"] - len(self.draft.sources), self._clocks["minclock"] - others)
        for index, table in enumerate(pools):
            share = (total + len(pools) - 1 - index) // len(pools)
            table["servers"] = max(1, min(share, MOST_OF_A_POOL))
            self.draft.note("source", "The pools have as many servers together as `tos maxclock` allowed.")

    def _server(self, directive: Directive) -> None:
        host, *rest = [word for word in directive.arguments if word not in ("-4", "-6")] or [""]
        if host.startswith("127.127."):
            self._refclock(directive._replace(arguments=(host, *rest)))
            return
        options = Options.parse(rest, _SERVER_VALUES)
        options.left |= {word: "" for word in directive.arguments if word in ("-4", "-6")}
        written = options.polls()
        low, high = (max(self._least_poll, min(poll, MAX_POLL)) for poll in written)
        for name, given, used in zip(("minpoll", "maxpoll"), written, (min(low, high), high), strict=True):
            if given != used and name in map(str.lower, rest):
                self.draft.skip(directive, f"not needed: ntpd used {used} instead", f"{name} {given}")
        keys = polling(self.draft, directive, min(low, high), high)
        if {"nts", "ca"} <= options.left.keys():
            keys["ca_file"] = options.left.pop("ca")
        add_server(self.draft, directive, host, options, keys)
        keyed = self._keys.note_source(directive)
        if directive.name == "peer":
            self._peers[host] = keyed or "autokey" in options.left

    def _refclock(self, directive: Directive) -> None:
        """NTPsec's `refclock`, and the `server` and `fudge` lines of a driver."""
        driver = directive.arguments[0].lower()
        if driver == "local" or driver.startswith(ntpd_server.LOCAL_CLOCK):
            self._own_server.take_local_clock(directive)
        elif self._refclocks.knows(driver):
            self._refclocks.take(directive)
        elif directive.name == "fudge":
            raise ValueError(_NO_SUCH_TUNING)
        else:
            self.draft.lose_clock(directive)

    def _pairs(self, directive: Directive) -> None:
        values = iter(directive.arguments)
        for name in values:
            value = next(values, "")
            try:
                if name.lower() == "orphan":
                    self._own_server.take_orphan(directive, whole(value))
                else:
                    self._pair(name.lower(), value)
            except ValueError as error:
                self.draft.skip(directive, str(error), f"{name} {value}")

    def _pair(self, name: str, value: str) -> None:
        if name in ntpd_steps.TINKERS:
            self._steps.take(name, value)
        elif name in self._clocks:
            self._clocks[name] = whole(value)
        elif name == "minsane":
            self.draft.set("selection", min_sources=max(1, whole(value)))
        elif name == "maxdist":
            limits.limit_distance(self.draft, number(value))
        elif name == "dispersion":
            self.draft.set("clock", tolerance_ppm=number(value))
        elif name == "ceiling":  # the first stratum that it refuses
            self._client_keys = nts_keys({"max_stratum": whole(value) - 1})
        else:
            raise ValueError(_PAIR_REASONS.get(name, words.NO_EQUIVALENT))

    def _switch(self, directive: Directive) -> None:
        for flag in map(str.lower, directive.arguments):
            if flag == "ntp":
                self._steers = directive.name == "enable"
            elif flag == "bclient" and directive.name == "enable":
                self.draft.lose_clock(directive)
            else:
                self.draft.skip(directive, "not needed: it switches a part of ntpd that qsyncd lacks", flag)

    def _nts(self, directive: Directive) -> None:
        options = Options.parse(directive.arguments, {"ca", "cert", "key", "cookie", "mintls", "maxtls"})
        if "ca" in options.left:
            self._nts_keys = nts_keys({"ca_file": options.left.pop("ca")})
        self._own_server.take_nts(directive, options)
        reasons = dict.fromkeys(("mintls", "maxtls"), "not needed: qsyncd uses TLS 1.3 only")
        options.report(self.draft, directive, reasons)
