"""The directives of ntp.conf(5) that concern the NTP and NTS servers of ntpd and NTPsec."""

from collections.abc import Callable
from pathlib import Path

from qsyncd.config.ntp_server import NTS_KE_PORT
from qsyncd.host.migrate import access, serving, words
from qsyncd.host.migrate.access import Network
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import some
from qsyncd.host.migrate.ntpd_interfaces import Interfaces
from qsyncd.host.migrate.ntpd_restrict import Restrictions
from qsyncd.host.migrate.reader import Directive
from qsyncd.host.migrate.servers import Options
from qsyncd.host.migrate.serving import Serving

LOCAL_CLOCK = "127.127.1."
NTS_OPTIONS = ("enable", "disable", "cert", "key", "cookie")

_LOSSES = words.reasons(
    {
        serving.NO_BROADCAST: "broadcast manycastserver",
        serving.NO_SIGNING: "ntpsigndsocket",
        serving.NO_SMEARING: "leapsmearinterval",
        "not needed: qsyncd remembers up to ntp_server.max_clients": "mru",
    }
)
NAMES = {*_LOSSES, "restrict", "unrestrict", "interface", "nic", "discard", "limit"}

_RATE_REASONS = {
    "minimum": "not needed: qsyncd limits the average rate and the burst",
    "monitor": "not needed: qsyncd remembers up to ntp_server.max_clients",
    "kod": "not needed: qsyncd sends RATE sparingly by itself",
}
_AVERAGE, _BURST = 3, 8
"""The reference ntpd allows a request in 2**3 s, and eight at once."""
_LONGEST_AVERAGE = 16
_RATE_OF_NTPSEC, _WINDOW_OF_NTPSEC_S = 1.0, 20.0
_LOCAL_CLOCK_STRATUM = 5
_UNSYNCHRONIZED = 16
_ROTATE_S = 86_400
"""NTPsec's, which has no setting."""


class NtpdServer:
    def __init__(self, served: Serving, path: Path, started: CommandLine, *, ntpsec: bool) -> None:
        self._serving, self._started, self._ntpsec = served, started, ntpsec
        self._restrictions, self._interfaces = Restrictions(served), Interfaces(served, started)
        self._rate: tuple[float, float] | None = None
        self._clock: Directive | None = None
        self._clock_stratum = _LOCAL_CLOCK_STRATUM
        self._orphan = False
        folder = "/etc/ntpsec" if "ntpsec" in path.parts else "/etc/ntp"
        self._nts = {"cert": f"{folder}/cert-chain.pem", "key": f"{folder}/key.pem"}
        self._nts_lines: list[Directive] = []
        self._nts_enabled = False
        self.handlers: dict[str, Callable[[Directive], None]] = {
            **dict.fromkeys(_LOSSES, self._lose),
            **dict.fromkeys(("restrict", "unrestrict"), self._restrictions.take),
            **dict.fromkeys(("interface", "nic"), self._interfaces.take),
            **dict.fromkeys(("discard", "limit"), self._limit),
        }

    def take_local_clock(self, directive: Directive) -> None:
        """Its `server`, `refclock` or `fudge` line."""
        options = Options.parse(directive.arguments[1:], {"stratum"})
        self._clock_stratum = words.whole(options.left.get("stratum", str(self._clock_stratum)))
        self._clock = self._clock if directive.name == "fudge" else directive
        self._serving.lines.append(directive)

    def take_orphan(self, directive: Directive, stratum: int) -> None:
        if stratum < _UNSYNCHRONIZED:
            self._serving.set_local(stratum, orphan=True)
            self._orphan = True
        self._serving.lines.append(directive._replace(arguments=("orphan", str(stratum))))

    def take_nts(self, directive: Directive, options: Options) -> None:
        """Takes from `options` those of the server."""
        given = {name: options.left.pop(name) for name in list(options.left) if name in NTS_OPTIONS}
        for name, value in given.items():
            line = directive._replace(arguments=(name, value) if value else (name,))
            if name == "cookie":
                self._serving.draft.skip(line, words.OWN_STATE)
                continue
            self._nts_lines.append(line)
            if name in self._nts:
                self._nts[name] = value
            else:
                self._nts_enabled = name == "enable"

    def finish(self, peers: dict[str, bool]) -> None:
        """`peers` says of each whether it had a key."""
        served = self._serving
        ntpsec = self._ntpsec or bool(self._nts_lines)
        limited = self._restrictions.finish(limited_by_default=ntpsec)
        served.take_peers(peers, were_served=self._restrictions.admits_sources)
        self._interfaces.finish()
        served.keep_to_families(self._started)
        # Every file opens loopback for ntpq, which is no reason to run a server.
        if not access.remote_levels(served.rules):
            served.rules = {}
        if all(host.is_loopback for host in served.hosts):
            served.hosts = []
        self._finish_rate(limited, ntpsec=ntpsec)
        if self._clock and not self._orphan:
            try:
                served.set_local(self._clock_stratum + 1, orphan=False)
            except ValueError as error:
                served.lose(self._clock, str(error))
        self._finish_nts()
        served.finish()

    def _lose(self, directive: Directive) -> None:
        if _LOSSES[directive.name] == serving.NO_BROADCAST:  # whatever `restrict` says
            raise ValueError(serving.NO_BROADCAST)
        self._serving.lines.append(directive)
        self._serving.lose(directive, _LOSSES[directive.name])

    def _limit(self, directive: Directive) -> None:
        left = Options.parse(directive.arguments, {"average", "burst", *_RATE_REASONS}).left
        if directive.name == "limit":
            self._ntpsec = True
            rate, burst = self._rate or (_RATE_OF_NTPSEC, _RATE_OF_NTPSEC * _WINDOW_OF_NTPSEC_S)
            window_s = words.number(left.pop("burst", str(burst / rate)))
            if (rate := words.number(left.pop("average", str(rate)))) <= 0:
                raise ValueError("the average must be above 0")
            self._rate = rate, rate * window_s
        elif "average" in left:
            self._rate = 2.0 ** -max(0, min(words.whole(left.pop("average")), _LONGEST_AVERAGE)), _BURST
        self._serving.lines.append(directive)
        for name, value in left.items():
            self._serving.lose(directive, _RATE_REASONS.get(name, words.NO_EQUIVALENT), f"{name} {value}")

    def _finish_rate(self, limited: dict[Network, bool], *, ntpsec: bool) -> None:
        """qsyncd has one limit for all clients."""
        remote = {network: flag for network, flag in limited.items() if not network.is_loopback}
        if not any(remote.values()):
            return
        usual = (
            (_RATE_OF_NTPSEC, _RATE_OF_NTPSEC * _WINDOW_OF_NTPSEC_S) if ntpsec else (2.0**-_AVERAGE, _BURST)
        )
        self._serving.limit_rate(*self._rate or usual)
        if exempt := [str(network) for network, flag in remote.items() if not flag]:
            self._serving.warnings.append(
                f"ntpd did not limit the requests of {some(exempt)}, but qsyncd has one limit for all; raise "
                "ntp_server.rate_limit_per_second if many clients there share an address"
            )

    def _finish_nts(self) -> None:
        served = self._serving
        served.lines += self._nts_lines
        try:
            if not self._nts_enabled:
                raise ValueError(serving.NO_NTS)
            served.set_nts(
                self._nts["cert"], self._nts["key"], _ROTATE_S, listen=served.endpoints(NTS_KE_PORT)
            )
        except ValueError as error:
            for line in self._nts_lines:
                served.lose(line, str(error))
