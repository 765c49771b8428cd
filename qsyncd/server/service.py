"""The daemon's side of the server: it owns the sockets, publishes the time, and keeps the workers running."""

import errno
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from qsyncd.address import Address, parse_address
from qsyncd.clock.host import HostClock, read_host
from qsyncd.config.model import Config
from qsyncd.config.ntp import NTP_PORT, PolledSettings
from qsyncd.config.ntp_server import NtpServerSettings
from qsyncd.engine.core import Engine
from qsyncd.errors import QsyncdError
from qsyncd.measurement import DAY_NS, SECOND_NS
from qsyncd.server.policy import Policy
from qsyncd.server.reference import served_time
from qsyncd.server.report import server_snapshot
from qsyncd.server.segment import Publication, SegmentWriter
from qsyncd.server.sockets import bind_ntp, explain_bind_error, listen_for_key_exchange, overflows
from qsyncd.server.supervisor import Worker
from qsyncd.server.timebase import STEADY_RATE
from qsyncd.snapshot import ServerSnapshot
from qsyncd.transport.poller import Poller

if TYPE_CHECKING:
    from qsyncd.server.credentials import Credentials

_REFRESH_NS = 2 * SECOND_NS
"""The estimate's own curvature is far under a microsecond over this."""
_LIFETIME_NS = 4 * _REFRESH_NS
"""The bound holds however old the record is. But a daemon that is this late may never see a source fail."""

_Bound = TypeVar("_Bound")

log = logging.getLogger("qsyncd")


class Server:
    """Call `tend` when `due_ns` has come, and `publish` after each change of the clock."""

    def __init__(
        self, config: Config, settings: NtpServerSettings, clock: HostClock, poller: Poller, stack: ExitStack
    ) -> None:
        self._clock = clock
        self._refresh_at_ns = self._steady_since_ns = 0
        self._steady_rate = read_host().setting.rate
        self._asked: list[str] = []
        self._segment = stack.enter_context(closing(SegmentWriter()))
        ports = {source.source_port for source in config.source if isinstance(source, PolledSettings)}
        groups = _bind_all(
            settings.addresses,
            lambda address: list(
                map(stack.enter_context, bind_ntp(address, settings.workers, shared=address.port in ports))
            ),
            "ntp_server.listen",
        )
        self._sockets = [sock for group in groups for sock in group]

        def worker(module: str, fds: list[int], clients: int) -> Worker:
            return stack.enter_context(
                closing(Worker(f"qsyncd.server.{module}", fds, clients, poller, self._asked.append))
            )

        share = -(-settings.max_clients // settings.workers)
        self._workers = [
            worker("ntp_worker", [self._segment.fd, *(group[number].fileno() for group in groups)], share)
            for number in range(settings.workers)
        ]
        self._key_worker: Worker | None = None
        self._credentials: Credentials | None = None
        if config.nts_server:
            from qsyncd.server import credentials  # OpenSSL, which a server of plain NTP does without

            listeners = _bind_all(
                config.nts_server.addresses,
                lambda address: stack.enter_context(listen_for_key_exchange(address)),
                "nts_server.listen",
            )
            self._key_worker = worker(
                "key_worker", [sock.fileno() for sock in listeners], settings.max_clients
            )
            self._credentials = stack.enter_context(
                closing(credentials.Credentials(Path(config.daemon.state_dir)))
            )
        self._all = [*self._workers, *filter(None, [self._key_worker])]
        self._configured: tuple[object, ...] = ()

    @property
    def due_ns(self) -> int:
        return min(self._refresh_at_ns, *(worker.due_ns for worker in self._all))

    @property
    def table_fds(self) -> list[int]:
        """The workers' tables of clients."""
        return [worker.table_fd for worker in self._workers]

    def tend(self, engine: Engine) -> None:
        now_s = self.publish(engine).time.time_ns // SECOND_NS
        config, raw_ns = engine.config, self._clock.read().raw_ns
        self._refresh_at_ns = raw_ns + _REFRESH_NS
        if self._credentials and config.nts_server:
            sure = engine.sync_state.has_time or bool(engine.hierarchy and engine.hierarchy.local)
            self._credentials.refresh(config.nts_server, now_s, sure=sure)
        self._configure(engine)
        for worker in self._all:
            worker.tend(raw_ns)

    def publish(self, engine: Engine) -> Publication:
        while engine.hierarchy and self._asked:
            engine.hierarchy.asked_at(self._asked.pop())
        now = self._clock.read()
        time, host = served_time(engine, now), read_host()
        # With the `simulated` backend, the engine's raw clock is not the one that the workers read.
        raw_ns, later_ns = map(self._clock.from_host_raw, (host.raw_ns, host.raw_ns + DAY_NS))
        time = time.rebased(raw_ns, host.raw_ns, (later_ns - raw_ns) / DAY_NS)
        if abs(host.setting.rate - self._steady_rate) > STEADY_RATE / 2:
            self._steady_rate, self._steady_since_ns = host.setting.rate, host.raw_ns
        publication = Publication(
            time, host.raw_ns + _LIFETIME_NS, host.setting.rate, self._steady_since_ns, now.asleep_ns
        )
        self._segment.write(publication)
        return publication

    def snapshot(self, engine: Engine) -> ServerSnapshot:
        certificate = self._credentials and self._credentials.certificate
        return server_snapshot(
            engine,
            self._clock.read(),
            self._workers,
            self._key_worker,
            overflows=sum(map(overflows, self._sockets)),
            certificate_expiry_s=certificate.expires_s if certificate else None,
            problem=self._credentials.problem if self._credentials else "",
        )

    def _configure(self, engine: Engine) -> None:
        config, credentials = engine.config, self._credentials
        certificate, cookie_keys = (
            (credentials.certificate, credentials.cookie_keys) if credentials else (None, ())
        )
        inputs = (config.ntp_server, config.nts_server, engine.context.keys, certificate, cookie_keys)
        if inputs == self._configured or (settings := config.ntp_server) is None:
            return
        self._configured = inputs
        policy = replace(policy_of(settings), cookie_keys=cookie_keys)
        keys = tuple((key.id, key.algorithm, key.secret.hex()) for key in engine.context.keys.values())
        for worker in self._workers:
            worker.configure(replace(policy, keys=keys))
        if self._key_worker and config.nts_server:
            host, port = _ntp_address(settings, config.nts_server.ntp_address)
            chain_pem, key_pem = certificate[:2] if certificate else ("", "")
            self._key_worker.configure(
                replace(policy, chain_pem=chain_pem, private_key_pem=key_pem, ntp_host=host, ntp_port=port)
            )


def policy_of(settings: NtpServerSettings) -> Policy:
    """The part that has no secrets."""
    return Policy(
        settings.allow,
        settings.deny,
        settings.rate_limit_per_second,
        settings.rate_limit_burst,
        settings.require_authentication,
    )


def _ntp_address(settings: NtpServerSettings, given: str) -> Address:
    """Where NTS clients are sent. The port is by default the one that is served."""
    ports = [address.port for address in settings.addresses]
    port = NTP_PORT if NTP_PORT in ports or not ports else ports[0]
    return parse_address(given, port) if given else Address("", port)


def _bind_all(addresses: Sequence[Address], bind: Callable[[Address], _Bound], key: str) -> list[_Bound]:
    bound = []
    for address in addresses:
        try:
            bound.append(bind(address))
        except OSError as error:
            if error.errno != errno.EAFNOSUPPORT or all(":" in each.host for each in addresses):
                raise QsyncdError(explain_bind_error(error, address, key)) from None
            log.info("not serving on %s, as this host has no IPv6", address)
    return bound


@contextmanager
def open_server(
    config: Config, settings: NtpServerSettings, clock: HostClock, poller: Poller
) -> Iterator[Server]:
    with ExitStack() as stack:
        yield Server(config, settings, clock, poller, stack)
