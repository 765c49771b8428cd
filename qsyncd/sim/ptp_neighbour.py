"""The peer delay mechanism of a simulated master, or of the bridge between it and the host."""

from functools import partial
from typing import TYPE_CHECKING

from qsyncd.sim.world import nanoseconds
from qsyncd.sources.ptp.messages import CORRECTION_PER_NS, TWO_STEP, Kind, Message, encode_timestamp

if TYPE_CHECKING:
    from qsyncd.sim.ptp import PtpMaster

_ALLOWED_LOST_RESPONSES = 3  # of IEEE 802.1AS


class Neighbour:
    def __init__(self, master: "PtpMaster") -> None:
        self.link_delay_ns: int | None = None
        """By the host's latest answer."""
        self._master = master
        self._sequence = self._lost = self._asked_ns = 0
        self._parts_ns: dict[Kind, int] = {}

    @property
    def as_capable(self) -> bool:
        return self.link_delay_ns is not None and self._lost <= _ALLOWED_LOST_RESPONSES

    def ask(self) -> None:
        self._sequence, self._lost = (self._sequence + 1) & 0xFFFF, self._lost + 1
        self._asked_ns, self._parts_ns = self._master.world.now_ns, {}
        self._master.emit(Message(Kind.PDELAY_REQ, self._port, self._sequence, bytes(20)))

    def receive(self, message: Message) -> None:
        world = self._master.world
        if message.kind is Kind.PDELAY_REQ:
            turnaround_ns = nanoseconds(self._master.settings.turnaround_seconds)
            world.after(turnaround_ns, partial(self._respond, message, self._time_ns()))
        elif message.requester == self._port and message.sequence == self._sequence:
            # The two parts of (t4 - t1) - (t3 - t2).
            self._parts_ns[message.kind] = (
                world.now_ns - self._asked_ns + message.timestamp_ns()
                if message.kind is Kind.PDELAY_RESP
                else -message.timestamp_ns()
            )
            if len(self._parts_ns) == 2:
                self.link_delay_ns, self._lost = sum(self._parts_ns.values()) // 2, 0

    @property
    def _port(self) -> bytes:
        master = self._master
        return master.port if master.settings.neighbour_drift_ppm is None else b"bridge" + master.port[6:]

    def _time_ns(self) -> int:
        if (drift_ppm := self._master.settings.neighbour_drift_ppm) is None:
            return self._master.time_ns()
        return round(self._master.world.now_ns * (1 + drift_ppm * 1e-6))

    def _respond(self, request: Message, arrived_ns: int) -> None:
        master, left_ns = self._master, self._time_ns()

        def reply(kind: Kind, time_ns: int) -> Message:
            return Message(kind, self._port, request.sequence, encode_timestamp(time_ns) + request.sender)

        if master.settings.two_step:
            master.emit(reply(Kind.PDELAY_RESP, arrived_ns)._replace(flags=TWO_STEP))
            follow_up = partial(master.emit, reply(Kind.PDELAY_RESP_FOLLOW_UP, left_ns))
            master.world.after(nanoseconds(master.settings.follow_up_lag_seconds), follow_up)
        else:
            # A master's clock may jump in between, by more than the field holds.
            correction = max(-(1 << 62), min(1 << 62, (left_ns - arrived_ns) * CORRECTION_PER_NS))
            master.emit(reply(Kind.PDELAY_RESP, 0)._replace(correction=correction))
