"""The log lines about sources: one when a source gets into trouble, and one when it is well again."""

import logging

from qsyncd.clock.protocol import Reading
from qsyncd.engine.actions import Action, Notice
from qsyncd.engine.tracker import Tracker
from qsyncd.measurement import SECOND_NS
from qsyncd.snapshot import SourceState
from qsyncd.text import duration, printable

_TROUBLED = (SourceState.UNREACHABLE, SourceState.DISTANT, SourceState.FALSETICKER)
_JUMPS_APART_NS = 3600 * SECOND_NS
"""A source that keeps jumping is mentioned no more often."""


class Journal:
    def __init__(self, outbox: list[Action]) -> None:
        self._outbox = outbox
        self._troubles: dict[Tracker, tuple[SourceState, str]] = {}
        self._quiet_until_ns: dict[Tracker, int] = {}
        self._addresses: dict[Tracker, str] = {}

    def review(self, tracker: Tracker) -> None:
        """Call after each vote."""
        problem = tracker.source.health.problem
        self._addresses.setdefault(tracker, tracker.source.health.address)
        if tracker.state in _TROUBLED:
            if self._troubles.get(tracker) != (tracker.state, problem):
                self._troubles[tracker] = (tracker.state, problem)
                self._write(logging.WARNING, tracker, f"{tracker.state}: {tracker.reason}")
        elif tracker in self._troubles and not problem and not tracker.probation and tracker.estimate:
            del self._troubles[tracker]
            self._write(logging.INFO, tracker, "in use" if tracker.weight else "usable again")

    def turned(self, tracker: Tracker) -> None:
        """Call before its history is dropped. Trying one dead server after another is no news."""
        before, address = self._addresses.get(tracker), tracker.source.health.address
        self._addresses[tracker] = address
        if tracker.estimate and address not in ("", before):
            self._write(logging.INFO, tracker, f"now using {printable(address)}")

    def jumped(self, now: Reading, tracker: Tracker, jump_ns: int) -> None:
        if now.raw_ns >= self._quiet_until_ns.get(tracker, 0):
            self._quiet_until_ns[tracker] = now.raw_ns + _JUMPS_APART_NS
            size = duration(jump_ns / SECOND_NS, signed=True)
            other = ", or this machine was paused" if jump_ns > 0 else ""
            self._write(logging.WARNING, tracker, f"its time jumped by {size}{other}")

    def sample(self, now: Reading, tracker: Tracker) -> None:
        if (offset_s := tracker.sample_offset_s(now)) is not None:
            delay = duration(tracker.filter.delay_s or 0.0)
            self._write(logging.DEBUG, tracker, f"offset {duration(offset_s, signed=True)}, delay {delay}")

    def discard(self, tracker: Tracker) -> None:
        for table in (self._troubles, self._quiet_until_ns, self._addresses):
            table.pop(tracker, None)

    def _write(self, level: int, tracker: Tracker, text: str) -> None:
        self._outbox.append(Notice(level, f"source {tracker.name}: {text}"))
