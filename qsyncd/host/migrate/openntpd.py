"""ntpd.conf(5), of OpenNTPD."""

from collections.abc import Callable
from pathlib import Path

from qsyncd.host.migrate import limits, words
from qsyncd.host.migrate.access import EVERYONE, Served
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import Draft
from qsyncd.host.migrate.host_addresses import WILDCARDS
from qsyncd.host.migrate.limits import NEVER
from qsyncd.host.migrate.lines import Translator
from qsyncd.host.migrate.reader import Directive, Reader
from qsyncd.host.migrate.servers import Options, add_server, polling
from qsyncd.host.migrate.serving import Serving

REASONS = words.reasons(
    {
        'qsyncd does not check NTP against HTTPS servers; kind = "nts" authenticates time': "constraint "
        "constraints",
        "the routing table alone decides the address of requests": "query",
    }
)
NAMES = {*REASONS, "server", "servers", "sensor", "listen"}

_POLLS = (5, 10)
"""The nearest to its 30 to 1,500 s."""
_BOOT_STEP_S = 60.0
"""With a constraint or a trusted server, it steps a clock that is further behind at boot."""


def translate(reader: Reader, draft: Draft, path: Path, text: str, started: CommandLine) -> None:
    openntpd = _OpenNtpd(reader, draft, path)
    openntpd.translate(path, text)
    openntpd.serving.finish()
    startup_s = NEVER
    if "s" in started.options:
        startup_s = 0.0
    elif openntpd.trusted or openntpd.seen & {"constraint", "constraints"}:
        startup_s = _BOOT_STEP_S
        draft.warn(
            "at boot openntpd stepped the clock only forward; step.startup_seconds allows both directions"
        )
    origin = "openntpd did with -s" if "s" in started.options else "openntpd did"
    limits.set_steps(draft, origin, startup_s=startup_s, forward_s=NEVER, backward_s=NEVER)
    limits.limit_slew(draft, limits.KERNEL_SLEW_PPM)
    limits.limit_distance(draft, limits.MAX_DISTANCE_S)
    draft.note("selection", "openntpd had no limit on the root distance.")
    draft.set("clock", leap="slew")
    draft.note("clock", "openntpd slewed a leap second out afterwards.")
    limits.use_no_leap_table(draft)


class _OpenNtpd(Translator):
    def __init__(self, reader: Reader, draft: Draft, path: Path) -> None:
        handlers: dict[str, Callable[[Directive], None]] = {
            **dict.fromkeys(("server", "servers"), self._server),
            "sensor": draft.lose_clock,
            "listen": self._listen,
        }
        super().__init__(reader, draft, handlers, REASONS)
        self.trusted = False
        self.serving = Serving(reader, draft, path)
        self.serving.hosts = []
        self.serving.rules = dict.fromkeys(EVERYONE, Served.ALWAYS)

    def _server(self, directive: Directive) -> None:
        options = Options.parse(directive.arguments[1:], {"weight", "rtable"})
        self.trusted |= options.flag("trusted")
        if "key" in options.left:
            raise ValueError("OpenNTPD has no keys; check the file's --format")
        keys = polling(self.draft, directive, *_POLLS)
        add_server(self.draft, directive, directive.arguments[0], options, keys)

    def _listen(self, directive: Directive) -> None:
        """It has no access control: whoever reaches the address is served."""
        if len(directive.arguments) != 2 or directive.arguments[0].lower() != "on":
            raise ValueError("qsyncd takes `listen on` and an address, without a routing table")
        name = directive.arguments[1]
        hosts = [*self.serving.hosts, *(WILDCARDS if name == "*" else self.serving.addresses.of_name(name))]
        everywhere = {host.version for host in hosts if host.is_unspecified}
        self.serving.hosts = [
            h for h in dict.fromkeys(hosts) if h.is_unspecified or h.version not in everywhere
        ]
