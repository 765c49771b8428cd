"""A server's place among other servers: its stratum, the sources that would make a loop, and orphan mode.

Three rules keep a server from following its own time.

1. Its stratum is above that of every source that it follows, so no loop can be stable.
2. A source whose reference id is this host's address, and whose stratum fits, is its client.
3. Time that has passed through this host comes back at a higher stratum and with a wider bound. So a
   source of higher stratum is followed only if its bound is the tighter.
"""

import hashlib
import ipaddress
from collections.abc import Collection
from typing import NamedTuple

from qsyncd.address import parse_address
from qsyncd.config.ntp import NTP_PORT, PolledSettings
from qsyncd.config.ntp_server import NtpServerSettings
from qsyncd.engine.acceptance import Candidates
from qsyncd.engine.association import Association
from qsyncd.engine.intervals import distance_s
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Context
from qsyncd.sources.ntp.packet import UNSYNCHRONIZED_STRATUM

_LOCAL_ID = bytes([127, 127, 1, 1])
"""That of ntpd's local clock driver, which chronyd also sends."""
_ORPHAN_IDS = range(0x7F80_0000, 0x8000_0000)
"""127.128.0.0/9: above the ids of chronyd's and ntpd's leaders, so that qsyncd gives way to them."""
_FIRST_WAIT_NS = 20 * SECOND_NS
"""A burst is over by then. Until it is, this host's own time may be about to be stepped."""
_MAX_OWN_IDS = 256
"""More addresses than a time server has. A host that answers for a whole prefix must not fill the memory."""


class Upstream(NamedTuple):
    """Where the time held came from, in the terms of an NTP header."""

    stratum: int
    """This host's own."""
    reference_id: bytes
    root_delay_s: float
    sampled_ns: int


def address_id(host: str) -> bytes:
    """The reference id that stands for an IP address (RFC 5905, section 7.3)."""
    packed = ipaddress.ip_address(host).packed
    return packed if len(packed) == 4 else hashlib.md5(packed, usedforsecurity=False).digest()[:4]


def stratum_of(association: Association) -> int:
    """A PTP master or a reference clock is no NTP server, so it is at stratum 0."""
    return (association.source.health.stratum or 0) if isinstance(association.settings, PolledSettings) else 0


class Hierarchy:
    def __init__(self, settings: NtpServerSettings, context: Context, raw_ns: int) -> None:
        self.settings = settings
        self.upstream: Upstream | None = None
        self.local = False
        """It serves this host's own time, at `local_stratum`."""
        self._orphan_id = context.random.choice(_ORPHAN_IDS).to_bytes(4)
        self._own_ids: set[str] = set()
        self._lowest_stratum = UNSYNCHRONIZED_STRATUM
        """The lowest that it has served. Its clients are at higher ones."""
        self._wait_until_ns = raw_ns + _FIRST_WAIT_NS

    @property
    def local_id(self) -> bytes:
        if self.settings.orphan:
            return self._orphan_id
        return b"LOCL" if self.settings.local_stratum == 1 else _LOCAL_ID

    def asked_at(self, host: str) -> None:
        """A client has reached this host at that address, and may give it as its reference id."""
        if len(self._own_ids) < _MAX_OWN_IDS:
            self._own_ids.add(str(ipaddress.ip_address(address_id(host))))

    def excluded(self, associations: Collection[Association], usable: Candidates) -> dict[Association, str]:
        """The sources that must have no part in the selection, each with the reason."""
        found = {a: "it takes its time from this host" for a in associations if self._is_client(a)}
        if not (self.settings.orphan and (level := self.settings.local_stratum)):
            return found
        orphans = [a for a in associations if a not in found and stratum_of(a) >= level]
        if any(a not in found and a not in orphans for a in usable):
            return found | dict.fromkeys(orphans, "it has no outside time, and another source has")
        leader = min((a for a in orphans if a in usable and stratum_of(a) == level), key=_rank, default=None)
        if self.local and leader and _rank(leader)[0] >= self._orphan_id:
            leader = None
        why = f"{leader.name} leads" if leader else "this host leads" if self.local else "it does not lead"
        return found | {a: f"it has no outside time, and {why}" for a in orphans if a is not leader}

    def upstream_of(self, sources: Collection[Association]) -> list[Association]:
        """Those that cannot have their time from this host, judged as of each one's last sample."""
        ranks = {a: (stratum_of(a), distance_s(a.estimate) if a.estimate else 0.0) for a in sources}
        return [
            association
            for association, (stratum, bound_s) in ranks.items()
            if not any(lower < stratum and other_s <= bound_s for lower, other_s in ranks.values())
        ]

    def may_be_downstream(self, association: Association) -> bool:
        return self.upstream is not None and stratum_of(association) >= self.upstream.stratum

    def update(
        self,
        raw_ns: int,
        associations: Collection[Association],
        selected: Collection[Association],
        *,
        has_time: bool,
        in_doubt: bool,
    ) -> None:
        """Follow a selection. `in_doubt` means that some source offers a time that is not accepted yet."""
        if selected:
            peer = max(selected, key=lambda association: (stratum_of(association), association.weight))
            delay_s = peer.source.health.root_delay_s + (peer.filter.delay_s or 0.0)
            sampled_ns = max(association.sampled_ns for association in selected)
            self.upstream = Upstream(stratum_of(peer) + 1, _reference_id(peer), delay_s, sampled_ns)
        level, stratum = self.settings.local_stratum, self.upstream.stratum if self.upstream else 0
        if has_time and stratum:
            # Holdover on a lost leader's time would only let the site drift apart.
            orphaned = bool(self.settings.orphan and level and stratum > level and not selected)
            self.local = orphaned and (self.local or not in_doubt)
        else:
            early = raw_ns < self._wait_until_ns and any(a.waiting for a in associations)
            self.local = level is not None and (self.local or not early)
        if self.local or (has_time and stratum):
            self._lowest_stratum = min(self._lowest_stratum, level if self.local and level else stratum)

    def _is_client(self, association: Association) -> bool:
        """The stratum matters where several servers share an address, as on loopback."""
        return (
            association.source.health.reference_id in self._own_ids
            and stratum_of(association) > self._lowest_stratum
        )


def _rank(leader: Association) -> tuple[bytes, str]:
    """The lowest leads. Unlike an address, a reference id looks the same from every network."""
    health = leader.source.health
    try:
        return ipaddress.IPv4Address(health.reference_id).packed, health.address
    except ValueError:
        return b"", health.address


def _reference_id(peer: Association) -> bytes:
    if isinstance(peer.settings, PolledSettings):
        return address_id(parse_address(peer.source.health.address, NTP_PORT).host)
    named = len(peer.name) <= 4 and peer.name.isascii() and peer.name.isalnum()
    return (peer.name if named else peer.settings.kind).upper().encode().ljust(4, b"\0")
