"""The masters that announce themselves, and which of them is best (section 9.3, and ITU-T G.8275.1)."""

from dataclasses import dataclass

from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.ptp.messages import GPTP, Announcement, DroppedError, Message, clock_text
from qsyncd.sources.ptp.timescale import TimeProperties

MAX_MASTERS = 16
"""Well over the five foreign masters that IEEE 1588 requires, yet a flood cannot grow it."""

_USUAL_ANNOUNCE_S = 2.0
"""The default profile's."""
_QUALIFYING_INTERVALS = 4  # FOREIGN_MASTER_TIME_WINDOW
_SHORTEST_TIMEOUT_S = 1.0
"""A busy host can be held up for longer than the time-outs of the fastest profiles."""
_TIMEOUTS_ON_SYNC_ALONE = 4
"""Rides out a run of lost Announce messages, but does not keep stale time properties for long."""
_LAST_TRACEABLE_CLASS = 127
"""G.8275 takes equal grandmasters up to this class to have the same time, and so chooses the nearest."""
_EXCLUDE_NS = 600 * SECOND_NS
"""Long enough that a faulty master seldom costs a change of master, yet a repaired one returns."""


@dataclass(eq=False)
class Master:
    port: bytes
    host: str
    announcement: Announcement
    rank: tuple[object, ...]
    """Lower is better."""
    properties: TimeProperties
    sequence: int
    announced_ns: int
    timeout_ns: int
    expires_ns: int
    qualified: bool = False
    """It has announced itself twice (section 9.3.2.5), or once in IEEE 802.1AS."""
    shunned_until_ns: int = 0

    def heard_sync(self, raw_ns: int) -> None:
        """A master that still sends time has only lost some announcements, as far as a listener cares."""
        latest_ns = self.announced_ns + _TIMEOUTS_ON_SYNC_ALONE * self.timeout_ns
        self.expires_ns = max(self.expires_ns, min(raw_ns + self.timeout_ns, latest_ns))


class MasterTable:
    def __init__(self, settings: PtpSettings) -> None:
        self._settings = settings
        self._timeout_intervals = settings.announce_timeout
        self._masters: dict[bytes, Master] = {}

    def __len__(self) -> int:
        return len(self._masters)

    def hear(self, raw_ns: int, message: Message, announcement: Announcement, host: str) -> None:
        """Take an Announce, or raise DroppedError."""
        self._expire(raw_ns)
        interval_s = message.interval_s(_USUAL_ANNOUNCE_S)
        timeout_ns = round(max(_SHORTEST_TIMEOUT_S, self._timeout_intervals * interval_s) * SECOND_NS)
        properties = TimeProperties(message.flags, announcement.utc_offset_s)
        known = self._masters.get(message.sender)
        if known and known.sequence == message.sequence:
            raise DroppedError("duplicate")
        if known and known.host != host and self._settings.unicast_masters:
            raise DroppedError("duplicate")  # it has two addresses in the table, and its grants stay with one
        window_ns = timeout_ns * _QUALIFYING_INTERVALS // self._timeout_intervals
        qualified = known is not None or self._settings.major_sdo_id == GPTP
        master = Master(
            port=message.sender,
            host=host,
            announcement=announcement,
            rank=self._rank(announcement, message.sender, host),
            properties=properties,
            sequence=message.sequence,
            announced_ns=raw_ns,
            timeout_ns=timeout_ns,
            expires_ns=raw_ns + (timeout_ns if qualified else window_ns),
            qualified=qualified,
            shunned_until_ns=known.shunned_until_ns if known else 0,
        )
        if known is None and len(self._masters) >= MAX_MASTERS:
            self._make_room(master)
        self._masters[master.port] = master

    def remove(self, port: bytes) -> None:
        self._masters.pop(port, None)

    def best(self, raw_ns: int) -> Master | None:
        self._expire(raw_ns)
        return min(
            (master for master in self._masters.values() if master.qualified),
            key=lambda master: (max(master.shunned_until_ns, raw_ns), master.rank),
            default=None,
        )

    def exclude(self, raw_ns: int, master: Master) -> None:
        """Rank a master last for ten minutes, if there is another that has not failed as recently."""
        if any(
            m.qualified and m.shunned_until_ns <= raw_ns for m in self._masters.values() if m is not master
        ):
            master.shunned_until_ns = raw_ns + _EXCLUDE_NS

    def _rank(self, announced: Announcement, port: bytes, host: str) -> tuple[object, ...]:
        """The grandmaster's qualities, then the shorter path (figures 27 and 28)."""
        if self._settings.master_selection == "ieee1588":
            return (*announced[1:], port)
        preferred, names = self._settings.preferred_masters, (clock_text(port), host)
        local_priority = next((n for n, name in enumerate(preferred) if name in names), len(preferred))
        identity = announced.grandmaster if announced.clock_class > _LAST_TRACEABLE_CLASS else b""
        qualities = announced.clock_class, announced.accuracy, announced.variance, announced.priority2
        return (*qualities, local_priority, identity, announced.steps_removed, port)

    def _expire(self, raw_ns: int) -> None:
        self._masters = {port: m for port, m in self._masters.items() if m.expires_ns > raw_ns}

    def _make_room(self, newcomer: Master) -> None:
        """Those heard only once go first, so that no flood of made-up senders displaces a real master."""
        strangers = [master for master in self._masters.values() if not master.qualified]
        worst = max(strangers or self._masters.values(), key=lambda master: master.rank)
        if worst.rank < newcomer.rank:
            raise DroppedError("table_full")
        del self._masters[worst.port]
