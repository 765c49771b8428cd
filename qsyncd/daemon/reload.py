"""What is read again while the daemon runs."""

import logging
import os
from pathlib import Path

from qsyncd.config.model import Config
from qsyncd.errors import ConfigError
from qsyncd.leap_table import LeapTable, parse_leap_table
from qsyncd.text import read_text

FIXED_KEYS = {
    "daemon": ("state_dir", "control_socket"),
    "clock": ("backend", "tolerance_ppm", "simulated_drift_ppm", "simulated_offset_seconds"),
    "metrics": ("listen",),
    "chronyc": ("listen",),
    "clockbound": ("path",),
    "ntp_server": ("listen", "workers", "max_clients"),
    "nts_server": ("listen",),
}

log = logging.getLogger("qsyncd")


def keep_fixed_keys(running: Config, wanted: Config) -> tuple[Config, list[str]]:
    """The configuration that can be put in force, and the changed keys that need a restart."""
    tables, unapplied = {}, []
    for name, keys in FIXED_KEYS.items():
        old, new = getattr(running, name), getattr(wanted, name)
        if old is None or new is None:
            tables[name] = old
            unapplied += [] if old is new else [f"{'removing' if old else 'adding'} [{name}]"]
            continue
        kept = {key: getattr(old, key) for key in keys if getattr(old, key) != getattr(new, key)}
        tables[name] = new.model_copy(update=kept)
        unapplied += [f"{name}.{key}" for key in kept]
    return wanted.model_copy(update=tables), unapplied


def load_leap_table(path: str) -> LeapTable | None:
    """Many systems have no table, which is fine. One that cannot be used gets a warning."""
    if not os.path.lexists(path):
        return None
    try:
        return parse_leap_table(read_text(Path(path)))
    except (ConfigError, ValueError) as error:
        log.warning("the TAI offset will not be set, as %s is unusable: %s; reinstall tzdata", path, error)
        return None
