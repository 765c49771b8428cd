"""One master's turn: its messages, turned into measurements in UTC."""

from collections.abc import Mapping

from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS, Leg, Measurement
from qsyncd.sources.base import NEVER, Context, Health, Output, Received, ReferenceChanged, Transmitted
from qsyncd.sources.ptp.exchange import DelayRequests, Syncs
from qsyncd.sources.ptp.link import Link, RoundTrip
from qsyncd.sources.ptp.masters import Master
from qsyncd.sources.ptp.messages import GPTP, DroppedError, Kind, Message, accuracy_s, clock_text, interval_s
from qsyncd.sources.ptp.peer_delay import PeerDelay
from qsyncd.sources.ptp.timescale import Timescale, TimescaleError

SHORTEST_SYNC_INTERVAL = -4
"""In log2 seconds. Faster streams of Sync are thinned to about this, which bounds the daemon's work."""

# Patient enough that losing a third of all packets does not look like a fault.
_SYNCS_TO_GIVE_UP = 16
_LEAST_PATIENCE_S = 4.0
_REQUESTS_TO_GIVE_UP, _FIRST_REQUESTS_TO_GIVE_UP = 16, 8
_SHORTEST_REACH_BIT_S = 0.25
"""So that the reach register spans at least 2 s, however fast Sync messages come."""
_SHORTEST_INTERVAL_S = 2.0**SHORTEST_SYNC_INTERVAL


class Session:
    def __init__(
        self,
        settings: PtpSettings,
        context: Context,
        health: Health,
        master: Master,
        port: bytes,
        raw_ns: int,
        peer: PeerDelay | None,
    ) -> None:
        self.interval_s = 1.0
        self._missed_at_ns = raw_ns + 2 * SECOND_NS
        """When the next Sync counts as lost."""
        self._settings = settings
        self._peer = peer
        self._earlier_misses = peer.misses if peer else 0
        """The peer delay requests that had gone unanswered before this master came."""
        self._requests = DelayRequests(settings, port, context.random, raw_ns)
        self._may_request = not peer and not settings.unicast_masters
        self._link = Link()
        self._to_utc_ns = 0
        self._asymmetry_ns = round(settings.asymmetry_seconds * SECOND_NS)
        self._health = health
        self._syncs = Syncs()
        self._timescale = Timescale(settings, context)
        self._timescale_problem = ""
        self._synced_ns = raw_ns
        self._used_ns: int | None = None
        self._kernel_received = self._kernel_sent = False
        health.reach, health.tai_offset_s = 0, None
        self.update(master)

    def update(self, master: Master) -> None:
        """Take what the master has last announced."""
        self.master = master
        self._timescale.properties = master.properties
        self._health.address = f"{clock_text(master.port)}-{int.from_bytes(master.port[8:])}"
        self._health.reference_id = clock_text(master.announcement.grandmaster)
        self._health.stratum = master.announcement.steps_removed + 1
        self._health.leap = self._timescale.leap

    def take_grants(self, log_intervals: Mapping[int, int]) -> None:
        """Take the unicast grants in force. A unicast message does not name its own interval."""
        self._may_request = Kind.DELAY_RESP in log_intervals
        if self._may_request:
            self._requests.set_interval(interval_s(log_intervals[Kind.DELAY_RESP], 1.0))
        if Kind.SYNC in log_intervals:
            # The socket thins the stream by the interval that was asked for.
            thinning = max(0, SHORTEST_SYNC_INTERVAL - self._settings.sync_interval)
            self.interval_s = max(_SHORTEST_INTERVAL_S, interval_s(log_intervals[Kind.SYNC] + thinning, 1.0))

    @property
    def due_ns(self) -> int:
        request_ns = self._requests.due_ns if self._may_request else NEVER
        return min(self._missed_at_ns, request_ns, self.master.expires_ns)

    def wake(self, raw_ns: int) -> Message | None:
        """Count a Sync that has not come, and return a Delay_Req if one is due."""
        if raw_ns >= self._missed_at_ns:
            self._health.reach = self._health.reach << 1 & 0xFF
            self._missed_at_ns = raw_ns + round(max(self.interval_s, _SHORTEST_REACH_BIT_S) * SECOND_NS)
        due = self._may_request and raw_ns >= self._requests.due_ns
        return self._requests.request(raw_ns) if due else None

    def sent(self, event: Transmitted) -> None:
        self._requests.sent(event.raw_ns)
        self._kernel_sent = event.kernel_timestamp

    def take(self, message: Message, event: Received) -> list[Output]:
        """Take a Sync, Follow_Up or Delay_Resp of this master, or raise DroppedError."""
        if message.kind is Kind.DELAY_RESP:
            return self._measure(self._in_utc(self._requests.take(message, event.raw_ns)), inbound=False)
        if message.kind is Kind.SYNC:
            self._heard_sync(message, event)
        leg = self._syncs.take(message, event.raw_ns)
        if leg is None:
            return []
        self._synced_ns = event.raw_ns
        if (
            self._used_ns is not None
            and abs(leg.raw_ns - self._used_ns) < 0.6 * _SHORTEST_INTERVAL_S * SECOND_NS
        ):
            return []
        self._used_ns = leg.raw_ns
        leg = self._in_utc(leg)
        if self._peer:
            self._link.add_sync(leg)
        return self._measure(leg, inbound=True)

    def take_round_trip(self, round_trip: RoundTrip) -> list[Output]:
        """Take the result of a peer delay exchange."""
        self._earlier_misses = 0
        self._kernel_sent = bool(self._peer and self._peer.kernel_sent)
        # An IEEE 802.1AS bridge sends Sync in its own name, but its peer delay timestamps run free.
        bridge = self._settings.major_sdo_id == GPTP and self.master.announcement.steps_removed
        is_master = round_trip.neighbour == self.master.port and not bridge
        leg = self._link.outbound(round_trip, self._to_utc_ns if is_master else None)
        return [self._measurement(leg, inbound=False)] if leg else []

    @property
    def unanswered(self) -> bool:
        if self._peer:
            return self._peer.misses - self._earlier_misses > _REQUESTS_TO_GIVE_UP
        limit = _REQUESTS_TO_GIVE_UP if self._requests.answered else _FIRST_REQUESTS_TO_GIVE_UP
        return self._requests.misses > limit

    def problem(self, raw_ns: int) -> str:
        """What is wrong with the master's Sync messages."""
        if raw_ns - self._synced_ns < max(_LEAST_PATIENCE_S, _SYNCS_TO_GIVE_UP * self.interval_s) * SECOND_NS:
            return self._timescale_problem
        if self._health.reach:
            return "the master's Sync messages come with no usable timestamp or Follow_Up; check its log"
        cure = "its log" if self._settings.transport == "l2" else "that no firewall drops UDP port 319"
        return f"the master announces itself, but no Sync comes; check {cure}"

    def _heard_sync(self, message: Message, event: Received) -> None:
        # A kernel that timestamps at all timestamps everything, so this one has waited too long to be placed.
        if self._kernel_received and not event.kernel_timestamp:
            raise DroppedError("late")
        self._kernel_received = event.kernel_timestamp
        if event.degraded:  # the kind of timestamp may be about to change
            self._link.forget_syncs()
        self.master.heard_sync(event.raw_ns)
        self.interval_s = max(_SHORTEST_INTERVAL_S, message.interval_s(self.interval_s))
        self._missed_at_ns = event.raw_ns + round(
            1.5 * max(self.interval_s, _SHORTEST_REACH_BIT_S) * SECOND_NS
        )
        self._health.reach = self._health.reach << 1 & 0xFF | 1

    def _in_utc(self, leg: Leg) -> Leg:
        """Asymmetry lengthens one way by what it shortens the other, so it moves both kinds of leg alike."""
        try:
            utc_ns = self._timescale.to_utc(leg.reference_ns)
        except TimescaleError as error:
            self._timescale_problem = str(error)
            raise DroppedError("timescale") from None
        self._timescale_problem = ""
        self._health.tai_offset_s = self._timescale.announced_offset_s
        if self._timescale.changed:
            self._link.forget_syncs()
        self._to_utc_ns = utc_ns + self._asymmetry_ns - leg.reference_ns
        return Leg(leg.raw_ns, leg.reference_ns + self._to_utc_ns)

    def _measure(self, leg: Leg, *, inbound: bool) -> list[Output]:
        measurement = self._measurement(leg, inbound=inbound)
        return [ReferenceChanged(), measurement] if self._timescale.changed else [measurement]

    def _measurement(self, leg: Leg, *, inbound: bool) -> Measurement:
        self._health.accepted += 1
        self._health.kernel_timestamps = self._kernel_received and self._kernel_sent
        distance_s = accuracy_s(self.master.announcement.accuracy)
        return Measurement(None if inbound else leg, leg if inbound else None, root_distance_s=distance_s)
