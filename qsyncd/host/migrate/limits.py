"""The limits on steering that most daemons have in some form: steps, slews and distances."""

import math

from qsyncd.config.model import DaemonSettings
from qsyncd.host.migrate.draft import Draft

NEVER = math.inf
KERNEL_SLEW_PPM = 500.0
"""The rate of adjtime(3) on Linux, and the most that RFC 5905 allows."""
MAX_DISTANCE_S = 16.0
"""The most that `selection.max_distance_seconds` can be."""

_LEAST_STEP_S = 0.001
_SLEWS_PPM = (200.0, 100_000.0)
"""The range of `servo.max_slew_ppm`. The upper end is the kernel's, so no daemon slewed faster."""


def set_steps(draft: Draft, origin: str, *, startup_s: float, forward_s: float, backward_s: float) -> None:
    """All three are always written, as no other daemon has qsyncd's defaults."""
    limits = {"startup_seconds": startup_s, "forward_seconds": forward_s, "backward_seconds": backward_s}
    draft.set("step", **{key: "never" if s == NEVER else max(s, _LEAST_STEP_S) for key, s in limits.items()})
    draft.note("step", f"When to step the clock, as {origin}.")
    if forward_s == NEVER:
        draft.note("step", "A virtual machine that may be paused catches up sooner with forward_seconds = 2.")


def limit_change(draft: Draft, limit_s: float, difference: str, *, warn: bool = True) -> None:
    """`difference` says what the old daemon did about a larger offset."""
    draft.set("step", max_change_seconds=max(limit_s, _LEAST_STEP_S))
    text = (
        f"{difference}; with step.max_change_seconds, qsyncd accepts any offset at start-up, and later "
        "refuses a larger one but keeps running"
    )
    if warn:
        draft.warn(text)
    else:
        draft.note("step", f"{text}.")


def limit_slew(draft: Draft, rate_ppm: float) -> None:
    slowest, fastest = _SLEWS_PPM
    draft.set("servo", max_slew_ppm=max(slowest, min(rate_ppm, fastest)))
    draft.notes["servo"] = [f"The fastest that {draft.dialect} slewed."]
    if rate_ppm <= KERNEL_SLEW_PPM:
        wait_s = 0.1e6 / max(slowest, rate_ppm)
        draft.note(
            "servo", f"A clock that starts 0.1 s off then needs {wait_s:.0f} s to count as synchronized."
        )
    if rate_ppm < slowest:
        draft.warn(
            f"{draft.dialect} slewed at {rate_ppm:g} ppm at most; "
            f"servo.max_slew_ppm cannot be under {slowest:g}"
        )


def limit_distance(draft: Draft, distance_s: float) -> None:
    draft.set("selection", max_distance_seconds=min(distance_s, MAX_DISTANCE_S))
    if distance_s > MAX_DISTANCE_S:
        draft.warn(
            f"{draft.dialect} was set to accept a root distance over {MAX_DISTANCE_S:g} s, which is the most "
            "that selection.max_distance_seconds allows"
        )


def trust_equally(draft: Draft) -> None:
    """For a daemon that gave authenticated servers no more weight than others."""
    authenticated = [table for table in draft.sources.values() if table["kind"] == "nts" or "key" in table]
    if 0 < len(authenticated) < len(draft.sources):
        draft.set("selection", trust="equal")
        draft.note("selection", f"{draft.dialect} let plain servers outvote authenticated ones.")


def use_no_leap_table(draft: Draft) -> None:
    """Unless one was named. With a table, qsyncd would move CLOCK_TAI, and might add a leap to a smear."""
    if "leap_file" not in draft.tables.get("clock", {}):
        draft.set("clock", leap_file="")
        draft.note(
            "clock", f"{draft.dialect} had no leap second table; remove leap_file to use the system's."
        )


def only_watch(draft: Draft, evidence: str) -> None:
    draft.set("clock", backend="monitor")
    # With that backend these would default to the user's folders, which the service does not have.
    draft.set("daemon", **DaemonSettings().model_dump(include={"state_dir", "control_socket"}))
    draft.warn(
        f"{draft.dialect} only watched the clock ({evidence}), and so will qsyncd; "
        "to steer it, remove backend from [clock]"
    )
