"""Choosing between the card's timestamps and the kernel's, for one source.

The kernel's are microseconds further from the wire, so a mixture would look like a path whose delay jumps
at random. Each direction therefore stays with one kind. A sample that lacks the card's timestamp is dropped
while they are in use, and only a run of such samples, or of good ones, changes the kind. The estimator
takes that for a change of route, and so keeps the time that the shorter one, the card's, has shown.
"""

from collections.abc import Sequence
from typing import NamedTuple

from qsyncd.config.timestamping import TimestampingSettings
from qsyncd.measurement import SECOND_NS, Leg, Measurement
from qsyncd.sources.base import CardTimestamp, Event, Health, Output, Received, Transmitted

_MISSES_TO_FALL_BACK = 4
"""In a row. A card that is busy with one packet in ten does that once in 10,000 samples."""
_LONGEST_GAP_NS = 60 * SECOND_NS
"""Two misses will do if they span more, so that a slow poll does not leave the clock long without samples."""
_FIRST_RUN, _LONGEST_RUN = 4, 256
"""How many good ones in a row bring the card's back. It doubles at each fall, so that a poor card rests."""
_KEPT = 64
"""Timestamps that a measurement may yet refer to: more than a PTP port's open Syncs and requests."""


class _Direction:
    """Whether the card's timestamps are in use in one direction."""

    def __init__(self) -> None:
        self.hardware: bool | None = None
        self.problem = ""
        self.missed = 0
        self._contrary = self._steady = self._contrary_since_ns = 0
        self._run = _FIRST_RUN

    def begin(self, card: CardTimestamp) -> bool:
        """The first timestamp sets the kind."""
        if self.hardware is None:
            self.hardware, self.problem = card.raw_ns is not None, card.problem
        return self.hardware

    def count(self, card: CardTimestamp, raw_ns: int) -> None:
        present = card.raw_ns is not None
        self.missed += not present
        self._contrary = 0 if present == self.hardware else self._contrary + 1
        self._steady = self._steady + 1 if self.hardware else 0
        if self._contrary <= 1:
            self._contrary_since_ns = raw_ns
        overdue = self._contrary >= _MISSES_TO_FALL_BACK or raw_ns - self._contrary_since_ns > _LONGEST_GAP_NS
        if overdue if self.hardware else self._contrary >= self._run:
            if self.hardware:
                self._run = _FIRST_RUN if self._steady > _LONGEST_RUN else min(2 * self._run, _LONGEST_RUN)
            self.hardware, self._contrary = present, 0
        self.problem = "" if self.hardware else card.problem or self.problem


class _Choice(NamedTuple):
    card: CardTimestamp
    used: bool
    received: bool


class TimestampSelector:
    """Stands between a source and its driver: events pass through `choose`, and outputs through `screen`."""

    def __init__(self, settings: TimestampingSettings, health: Health) -> None:
        self.required = settings.timestamping == "hardware"
        self.error_s: float | None = None
        """The error of the card's timestamps in the latest sample, if it had any."""
        self._health = health
        self._ingress_ns = round(settings.ingress_latency_seconds * SECOND_NS)
        self._egress_ns = round(settings.egress_latency_seconds * SECOND_NS)
        self._receive, self._transmit = _Direction(), _Direction()
        self._choices: dict[int, _Choice] = {}

    @property
    def known(self) -> bool:
        """Whether a packet has come, so that `kind` means something."""
        return self._receive.hardware is not None

    @property
    def kind(self) -> str:
        """`software`, `hardware`, or `hardware-receive` if only those are the card's."""
        if not self._receive.hardware:
            return "software"
        return "hardware-receive" if self._transmit.hardware is False else "hardware"

    @property
    def problem(self) -> str:
        """Why the kind is not `hardware`, with the cure. It is empty until that is known."""
        return self._receive.problem or self._transmit.problem

    @property
    def missed(self) -> int:
        return self._receive.missed + self._transmit.missed

    def choose(self, event: Event) -> Event:
        if not isinstance(event, Received | Transmitted) or (card := event.card) is None:
            return event
        if isinstance(event, Received):
            wanted, latency_ns = self._receive.begin(card), -self._ingress_ns
            # A neighbour may send no Sync until peer delay works, so a return cannot wait for samples.
            if not wanted and card.raw_ns is not None:
                self._receive.count(card, event.raw_ns)
        else:
            self._transmit.begin(card)
            self._transmit.count(card, event.raw_ns)
            # Alone they would add to the asymmetry, as the kernel's delay is the longer on receipt.
            wanted = bool(self._transmit.hardware) and self._receive.hardware is not False
            latency_ns = self._egress_ns
        if wanted and card.raw_ns is not None:
            event = event._replace(raw_ns=card.raw_ns + latency_ns, kernel_timestamp=True)
        elif wanted:
            event = event._replace(degraded=True)
        if len(self._choices) >= _KEPT:
            del self._choices[next(iter(self._choices))]
        used = wanted and not event.degraded
        self._choices[event.raw_ns] = _Choice(card, used, isinstance(event, Received))
        return event

    def screen(self, outputs: Sequence[Output]) -> list[Output]:
        screened: list[Output] = []
        for output in outputs:
            screened += self._screen(output) if isinstance(output, Measurement) else [output]
        return screened

    def _screen(self, measurement: Measurement) -> list[Output]:
        outbound, inbound = self._choice(measurement.outbound), self._choice(measurement.inbound)
        # A miss counts only here, as a card does not timestamp the stray packets on a port.
        if inbound and measurement.inbound and (inbound.used or inbound.card.raw_ns is None):
            self._receive.count(inbound.card, measurement.inbound.raw_ns)
        choices = [choice for choice in (outbound, inbound) if choice]
        if any(choice.used != self._in_use(received=choice.received) for choice in choices):
            self._health.dropped["mixed_timestamps"] += 1
            return []
        if choices:
            self.error_s = max((choice.card.error_s for choice in choices if choice.used), default=None)
        return [measurement._replace(local_error_s=self.error_s or 0.0)]

    def _in_use(self, *, received: bool) -> bool:
        return self.kind != "software" if received else self.kind == "hardware"

    def _choice(self, leg: Leg | None) -> _Choice | None:
        return self._choices.get(leg.raw_ns) if leg else None
