"""What an NTS source asks of its driver, and the answers. Secrets are left out of every repr."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

from qsyncd.address import Address
from qsyncd.config.nts import NtsSettings
from qsyncd.sources.base import Query
from qsyncd.sources.ntp.families import alternate_families, is_ipv6

MAX_ADDRESSES = 8  # of one NTP server: a cookie for each


@dataclass(frozen=True)
class Session:
    """The result of one key exchange."""

    peer: Address
    """The numeric address of the key exchange server."""
    servers: tuple[Address, ...]
    """The numeric addresses of the NTP server that takes these cookies."""
    send_key: bytes = field(repr=False)
    receive_key: bytes = field(repr=False)
    cookies: tuple[bytes, ...] = field(repr=False)
    made_ns: int
    """When it was made, as UTC."""
    trust: str
    """A digest of the settings and the authorities by which the certificate was accepted."""
    unconfirmed_ns: tuple[int, int] | None = None
    """When the certificates are valid, if they were accepted though the clock was outside that."""


@dataclass(frozen=True)
class Refusal:
    """A server was reached, but no keys came of it."""

    problem: str


@dataclass(frozen=True)
class NtsQuery(Query):
    settings: NtsSettings


@dataclass(frozen=True)
class Handshake(NtsQuery):
    """Answered with a Session or a Refusal. It fails if no server was reached."""

    blocks: ClassVar[bool] = True
    clock_ns: int
    """The time by which to judge certificates."""
    provisional: bool = False
    prefer: Address | None = None
    avoid: tuple[Address, ...] = ()
    """Addresses to try last, in this order."""
    routine: bool = False
    """The source still works, so its status will not show a failure, and the driver should log one."""
    saved_ns: int | None = None
    """A second opinion: a later saved time, or the time as it would be had the sources not moved it.
    Either may be the wrong one, so either will do."""

    @property
    def lenient(self) -> bool:
        """Whether a certificate may be accepted though it is not valid by the clock."""
        return self.provisional or self.saved_ns is not None

    def accepts_dates(self, start_ns: int, end_ns: int) -> bool:
        """Whether to accept a certificate with these dates for now, though the clock is outside them."""
        return self.provisional or (self.saved_ns is not None and start_ns <= self.saved_ns <= end_ns)

    def in_order(self, peers: Iterable[Address]) -> list[Address]:
        """The order in which to try the addresses of the key exchange server."""
        found = dict.fromkeys(peers)
        fresh = [peer for peer in found if peer not in self.avoid]
        if self.avoid:  # the fault may be that family's
            fresh.sort(key=lambda peer: is_ipv6(peer) == is_ipv6(self.avoid[-1]))
        fresh.sort(key=lambda peer: peer != self.prefer)
        return alternate_families(fresh) + [peer for peer in self.avoid if peer in found]


@dataclass(frozen=True)
class SaveCookies(NtsQuery):
    """Keep these cookies for the next run, in place of any kept before. The source will not use them."""

    session: Session


@dataclass(frozen=True)
class LoadCookies(NtsQuery):
    """Answered with the Session that was saved, which is never given out again, or with None."""
