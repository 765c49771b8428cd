"""Checks of NTP and NTS servers: their names, their answers, and what they say of this clock."""

import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace

from qsyncd.address import Address, is_numeric
from qsyncd.clients.ntp import Probe, probe
from qsyncd.config.model import Config
from qsyncd.config.ntp import KeyedSettings, PolledSettings
from qsyncd.config.nts import NtsSettings
from qsyncd.errors import ConfigError, QsyncdError, describe
from qsyncd.host.doctor.finding import Finding, Status
from qsyncd.sources.ntp.symmetric import SymmetricKey
from qsyncd.sources.nts.queries import Handshake, Refusal
from qsyncd.storage.key_file import load_keys
from qsyncd.text import duration
from qsyncd.transport.resolver import resolve

WRONG_S = 0.1
"""An offset is called wrong if it passes the measurement's own error by this much."""

_AT_ONCE = 32
"""Enough threads for any usual configuration to take one time-out in all."""
_FIRST_UNPRIVILEGED_PORT = 1024
_DNS_CURE = "check the name and /etc/resolv.conf; a wrong clock can break DNSSEC, so give one IP address"


@dataclass
class _Visit:
    source: PolledSettings
    findings: list[Finding] = field(default_factory=list)
    answer: Probe | None = None
    usable: bool = False


def check_servers(config: Config, timeout_s: float) -> Iterator[Finding]:
    visits = [_Visit(source) for source in config.source if isinstance(source, PolledSettings)]
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(lambda visit: _examine(visit, config, timeout_s), visits))
    selectable = [visit for visit in visits if visit.usable and not visit.source.monitor_only]
    enough = sum(getattr(visit.source, "servers", 1) for visit in selectable) >= config.selection.min_sources
    for finding in (finding for visit in visits for finding in visit.findings):
        spared = enough and finding.status is Status.PROBLEM
        yield replace(finding, status=Status.WARNING) if spared else finding
    yield from _check_offsets([(v.answer, v.source.offset_seconds) for v in selectable if v.answer])


def _examine(visit: _Visit, config: Config, timeout_s: float) -> None:
    source, say = visit.source, visit.findings.append
    if not is_numeric(source.server.host):
        say(found := _look_up(source.server, timeout_s))
        if found.status is not Status.OK:
            return
    try:
        if isinstance(source, NtsSettings):
            say(_exchange_keys(source, timeout_s))
            visit.usable = visit.findings[-1].status is Status.OK
            return
        if 0 < source.source_port < _FIRST_UNPRIVILEGED_PORT and os.geteuid() != 0:
            text = f"{source.label} was not asked, as its source_port needs privilege"
            say(Finding("reachability", Status.WARNING, text, "run this as root"))
            return
        answer = probe(source.server, timeout_s, source.source_port, _key(source, config))
    except QsyncdError as error:
        say(Finding.of("reachability", error))
        return
    distance_s = answer.error_bound_seconds
    if distance_s > (limit_s := config.selection.max_distance_seconds):
        text = (
            f"{source.label} may itself be {duration(distance_s)} off, over the limit of {duration(limit_s)}"
        )
        say(
            Finding(
                "reachability", Status.PROBLEM, text, "raise selection.max_distance_seconds, or replace it"
            )
        )
        return
    visit.answer, visit.usable = answer, True
    text = (
        f"{source.label} answers in {duration(answer.delay_seconds)} at stratum {answer.stratum}; "
        f"offset {duration(answer.offset_seconds, signed=True)}"
    )
    say(Finding("reachability", Status.OK, text))


def _key(source: PolledSettings, config: Config) -> SymmetricKey | None:
    """If the key file cannot be used, which is a finding of its own, the server is asked without it."""
    with suppress(ConfigError):
        if isinstance(source, KeyedSettings) and source.key:
            return load_keys(config)[source.key]
    return None


def _look_up(name: Address, timeout_s: float) -> Finding:
    """In a thread that is left behind if it is late, as the resolver cannot be interrupted."""
    result: Future[list[Address]] = Future()

    def work() -> None:
        try:
            result.set_result(resolve(name))
        except OSError as error:
            result.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    try:
        hosts = list(dict.fromkeys(address.host for address in result.result(timeout_s)))
    except OSError as error:
        reason = "the look-up timed out" if isinstance(error, TimeoutError) else describe(error)
        return Finding("dns", Status.PROBLEM, f"cannot resolve {name.host}: {reason}", _DNS_CURE)
    return Finding("dns", Status.OK, f"{name.host} is {', '.join(hosts[:4])}")


def _exchange_keys(source: NtsSettings, timeout_s: float) -> Finding:
    from qsyncd.transport.nts.handshake import exchange_keys  # the TLS libraries are slow to load

    brief = source.model_copy(update={"timeout_seconds": timeout_s})
    outcome = exchange_keys(Handshake(brief, time.time_ns(), source.provisional_check))
    if isinstance(outcome, Refusal):
        return Finding.of("reachability", f"{source.label}: {outcome.problem}")
    return Finding("reachability", Status.OK, f"{source.label} gives NTS keys for {outcome.servers[0]}")


def _check_offsets(answers: Sequence[tuple[Probe, float]]) -> Iterator[Finding]:
    """Each answer comes with the correction that is configured for its server."""
    offsets = sorted(
        (answer.offset_seconds - bias_s, answer.error_bound_seconds) for answer, bias_s in answers
    )
    if not offsets:
        return
    middle_s, bound_s = offsets[len(offsets) // 2]
    agreeing = sum(abs(offset_s - middle_s) <= bound_s + own_s + WRONG_S for offset_s, own_s in offsets)
    if agreeing < len(offsets):
        text = f"the servers disagree by up to {duration(offsets[-1][0] - offsets[0][0])}"
        has_majority = 2 * agreeing > len(offsets)
        status = Status.WARNING if has_majority else Status.PROBLEM
        yield Finding("offset", status, text, "remove the wrong ones, or add good ones to form a majority")
        if not has_majority:
            return
    if abs(middle_s) <= bound_s + WRONG_S:
        yield Finding("offset", Status.OK, f"{duration(middle_s, signed=True)} ± {duration(bound_s)}")
        return
    text = f"this clock is {duration(abs(middle_s))} {'ahead' if middle_s > 0 else 'behind'}"
    cure = "qsyncd corrects that once it runs; `sudo qsyncd step` has it do so at once"
    yield Finding("offset", Status.PROBLEM, text, cure)
