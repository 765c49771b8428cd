"""The control laws of "Switched control for quantized feedback systems: invariance and limit cycle
analysis" (Papadopoulos, Terraneo, Leva and Prandini).

Everything is in quanta. The plant is e(k+1) = e(k) + ρ(u(k)) + d(k), and a law sees only ρ(e):

    u(k+1) = u(k)    + ρ(e(k)) - α ρ(e(k+1))     the plain PI, and the switched law if ρ(e(k+1)) ≠ 0
    u(k+1) = ρ(u(k)) + ρ(e(k))                   the switched law if ρ(e(k+1)) = 0

The arithmetic is that of the numbers given: exact for `Fraction`, rounded for `float`.
"""

from fractions import Fraction

Real = int | float | Fraction

DEFAULT_ALPHA = Fraction(11, 8)


def rho(z: Real) -> int:
    """Round to the nearest integer, halves away from zero."""
    whole = int(z)
    # Not int(z + 0.5): that sum rounds up for the float just below one half.
    return whole + int(2 * (z - whole))


def check_alpha(alpha: Real) -> str | None:
    """Raise ValueError for an unstable α. Return what a stable one loses, or None if nothing."""
    if not 1 < alpha < 3:
        raise ValueError(f"the loop is unstable unless 1 < alpha < 3, and alpha is {alpha}; try 1.375")
    if alpha >= 1.5:
        lost = "the quantized error is no longer held to two neighbouring values"
    elif alpha <= 1.25:
        lost = "some starting points settle in a second cycle, with the error up to a quantum off centre"
    else:
        return None
    return f"alpha = {alpha} is outside (1.25, 1.5): {lost}"


class PlainPI:
    """The PI controller (1 - αz)/(z - 1) between two quantizers, starting from e(0) and u(0)."""

    def __init__(self, alpha: Real = DEFAULT_ALPHA, *, error: Real = 0, control: Real = 0) -> None:
        check_alpha(alpha)
        self.alpha = alpha
        self.quantized_error = rho(error)
        self.control = control

    @property
    def quantized_control(self) -> int:
        """ρ(u), which is what the plant receives."""
        return rho(self.control)

    def update(self, error: Real) -> int:
        """Take e(k+1) and return ρ(u(k+1))."""
        measured = rho(error)
        self.control = self._carried(measured) + self.quantized_error - self.alpha * measured
        self.quantized_error = measured
        return rho(self.control)

    def _carried(self, measured: int) -> Real:
        return self.control


class SwitchedPI(PlainPI):
    """The PI whose integrator drops its fraction whenever the quantized error is zero."""

    def _carried(self, measured: int) -> Real:
        return self.control if measured else rho(self.control)


LAWS: dict[str, type[PlainPI]] = {"switched": SwitchedPI, "pi": PlainPI}
