"""The tables `[[server]]`, `[[nts-ke-server]]` and `[keyset]` of ntp.toml(5)."""

from functools import reduce
from pathlib import Path

from qsyncd.address import Address, parse_address
from qsyncd.config.ntp import NTP_PORT
from qsyncd.config.ntp_server import NTS_KE_PORT
from qsyncd.host.migrate import access, words
from qsyncd.host.migrate.access import Rules, Served
from qsyncd.host.migrate.draft import Table
from qsyncd.host.migrate.reader import Directive
from qsyncd.host.migrate.serving import Serving

_REASONS = words.reasons(
    {
        "not needed: qsyncd sizes its key exchange itself": "key-exchange-timeout-ms concurrent-connections",
        "qsyncd answers NTP versions 3 and 4": "accept-ntp-versions",
    }
)
_UNSYNCHRONIZED = 16


def carry_servers(served: Serving, path: Path, ntp: object, nts: object, stratum: int, rotate_s: int) -> None:
    """`ntp` and `nts` are the two arrays of tables. Their values are not shown, as some are tokens."""
    servers, exchanges = _tables(ntp), _tables(nts)
    heading = Directive(path, 0, "[[server]]", ())
    listen, policies, intervals_ms = [], [], []
    for table in servers:
        try:
            addresses, rules, interval_ms = _listen(table, NTP_PORT), _rules(table), _interval_ms(table)
        except ValueError as error:
            served.draft.skip(heading, str(error))
            continue
        listen += addresses
        policies.append(rules)
        intervals_ms.append(interval_ms)
        _report(served, heading, table)
    if policies:
        served.rules = reduce(access.strictest, policies)
    if any(rules != policies[0] for rules in policies) or len(set(intervals_ms)) > 1:
        served.draft.warn(
            "the [[server]] tables had different limits, but qsyncd has one set for all of its addresses; "
            "it serves only those whom all of them served, at the lowest rate"
        )
    if any(intervals_ms):
        served.limit_rate(1000 / max(intervals_ms), 1)
    if stratum < _UNSYNCHRONIZED:
        line = Directive(path, 0, "synchronization.local-stratum", ("=", str(stratum)))
        served.lines.append(line)
        try:
            served.set_local(stratum, orphan=False)
        except ValueError as error:
            served.lose(line, str(error))
    if exchanges:
        _carry_exchanges(served, Directive(path, 0, "[[nts-ke-server]]", ()), exchanges, rotate_s)
        if not policies:
            served.draft.warn("ntpd-rs served only NTS key exchanges, which qsyncd cannot do without NTP")
    served.finish(dict.fromkeys(listen))


def _tables(value: object) -> list[Table]:
    return [
        dict(each) if isinstance(each, dict) else {}
        for each in (value if isinstance(value, list) else [value])
    ]


def _listen(table: Table, usual_port: int) -> list[str]:
    """ntpd-rs leaves IPV6_V6ONLY off, so [::] also stands for every IPv4 address."""
    address = parse_address(str(table.pop("listen", "")), usual_port)
    return [str(address._replace(host="0.0.0.0"))] * (address.host == "::") + [str(address)]


def _rules(table: Table) -> Rules:
    """The denylist wins, whatever the lengths of the prefixes."""
    level = Served.ALWAYS if table.pop("require-nts", False) is False else Served.IF_AUTHENTICATED
    allowed = _filter(table.pop("allowlist")) if "allowlist" in table else access.EVERYONE
    denied = _filter(table.pop("denylist")) if "denylist" in table else ()
    others: Rules = dict.fromkeys(access.EVERYONE, Served.ALWAYS) | dict.fromkeys(denied, Served.NEVER)
    return access.strictest(dict.fromkeys(allowed, level), others)


def _filter(value: object) -> list[access.Network]:
    subnets = value.get("filter") if isinstance(value, dict) else value
    if not isinstance(subnets, list):
        raise ValueError("its allowlist or denylist has no list `filter`")
    return [access.parse_network(str(subnet).strip()) for subnet in subnets]


def _interval_ms(table: Table) -> int:
    size, cutoff_ms = (
        words.whole(str(table.pop(f"rate-limiting-{k}", 0))) for k in ("cache-size", "cutoff-ms")
    )
    return max(0, cutoff_ms) if size else 0


def _report(served: Serving, heading: Directive, table: Table) -> None:
    for key, value in table.items():
        if (key, value) != ("accept-ntp-versions", [3, 4]):
            served.lose(heading, _REASONS.get(key, words.NO_EQUIVALENT), key)


def _carry_exchanges(served: Serving, heading: Directive, tables: list[Table], rotate_s: int) -> None:
    served.lines.append(heading)
    keys = ("certificate-chain-path", "private-key-path", "ntp-server", "ntp-port")
    first, *_ = settings = [[str(table.pop(key, "")).strip() for key in keys] for table in tables]
    certificate, key, host, port = first
    try:
        listen = []
        for table, own in zip(tables, settings, strict=True):
            if own == first:
                listen += _listen(table, NTS_KE_PORT)
                _report(served, heading, table)
            else:
                reason = "qsyncd has one certificate and one NTP address, which are the first table's"
                served.lose(heading, reason, str(table.get("listen", "")))
        more = (
            {"ntp_address": Address(host, words.port(port or str(NTP_PORT))).brief(NTP_PORT)} if host else {}
        )
        served.set_nts(certificate, key, rotate_s, listen=list(dict.fromkeys(listen)), **more)
    except ValueError as error:
        served.lose(heading, str(error))
        return
    if port and not host:
        reason = "qsyncd names the port that it listens on; for another, set nts_server.ntp_address"
        served.lose(heading, reason, "ntp-port")
