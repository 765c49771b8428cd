"""One source's record of jumps: how long its present time has lasted, and how often it has jumped back."""

from qsyncd.measurement import SECOND_NS

_REVERSALS_TO_BE_UNSTABLE = 3
"""One is a glitch and two are bad luck."""
_STEADY_NS = 3600 * SECOND_NS
_STEADY_SAMPLES = 32
"""Reversals are cleared after an hour without one, or after this many samples if polling is slow."""
_WILD_NS = 128_000_000
"""A sample this far out is no timestamp noise. It is the step threshold of RFC 5905."""


class JumpHistory:
    def __init__(self) -> None:
        self.since_ns = 0
        """The raw instant of its first sample of the time that it now gives."""
        self.samples = 0
        """How many samples have given that time."""
        self.known_ns = 0
        """When those samples were first enough for an estimate."""
        self.unaccepted_ns = 0
        """How far it has jumped since it was last followed."""
        self.pending = False
        """The time that it now gives was found to be a jump, and has not been accepted."""
        self.reversals = 0
        """How often its time has recently jumped backward, or has had a wild sample."""
        self._reversed_ns = self._samples_since_reversal = 0
        self._followed = False
        """Some of the samples that are counted gave a time that was accepted."""

    @property
    def unstable(self) -> bool:
        return self.reversals >= _REVERSALS_TO_BE_UNSTABLE

    def sampled(self, raw_ns: int) -> None:
        if not self.samples:
            self.since_ns = raw_ns
        self.samples += 1
        self._samples_since_reversal += 1
        if self._samples_since_reversal > _STEADY_SAMPLES and raw_ns - self._reversed_ns > _STEADY_NS:
            self.clear_reversals()

    def jumped(self, raw_ns: int, jump_ns: int, since_ns: int, samples: int) -> None:
        """So many samples, from `since_ns` on, have agreed on another time."""
        # A machine that is paused again and again must still catch up, so a like jump adds to the last.
        if not 0 < jump_ns <= 2 * self.unaccepted_ns:
            self.since_ns, self.samples = since_ns, samples
        self.unaccepted_ns += jump_ns
        self.known_ns, self.pending, self._followed = raw_ns, False, False
        if jump_ns < 0:
            self._reversed(raw_ns)

    def had_outlier(self, raw_ns: int, gap_ns: int) -> None:
        """It was this far out for a sample or two, and is back."""
        if abs(gap_ns) > _WILD_NS:
            self.began(raw_ns)
            self._reversed(raw_ns)

    def began(self, raw_ns: int) -> None:
        """The samples before this one are no evidence for the time that it now gives."""
        self.since_ns, self.samples, self._followed = raw_ns, 1, False

    def found(self, raw_ns: int) -> None:
        """Its time is a jump from the time held, even if its own filter went along without seeing one."""
        if self._followed:
            self.began(raw_ns)
        self.pending = True

    def accepted(self) -> None:
        self.unaccepted_ns, self.pending, self._followed = 0, False, True

    def clear_reversals(self) -> None:
        self.reversals = 0

    def _reversed(self, raw_ns: int) -> None:
        """Only a move back counts against the source, since a pause of this machine explains one forward."""
        self.reversals += 1
        self._reversed_ns, self._samples_since_reversal = raw_ns, 0
