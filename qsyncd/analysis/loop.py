"""The paper's closed loop: the daemon's own law around the plant e(k+1) = e(k) + ρ(u(k)) + d(k)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import count, islice
from typing import NamedTuple

from qsyncd.servo.law import DEFAULT_ALPHA, LAWS, Real, check_alpha, rho


class State(NamedTuple):
    """The error e and the control u at one step, in quanta."""

    error: Real
    control: Real

    @property
    def quantized(self) -> tuple[int, int]:
        """(ρ(e), ρ(u))."""
        return rho(self.error), rho(self.control)


@dataclass(frozen=True)
class Ramp:
    """A disturbance that holds `first` up to step `begin`, and moves linearly to `last` at step `end`."""

    first: Real
    last: Real
    begin: int = 20
    end: int = 40

    def __post_init__(self) -> None:
        if not 0 <= self.begin < self.end:
            raise ValueError(
                f"a ramp must begin, at step 0 or later, before it ends: not {self.begin} to {self.end}"
            )

    def at(self, step: int) -> Real:
        progress = Fraction(min(max(step, self.begin), self.end) - self.begin, self.end - self.begin)
        return self.first + (self.last - self.first) * progress


@dataclass(frozen=True)
class Loop:
    """A disturbance, a tuning and a start. The arithmetic is exact unless one of them is a float."""

    disturbance: Real | Ramp
    alpha: Real = DEFAULT_ALPHA
    error: Real = 0
    control: Real = 0
    controller: str = "switched"

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        if self.controller not in LAWS:
            raise ValueError(f"there is no controller {self.controller!r}; choose {' or '.join(LAWS)}")

    def disturbance_at(self, step: int) -> Real:
        return self.disturbance.at(step) if isinstance(self.disturbance, Ramp) else self.disturbance

    def states(self) -> Iterator[State]:
        """The states at steps 0, 1, 2 and so on, without end."""
        law = LAWS[self.controller](self.alpha, error=self.error, control=self.control)
        error, applied = self.error, law.quantized_control
        for step in count():
            yield State(error, law.control)
            error += applied + self.disturbance_at(step)
            applied = law.update(error)

    def run(self, steps: int) -> list[State]:
        """The states at steps 0 to `steps` - 1."""
        return list(islice(self.states(), steps))

    def run_unquantized(self, steps: int) -> list[State]:
        """The same without either quantizer, where the two laws coincide.

        In floats, because exact denominators would grow with every step.
        """
        error, control = float(self.error), float(self.control)
        states = []
        for step in range(steps):
            states.append(State(error, control))
            following = error + control + self.disturbance_at(step)
            error, control = following, control + error - self.alpha * following
        return states

    def compare(self, steps: int) -> dict[str, list[State]]:
        """The `unquantized`, `pi` and `switched` runs from this start."""
        quantized = {name: replace(self, controller=name).run(steps) for name in ("pi", "switched")}
        return {"unquantized": self.run_unquantized(steps), **quantized}
