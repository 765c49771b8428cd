"""One NTP measurement of the system clock, with the daemon's own checks and timestamps."""

import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from random import SystemRandom
from typing import cast

from qsyncd.address import Address, is_numeric
from qsyncd.clock.monitor import MonitorClock
from qsyncd.errors import QsyncdError
from qsyncd.measurement import SECOND_NS, Measurement
from qsyncd.sources.base import (
    Answered,
    Ask,
    Event,
    Failed,
    Open,
    Received,
    Resolve,
    Send,
    Transmitted,
    UdpPeer,
)
from qsyncd.sources.ntp.client import reference_text
from qsyncd.sources.ntp.exchange import Exchange, round_trip_ns
from qsyncd.sources.ntp.packet import Header
from qsyncd.sources.ntp.rejection import RejectedError
from qsyncd.sources.ntp.symmetric import SymmetricKey
from qsyncd.transport.dispatcher import Dispatcher
from qsyncd.transport.handlers import HostResources
from qsyncd.transport.poller import Poller


@dataclass(frozen=True)
class Probe:
    """The field names are the keys of `qsyncd query --json`."""

    address: str
    offset_seconds: float
    delay_seconds: float
    error_bound_seconds: float
    stratum: int
    reference_id: str
    leap: int
    precision_seconds: float
    root_delay_seconds: float
    root_dispersion_seconds: float
    kernel_timestamps: bool


def probe(server: Address, timeout_s: float, source_port: int = 0, key: SymmetricKey | None = None) -> Probe:
    """Ask each address of the server in turn until one answers. The look-up counts towards the time-out."""
    deadline_s = time.monotonic() + timeout_s
    with closing(_Prober(source_port, key)) as prober:
        addresses = [server] if is_numeric(server.host) else prober.resolve(server, deadline_s)
        for left, address in zip(range(len(addresses), 1, -1), addresses, strict=False):
            try:
                return prober.measure(address, time.monotonic() + (deadline_s - time.monotonic()) / left)
            except QsyncdError:
                continue
        return prober.measure(addresses[-1], deadline_s)


class _Prober:
    def __init__(self, source_port: int, key: SymmetricKey | None) -> None:
        self._source_port, self._key = source_port, key
        self._clock = MonitorClock()
        self._poller = Poller()
        self._dispatcher = Dispatcher(self._poller, HostResources(self._clock, Path()))

    def close(self) -> None:
        self._dispatcher.close()

    def resolve(self, name: Address, deadline_s: float) -> list[Address]:
        self._dispatcher.perform(0, Ask("dns", Resolve(name)))
        event = self._next(deadline_s)
        if isinstance(event, Answered):
            return list(dict.fromkeys(cast(list[Address], event.value)))
        reason = event.reason if isinstance(event, Failed) else "the look-up timed out"
        raise QsyncdError(
            f"cannot resolve {name.host}: {reason}; check the name and DNS, or give an IP address"
        )

    def measure(self, address: Address, deadline_s: float) -> Probe:
        exchange = Exchange(SystemRandom(), "never")
        self._dispatcher.events.clear()
        self._dispatcher.perform(0, Open("ntp", UdpPeer(address, self._source_port)))
        self._poller.run_once(0.002)  # for the kernel to turn its receive timestamps on
        request, key = exchange.request(self._clock.read().raw_ns, 0), self._key
        self._dispatcher.perform(0, Send("ntp", key.sign(request) if key else request))
        problem = "no reply in time; check the address, and that no firewall drops NTP"
        problem += f", and {key.advice}" if key else ""
        while event := self._next(deadline_s):
            if isinstance(event, Failed):
                cure = (
                    "" if ";" in event.reason else "; check the address, the route and that the server runs"
                )
                problem = event.reason + cure
                break
            if isinstance(event, Transmitted):
                exchange.sent_ns = event.raw_ns
            elif isinstance(event, Received):
                try:
                    reply = exchange.match(event.data)
                    if key:
                        key.check_reply(event.data)
                    measurement = exchange.complete(reply, event.raw_ns)
                except RejectedError as rejection:
                    problem = (
                        str(rejection)
                        or "what came back was no reply to the request; check the address and port"
                    )
                    if str(rejection):
                        break
                else:
                    assert measurement is not None
                    return self._result(address, reply, measurement, event)
        raise QsyncdError(f"{address}: {problem}")

    def _next(self, deadline_s: float) -> Event | None:
        while not self._dispatcher.events and (left_s := deadline_s - time.monotonic()) > 0:
            self._poller.run_once(min(left_s, 60.0))
        return self._dispatcher.events.popleft()[1] if self._dispatcher.events else None

    def _result(self, address: Address, reply: Header, measurement: Measurement, event: Received) -> Probe:
        assert measurement.inbound is not None
        now, delay_ns = self._clock.read(), round_trip_ns(measurement)
        arrived_ns = now.system_ns - (now.raw_ns - event.raw_ns)
        return Probe(
            address=str(address),
            offset_seconds=(arrived_ns - measurement.inbound.reference_ns - delay_ns / 2) / SECOND_NS,
            delay_seconds=max(0, delay_ns) / SECOND_NS,
            error_bound_seconds=max(0, delay_ns) / 2 / SECOND_NS
            + measurement.precision_s
            + measurement.root_distance_s,
            stratum=reply.stratum,
            reference_id=reference_text(reply),
            leap=reply.leap,
            precision_seconds=measurement.precision_s,
            root_delay_seconds=reply.root_delay_s,
            root_dispersion_seconds=reply.root_dispersion_s,
            kernel_timestamps=event.kernel_timestamp,
        )
