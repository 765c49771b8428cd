"""What the checks of one run share."""

from collections import Counter
from dataclasses import dataclass, field

from qsyncd.measurement import SECOND_NS


@dataclass
class Verdict:
    seed: int
    failures: dict[str, str] = field(default_factory=dict)
    """The first breach of each invariant."""
    counts: Counter = field(default_factory=Counter)
    """What was checked, and what was excused."""


class Watch:
    """Follows a run, and knows the truth that the daemon does not."""

    def __init__(self, plan, simulation, verdict):
        self.plan, self.simulation, self.verdict = plan, simulation, verdict
        self.scenario, self.world, self.host = plan.scenario, simulation.world, simulation.host
        self.counts = verdict.counts
        self.started()

    def started(self):
        """The daemon has started, for the first time or again."""

    def acted(self, action):
        """The daemon's action has been carried out."""

    def sampled(self, row):
        """A row of the trace has been taken."""

    @property
    def now_s(self):
        return self.world.now_ns / SECOND_NS

    def fail(self, invariant, text):
        self.verdict.failures.setdefault(invariant, f"at {self.now_s:.1f} s: {text}")

    def is_right(self, estimate):
        """Whether its interval, carried to this instant, holds true time."""
        now = estimate.at(self.world.raw_ns())
        return self.world.error_ns(now.earliest_ns) <= 0 <= self.world.error_ns(now.latest_ns)

    def lie_of(self, association):
        """From when until when its server is wrong, or None if it has been right so far."""
        kind, address = association.settings.kind, association.source.health.address
        if kind == "pps":  # its seconds are those of the other sources, so their lies are its own
            begun = [span for span in self.plan.lies.values() if span[0] <= self.now_s]
            return (min(start for start, _ in begun), max(end for _, end in begun)) if begun else None
        spans = [
            self.plan.lies[reference.settings.name]
            for reference in self.host.references
            if reference.settings.name in self.plan.lies
            and (
                str(reference.address) == address
                if hasattr(reference, "address")
                else reference.settings.kind == kind
            )
        ]
        return min((span for span in spans if span[0] <= self.now_s), default=None)
