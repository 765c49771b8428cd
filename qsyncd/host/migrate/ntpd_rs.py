"""ntp.toml(5), of ntpd-rs."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

from qsyncd.config.explain import parse_toml
from qsyncd.host.migrate import limits, words
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import Draft, Table
from qsyncd.host.migrate.ntpd_rs_server import carry_servers
from qsyncd.host.migrate.reader import Directive, Reader
from qsyncd.host.migrate.servers import MOST_OF_A_POOL, NTS_POOL, OWN_AUTHORITY, add_socket, polling
from qsyncd.host.migrate.serving import Serving

_KINDS = {"server": "ntp", "pool": "pool", "nts": "nts", "nts-pool": "nts", "sock": "sock", "pps": "pps"}
_DEFAULTS: Table = {
    "source-defaults.poll-interval-limits.min": 4,
    "source-defaults.poll-interval-limits.max": 10,
    "keyset.key-rotation-interval": 86_400,
    "synchronization.local-stratum": 16,
    "synchronization.minimum-agreeing-sources": 3,
    "synchronization.single-step-panic-threshold.forward": 1000,
    "synchronization.single-step-panic-threshold.backward": 1000,
    "synchronization.startup-step-panic-threshold.forward": "inf",
    "synchronization.startup-step-panic-threshold.backward": 86_400,
    "synchronization.algorithm.step-threshold": 0.01,
    "synchronization.algorithm.slew-maximum-frequency-offset": 200e-6,
}
"""The settings that are carried over, by their dotted names."""
_REASONS = words.reasons(
    {
        words.OWN_STATE: "keyset",
        "qsyncd names its own reference id": "reference-id",
        words.OWN_LOGS: "observability warn-on-jump",
        words.OWN_POLLING: "initial-poll-interval",
        words.OWN_TUNING: "algorithm precision measurement_noise_estimate",
        "qsyncd exports other metrics, at the address of listen in [metrics]": "metrics-exporter-listen",
        "selection.max_distance_seconds is the nearest limit": "maximum-source-uncertainty",
        words.NO_EQUIVALENT: "maximum-frequency-steer",
    }
)
"""Each applies to a key, or to all keys of a table that have no reason of their own."""


def translate(reader: Reader, draft: Draft, path: Path, text: str, started: CommandLine) -> None:
    """TOML's parser keeps no line numbers, so they are reported as 0."""
    document = parse_toml(text, str(path))
    servers, exchanges = document.pop("server", []), document.pop("nts-ke-server", [])
    sources = document.pop("source", [])
    settings = _Settings(draft, path, dict(_flatten(document)))
    _carry_limits(draft, settings)
    stratum = int(settings.take("synchronization.local-stratum", words.whole))
    rotate_s = int(settings.take("keyset.key-rotation-interval", words.whole))
    carry_servers(Serving(reader, draft, path), path, servers, exchanges, stratum, rotate_s)
    polls = [
        settings.take(f"source-defaults.poll-interval-limits.{end}", words.whole) for end in ("min", "max")
    ]
    for table in sources if isinstance(sources, list) else [sources]:
        keys = dict(_flatten(table)) if isinstance(table, dict) else {}
        directive = Directive(path, 0, "source", tuple(f"{key} = {value}" for key, value in keys.items()))
        try:
            _add_source(draft, directive, keys, *map(int, polls))
        except ValueError as error:
            draft.skip(directive, str(error))
            continue
        for key in keys:
            draft.skip(directive, _reason(key), key)
    for key, value in settings.left.items():
        draft.skip(Directive(path, 0, key, ("=", str(value))), _reason(key))
    limits.trust_equally(draft)
    limits.use_no_leap_table(draft)


class _Settings:
    def __init__(self, draft: Draft, path: Path, given: Table) -> None:
        self._draft, self._path = draft, path
        self.left = given

    def take(self, name: str, read: Callable[[str], float]) -> float:
        """A value that cannot be read is reported, and the default stands in."""
        if name in self.left:
            word = str(self.left.pop(name))
            try:
                return read(word)
            except ValueError as error:
                self._draft.skip(Directive(self._path, 0, name, ("=", word)), str(error))
        return read(str(_DEFAULTS[name]))


def _flatten(table: Table, prefix: str = "") -> Iterator[tuple[str, object]]:
    """A panic threshold may be one value for both directions. No setting lies deeper than three tables."""
    for key, value in table.items():
        if isinstance(value, dict) and prefix.count(".") < 3:
            yield from _flatten(value, f"{prefix}{key}.")
        elif f"{prefix}{key}.forward" in _DEFAULTS:
            yield from ((f"{prefix}{key}.{direction}", value) for direction in ("forward", "backward"))
        else:
            yield f"{prefix}{key}", "..." if isinstance(value, dict) else value


def _reason(key: str) -> str:
    return next(
        (_REASONS[part] for part in reversed(key.split(".")) if part in _REASONS), words.NO_EQUIVALENT
    )


def _threshold_s(word: str) -> float:
    return math.inf if word.lower() == "inf" else words.number(word)


def _carry_limits(draft: Draft, settings: _Settings) -> None:
    def agreeing(word: str) -> int:
        draft.set("selection", min_sources=max(1, words.whole(word)))
        return words.whole(word)

    def panic_s(name: str) -> list[float]:
        key = f"synchronization.{name}-step-panic-threshold"
        return [settings.take(f"{key}.{direction}", _threshold_s) for direction in ("forward", "backward")]

    settings.take("synchronization.minimum-agreeing-sources", agreeing)
    draft.note("selection", "As ntpd-rs's minimum-agreeing-sources, which is 3 by default.")
    step_s = settings.take("synchronization.algorithm.step-threshold", _threshold_s)
    limits.set_steps(draft, "ntpd-rs did", startup_s=step_s, forward_s=step_s, backward_s=step_s)
    rate = settings.take("synchronization.algorithm.slew-maximum-frequency-offset", words.number)
    limits.limit_slew(draft, round(rate * 1e6, 3))
    if (limit_s := min(later_s := panic_s("single"))) < math.inf:
        difference = "ntpd-rs exited rather than step a running clock {:g} s forward or {:g} s back".format(
            *later_s
        )
        limits.limit_change(draft, limit_s, difference, warn=limit_s != max(later_s))
    at_startup = zip(panic_s("startup"), ("forward", "back"), strict=True)
    if refused := [f"{direction} by over {s:g} s" for s, direction in at_startup if s < math.inf]:
        draft.warn(
            f"at start-up ntpd-rs refused to step {' or '.join(refused)}; qsyncd makes a step of any size "
            'then, unless step.startup_seconds is "never"'
        )


def _add_clock(draft: Draft, kind: str, keys: Table) -> None:
    path = str(keys.pop("path", ""))
    table = {"accuracy_seconds": keys.pop("accuracy")} if "accuracy" in keys else {}
    if kind == "sock":
        add_socket(draft, path, table)
        return
    period_s = words.number(str(keys.pop("period", 1)))
    if not 0 < period_s <= 1:
        raise ValueError("qsyncd needs at least one pulse a second")
    rate = {"rate": round(1 / period_s)} if period_s < 1 else {}
    draft.add_source({"kind": "pps", "device": path} | rate | table)


def _add_source(draft: Draft, directive: Directive, keys: Table, low: int, high: int) -> None:
    """Takes from `keys` what it carries over."""
    mode = str(keys.pop("mode", "")).strip().lower()
    if (kind := _KINDS.get(mode)) is None:
        draft.lose_clock(directive)
    if kind in ("sock", "pps"):
        _add_clock(draft, kind, keys)
        return
    low = words.whole(str(keys.pop("poll-interval-limits.min", low)))
    high = words.whole(str(keys.pop("poll-interval-limits.max", high)))
    table: Table = {"kind": kind, "address": keys.pop("address", "")}
    table |= polling(draft, directive, low, max(low, high))
    if (count := keys.pop("count", None)) is not None and kind == "pool":
        table["servers"] = min(words.whole(str(count)), MOST_OF_A_POOL)
    if "certificate-authority" in keys:
        table["ca_file"] = keys.pop("certificate-authority")
    if keys.get("ntp-version") == 4:
        del keys["ntp-version"]
    draft.add_source(table)
    if "ca_file" in table:
        draft.warn_of(table["ca_file"], OWN_AUTHORITY)
    if mode == "nts-pool" and count != 1:
        draft.warn_of(table["address"], NTS_POOL)
