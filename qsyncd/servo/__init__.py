"""The rounding operator and the two control laws, usable without the rest of the daemon."""

from qsyncd.servo.law import DEFAULT_ALPHA, PlainPI, SwitchedPI, check_alpha, rho

__all__ = ["DEFAULT_ALPHA", "PlainPI", "SwitchedPI", "check_alpha", "rho"]
