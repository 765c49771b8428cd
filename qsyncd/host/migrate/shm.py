"""A shared-memory reference clock, as chrony and ntpd both have it."""

from qsyncd.host.migrate.draft import Draft, Table


def add_segment(draft: Draft, unit: int, keys: Table, *, any_writer: bool) -> None:
    draft.add_source({"kind": "shm", "unit": unit} | keys | ({"any_writer": True} if any_writer else {}))
    subject = f"shared memory unit {unit}"
    if any_writer:
        draft.warn_of(
            subject, "{} lets any user set the time, as it did before; remove any_writer if root writes it"
        )
    # Unit 0 nearly always has serial time, but gpsd may put the pulses of a separate device in unit 2.
    if unit and unit % 2 == 0 and not keys.keys() & {"accuracy_seconds", "pulse"}:
        draft.warn_of(
            subject,
            "{} is taken for serial time, good to 0.5 s; if it has pulses, set accuracy_seconds = 1e-6",
        )
