"""Servers behind a name. A plain `ntp` source is a pool with one member."""

from typing import NamedTuple, cast

from qsyncd.address import Address, is_numeric
from qsyncd.clock.protocol import Reading
from qsyncd.config.ntp import NtpSettings, PoolSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import NEVER, Answered, Ask, Context, Event, Failed, Output, Request, Resolve
from qsyncd.sources.ntp.client import NtpClient
from qsyncd.sources.ntp.families import is_ipv6
from qsyncd.sources.ntp.problems import NO_REPLY
from qsyncd.sources.ntp.retry import Retry
from qsyncd.sources.ntp.schedule import PROBE_SPACING_S, denial_pause_s

_MAX_ADDRESSES = 64  # four for each member of the largest pool
_EXCLUDE_NS = 4 * 3600 * SECOND_NS  # long enough for the NTP Pool's monitors to drop a bad server
_LONGEST_AFTER_ANSWER_S = 1024  # the default maxpoll, so that DNS is asked no more than a server is


class _Exclusion(NamedTuple):
    since_ns: int
    pause_s: float
    """After this the address may be tried again, if no other of the name answers."""


class Pool:
    """The addresses of one name, and when to look it up again."""

    def __init__(self, settings: NtpSettings | PoolSettings, context: Context) -> None:
        self.name = settings.server
        self.addresses = [self.name] if is_numeric(self.name.host) else []
        self.failure = ""
        self.retry_at_ns = 0
        self.stale = False
        """A member has been replaced since the last look-up."""
        # A `monitor_only` source may watch a server that another source polls.
        self.in_use = set() if settings.monitor_only else context.in_use
        self._context = context
        self._excluded: dict[Address, _Exclusion] = {}
        self._tried: set[Address] = set()
        self._retry = Retry()
        self._answers = self._asked_ns = self._answered_ns = 0
        count = settings.servers if isinstance(settings, PoolSettings) else 1
        self.members = [Member(settings, context, self, number) for number in range(1, count + 1)]

    def take(self, raw_ns: int, ipv6: bool | None) -> Address | None:
        """A free address: untried and of this family, or untried, or the one that has waited longest."""
        self._excluded = {a: e for a, e in self._excluded.items() if e.since_ns + _EXCLUDE_NS > raw_ns}
        # A server that once refused or was wrong is better than a name's dead addresses.
        stranded = not any(member.health.reach for member in self.members)
        avoided = [
            a
            for a, e in self._excluded.items()
            if not stranded or raw_ns - e.since_ns < e.pause_s * SECOND_NS
        ]
        free = [a for a in self.addresses if a not in self.in_use and a not in avoided]
        if not free:
            return None
        untried = [address for address in free if address not in self._tried]
        address = ([a for a in untried if is_ipv6(a) == ipv6] or untried or free)[0]
        self.in_use.add(address)
        self._tried.add(address)
        self.addresses.remove(address)
        self.addresses.append(address)
        return address

    def exclude(self, address: Address, raw_ns: int, poll: int) -> None:
        last = self._excluded.get(address)
        self._excluded[address] = _Exclusion(raw_ns, denial_pause_s(last.pause_s if last else 0.0, poll))

    def look_up(self, raw_ns: int) -> list[Output]:
        if raw_ns < self.retry_at_ns:
            return []
        if is_numeric(self.name.host):  # wait for the source that polls it to be removed
            self.retry_at_ns = self._retry.next_ns(raw_ns, synchronized=True)
            return []
        self.retry_at_ns, self._asked_ns, self.stale = NEVER, raw_ns, False
        return [Ask("dns", Resolve(self.name))]

    def hurry(self) -> None:
        """Let the next look-up come as soon as a probe would, unless one is under way."""
        if self.retry_at_ns != NEVER:
            self.retry_at_ns = min(self.retry_at_ns, self._asked_ns + round(PROBE_SPACING_S * SECOND_NS))

    def answered(self, raw_ns: int, addresses: list[Address]) -> None:
        known = [address for address in self.addresses if address in addresses]
        self.addresses = ([a for a in dict.fromkeys(addresses) if a not in known] + known)[:_MAX_ADDRESSES]
        self._tried.intersection_update(known)
        if raw_ns - self._answered_ns > 2 * _LONGEST_AFTER_ANSWER_S * SECOND_NS:
            self._answers = 0
        self.failure, self._answered_ns = "", raw_ns
        self._retry.reset()
        self._answers = min(self._answers + 1, 16)
        self.retry_at_ns = raw_ns + min(2**self._answers, _LONGEST_AFTER_ANSWER_S) * SECOND_NS

    def failed(self, reason: str) -> None:
        self.failure = (
            f"cannot resolve {self.name.host}: {reason}; check the name and DNS, or give an IP address"
        )
        self.retry_at_ns = self._retry.next_ns(self._asked_ns, synchronized=self._context.synchronized)


class Member(NtpClient):
    """Polls one address of a pool. It keeps a bad server until there is another to take."""

    def __init__(
        self, settings: NtpSettings | PoolSettings, context: Context, pool: Pool, number: int
    ) -> None:
        super().__init__(settings, context)
        if isinstance(settings, PoolSettings):
            self.name += f"#{number}"
        self._pool = pool
        self._key_id = settings.key
        self.authenticated = settings.key is not None
        self._first = number == 1
        self._looking = True
        self._refused = False

    def reject(self, now: Reading) -> list[Output]:
        self._unusable(now, refused=True)
        return self.wake(now)

    def request_burst(self, now: Reading) -> None:
        if self._pool.failure:
            self._pool.hurry()
        super().request_burst(now)

    def stop(self) -> list[Request]:
        self._release()
        return super().stop()

    def _seal(self, header: bytes) -> bytes:
        return self.context.keys[self._key_id].sign(header) if self._key_id else header

    def _unseal(self, now: Reading, data: bytes) -> None:
        if self._key_id:
            self.context.keys[self._key_id].check_reply(data)

    def _describe_problem(self) -> str:
        if self._key_id and not self._trouble:
            return f"{NO_REPLY}, and {self.context.keys[self._key_id].advice}"
        return super()._describe_problem()

    def _release(self) -> None:
        if self.server:
            self._pool.in_use.discard(self.server)

    def _unusable(self, now: Reading, *, refused: bool) -> None:
        self._looking = not is_numeric(self._pool.name.host)
        self._refused = refused
        if refused and self.server:
            self._pool.exclude(self.server, now.raw_ns, self.settings.minpoll)
        if self._schedule.probing:  # a network that is half up may have given a wrong answer
            self._pool.hurry()

    def _prepare_at_ns(self) -> int:
        return self._pool.retry_at_ns if self._looking or self._pool.stale else NEVER

    def _prepare(self, now: Reading) -> list[Output]:
        if self.health.reach & 1 and not self._refused:
            self._looking = False
        # An address that has never answered gets time to answer its one request.
        on_trial = self._exchange.pending and not self._proven
        outputs = self._replace(now) if self._looking and not on_trial else []
        return outputs + (self._pool.look_up(now.raw_ns) if self._looking or self._pool.stale else [])

    def _replace(self, now: Reading) -> list[Output]:
        pool = self._pool
        # Keep to a family that has worked, and otherwise try the other.
        if address := pool.take(now.raw_ns, is_ipv6(self.server) == self._proven if self.server else None):
            pool.stale = pool.stale or self.server is not None
            self._release()
            self._looking = self._refused = self.health.spare = False
            return self._use(address)
        if self.server is None:
            self.health.spare = bool(pool.addresses) or not self._first
            exhausted = "it has no address that another source does not poll" if pool.addresses else ""
            self.health.problem = exhausted or pool.failure
        return []

    def _handle_other(self, now: Reading, event: Event) -> list[Output]:
        if isinstance(event, Answered):
            self._pool.answered(now.raw_ns, cast(list[Address], event.value))
        elif isinstance(event, Failed):
            self._pool.failed(event.reason)
        for member in self._pool.members:
            if member is not self and member._looking:
                member.wake_at_ns = now.raw_ns
        return self.wake(now)
