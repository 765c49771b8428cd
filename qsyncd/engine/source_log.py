"""The log lines about sources: one when a source gets into trouble, and one when it is well again."""

import logging

from qsyncd.clock.protocol import Reading
from qsyncd.engine.actions import Action, Notice
from qsyncd.engine.association import MAX_RATE_CHANGE, Association
from qsyncd.measurement import SECOND_NS
from qsyncd.snapshot import SourceState
from qsyncd.text import duration, printable

_WRONG = (SourceState.FALSETICKER, SourceState.UNSTABLE)
_TROUBLED = (SourceState.UNREACHABLE, SourceState.DISTANT, *_WRONG)
_JUMPS_APART_NS = 3600 * SECOND_NS
"""A source that keeps jumping is mentioned no more often."""


class SourceLog:
    def __init__(self, outbox: list[Action]) -> None:
        self._outbox = outbox
        self._troubles: dict[Association, tuple[str, str, bool]] = {}
        self._quiet_until_ns: dict[Association, int] = {}
        self._addresses: dict[Association, str] = {}
        self._timestamping: dict[Association, str] = {}

    def review(self, association: Association) -> None:
        """Call after each selection."""
        problem = association.source.health.problem
        self._addresses.setdefault(association, association.source.health.address)
        if association.state in _TROUBLED:
            kind = "wrong" if association.state in _WRONG else association.state
            trouble = (kind, problem, association.impossible_ns is None)
            if self._troubles.get(association) != trouble:
                self._troubles[association] = trouble
                self._write(logging.WARNING, association, f"{association.state}: {association.reason}")
        elif (
            association in self._troubles
            and not problem
            and not association.probation
            and association.estimate
        ):
            del self._troubles[association]
            self._write(logging.INFO, association, "in use" if association.weight else "usable again")

    def timestamping(self, association: Association) -> None:
        """Say which timestamps are in use, once that is known and whenever it changes."""
        selector = association.timestamps
        if not selector or not selector.known or self._timestamping.get(association) == selector.kind:
            return
        self._timestamping[association] = selector.kind
        level = logging.WARNING if selector.problem and selector.required else logging.INFO
        why = f": {printable(selector.problem, 2000)}" if selector.problem else ""
        self._write(level, association, f"using {selector.kind} timestamps{why}")

    def server_changed(self, association: Association) -> None:
        """Call before its history is dropped. Trying one dead server after another is no news."""
        before, address = self._addresses.get(association), association.source.health.address
        self._addresses[association] = address
        if association.estimate and address not in ("", before):
            self._write(logging.INFO, association, f"now using {printable(address)}")

    def jumped(self, now: Reading, association: Association, before_ns: int) -> None:
        """`before_ns` is the raw instant of its last sample before the jump."""
        if now.raw_ns < self._quiet_until_ns.get(association, 0):
            return
        self._quiet_until_ns[association] = now.raw_ns + _JUMPS_APART_NS
        size = duration(association.jump_ns / SECOND_NS, signed=True)
        if abs(association.jump_ns) < MAX_RATE_CHANGE * (now.raw_ns - before_ns):
            # It is too soon to tell which of the two has changed.
            self._write(
                logging.INFO, association, f"its time moved by {size} against this machine's oscillator"
            )
        else:
            other = ", or this machine was paused" if association.jump_ns > 0 else ""
            self._write(logging.WARNING, association, f"its time jumped by {size}{other}")

    def sample(self, now: Reading, association: Association) -> None:
        if (offset_s := association.sample_offset_s(now)) is not None:
            delay = duration(association.filter.delay_s or 0.0)
            self._write(
                logging.DEBUG, association, f"offset {duration(offset_s, signed=True)}, delay {delay}"
            )

    def discard(self, association: Association) -> None:
        for table in (self._troubles, self._quiet_until_ns, self._addresses, self._timestamping):
            table.pop(association, None)

    def _write(self, level: int, association: Association, text: str) -> None:
        self._outbox.append(Notice(level, f"source {association.name}: {text}"))
