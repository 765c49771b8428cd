"""The `hwtimestamp` line of chrony.conf(5)."""

from qsyncd.host.migrate import words
from qsyncd.host.migrate.draft import Draft, Table, nts_keys
from qsyncd.host.migrate.reader import Directive
from qsyncd.host.migrate.servers import Options

_LATENCIES = {"rxcomp": "ingress_latency_seconds", "txcomp": "egress_latency_seconds"}
_TUNING = "maxpoll maxsamples minpoll minsamples precision"
_REASONS = words.reasons(
    {
        "not needed: qsyncd decides how to read the card's clock": _TUNING,
        "not needed: qsyncd sets the narrowest filter that covers NTP and what is already set": "rxfilter",
        "qsyncd uses the card's cross timestamps if it has them": "nocrossts",
    }
)


class HardwareTimestamps:
    """chronyd sets them for each interface, and qsyncd for each source."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._latencies: dict[Directive, Table] = {}

    def take(self, directive: Directive) -> None:
        options = Options.parse(directive.arguments[1:], {*_LATENCIES, *_TUNING.split(), "rxfilter"})
        given = {key: options.left.pop(name) for name, key in _LATENCIES.items() if name in options.left}
        self._latencies[directive] = nts_keys({key: words.number(word) for key, word in given.items()})
        if (chosen := options.left.get("rxfilter", "").lower()) in ("none", "ptp"):
            reason = "qsyncd takes both timestamps from software if the card cannot timestamp received NTP"
            self._draft.skip(directive, reason, f"rxfilter {chosen}")
            options.flag("rxfilter")
        options.report(self._draft, directive, _REASONS)

    def finish(self) -> None:
        draft, sources = self._draft, self._draft.of_kind("ntp", "pool", "nts")
        if not self._latencies:
            return
        shared, *others = self._latencies.values()
        if any(other != shared for other in others):
            shared = {}
            for directive in filter(self._latencies.get, self._latencies):
                reason = f"the cards differ; set {' and '.join(_LATENCIES.values())} in each [[source]]"
                draft.skip(directive, reason, "rxcomp, txcomp")
        for table in sources:
            table |= {"timestamping": "auto"} | shared
        if not sources:
            for directive in self._latencies:
                draft.skip(directive, "not needed: the file has no NTP source to timestamp")
        elif all(directive.arguments[0] != "*" for directive in self._latencies):
            draft.note("source", "Any card that can timestamp does so, not only those that chrony named.")
        if "ntp_server" in draft.tables:
            draft.warn("chronyd gave its clients the card's timestamps; qsyncd's server gives the kernel's")
