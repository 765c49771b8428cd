"""The configuration of a ptp4l that follows a master. Each of its ports becomes a source."""

from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeVar

from qsyncd.config.explain import validate
from qsyncd.config.ptp import MAX_UNICAST_MASTERS, PtpSettings, transport_of, unicast_address
from qsyncd.config.ptp_profiles import PROFILES
from qsyncd.errors import ConfigError
from qsyncd.host.migrate import words
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import Draft, Table
from qsyncd.host.migrate.lines import UNKNOWN
from qsyncd.host.migrate.ptp4l_file import GLOBAL, TABLE, Options, add_command_line, lines, read_file
from qsyncd.host.migrate.ptp4l_options import KEYS, NOT_NEEDED, RENAMED, UNSUPPORTED, integer
from qsyncd.host.migrate.reader import MAX_DIRECTIVES, Directive, Reader
from qsyncd.text import printable

Value = TypeVar("Value")

_ROLE = ("clientonly", "serveronly", "gmcapable", "clockclass", "clock_type")
_CLOCK = ("step_threshold", "first_step_threshold", "free_running", "kernel_leap", "clock_servo")
_HANDLED = {*KEYS, *_ROLE, *_CLOCK, TABLE}
_FIRST_FOLLOWER_CLASS, _FOLLOWER_ONLY_CLASS = 128, 255
_LEAST_STEP_S = 0.001
"""The least threshold that [step] takes."""
_FIRST_STEP_S = 0.00002
"""ptp4l's default. qsyncd slews that much in no time, so its own default stands in."""


def recognizes(path: Path, text: str) -> bool:
    """By a section or an option that no other daemon's file has."""
    directives = list(islice(lines(path, text), MAX_DIRECTIVES))
    sections = {directive.arguments[0].lower() for directive in directives if directive.name == "["}
    names = {RENAMED.get(directive.name, directive.name) for directive in directives}
    known = "ptp" in path.name or names & {*_HANDLED, *UNSUPPORTED, *NOT_NEEDED}
    if "[source" in sections:
        return False
    return bool(names & {*KEYS, *_ROLE} or TABLE in sections or (GLOBAL in sections and known))


def translate(
    reader: Reader, draft: Draft, path: Path, text: str, started: CommandLine, interfaces: Sequence[str] = ()
) -> None:
    found = read_file(reader, path, text)
    add_command_line(reader, path, found)
    ports = {name: found.ports.get(name, {}) for name in interfaces} or found.ports
    if not ports:
        raise ConfigError(f"{path} names no interface, as ptp4l gets it with -i; give it with --interface")
    translator = _Translator(draft, found.tables)
    translator.check_role(found.options)
    for name, options in ports.items():
        translator.add_port(name, found.options | options)
    if not draft.sources:
        raise ConfigError(
            f"{path} has no port that can follow a master, and qsyncd is never one; keep ptp4l for that, "
            'and use its clock with kind = "phc"'
        )
    translator.set_clock(found.options)
    for options in (found.options, *ports.values()):
        translator.account_for(options)
    for name in found.ports.keys() - ports.keys():
        draft.warn_of(name, "the port {} is left out, as --interface does not name it")
    for directive in found.replaced:
        draft.skip(directive, "not needed: a later setting overrides it")


class _Translator:
    def __init__(self, draft: Draft, tables: list[list[Directive]]) -> None:
        self._draft = draft
        self._tables = tables
        self._skipped: set[Directive] = set()

    def check_role(self, options: Options) -> None:
        clock_type = self._value(options, "clock_type", str.upper, "OC")
        clock_class = self._value(options, "clockclass", integer, 248)
        only_follows = (
            self._value(options, "clientonly", integer, 0)
            or not self._value(options, "gmcapable", integer, 1)
            or clock_class == _FOLLOWER_ONLY_CLASS
        )
        if clock_type.endswith("_TC") or (clock_class < _FIRST_FOLLOWER_CLASS and not only_follows):
            role = "a transparent clock" if clock_type.endswith("_TC") else "a grandmaster"
            raise ConfigError(
                f"{self._draft.origin} is for {role}, and qsyncd only follows; keep ptp4l for that, "
                'and use its clock with kind = "phc"'
            )
        if not only_follows:
            self._draft.warn(
                "ptp4l could also be a master here, as clientOnly is not set, and qsyncd is never one; "
                "check that no other host depends on that"
            )

    def add_port(self, interface: str, options: Options) -> None:
        if self._value(options, "serveronly", integer, 0):
            self._draft.warn_of(interface, "{} served PTP to other hosts, and qsyncd does not")
            return
        keys = self._keys(options)
        profile = _profile(keys)
        implied = {name: field.default for name, field in PtpSettings.model_fields.items()}
        implied |= PROFILES[profile].values
        table = {"kind": "ptp", "interface": interface} | (
            {} if profile == "default" else {"profile": profile}
        )
        try:
            self._draft.add_source(
                table | {key: value for key, value in keys.items() if value != implied[key]}
            )
        except ValueError as error:
            problem = printable(
                f"{self._draft.origin}: the port {interface} cannot be carried over: {error}", 600
            )
            raise ConfigError(problem) from None
        if "unicast_masters" not in keys and self._value(options, "inhibit_multicast_service", integer, 0):
            self._draft.warn_of(
                interface,
                "{} has no table of unicast masters, though its network seems to have no multicast; "
                "list them in unicast_masters",
            )
        if keys["timestamping"] == "hardware":
            self._draft.warn(
                "qsyncd steers the system clock and leaves the card's clock running free; stop ptp4l and "
                "phc2sys, and check that no program needs the card's clock to be right"
            )

    def set_clock(self, options: Options) -> None:
        draft = self._draft
        if (
            first_s := self._value(options, "first_step_threshold", words.number, _FIRST_STEP_S)
        ) != _FIRST_STEP_S:
            draft.set("step", startup_seconds=_threshold(first_s))
        if (later := _threshold(self._value(options, "step_threshold", words.number, 0.0))) == "never":
            draft.set("step", forward_seconds=later)
            draft.note("step", "ptp4l stepped the clock only at start-up.")
        else:
            draft.set("step", forward_seconds=later, backward_seconds=later)
        if not self._value(options, "kernel_leap", integer, 1):
            draft.set("clock", leap="slew")
        servo = self._value(options, "clock_servo", str.lower, "pi")
        if servo in ("ntpshm", "refclock_sock"):
            draft.warn(
                "ptp4l passed its samples to an NTP daemon; import that daemon's servers too, and stop it"
            )
        elif servo == "nullf" or self._value(options, "free_running", integer, 0):
            draft.set("clock", backend="monitor")
            draft.warn("ptp4l did not steer a clock, so qsyncd only monitors; remove `backend` to steer")

    def account_for(self, options: Options) -> None:
        for name, directive in options.items():
            if name in UNSUPPORTED:
                inert, reason = UNSUPPORTED[name]
                if " ".join(directive.arguments).lower() != inert.lower():
                    self._skip(directive, reason)
            elif name not in _HANDLED:
                self._skip(directive, NOT_NEEDED.get(name) or NOT_NEEDED.get(name.partition(".")[0], UNKNOWN))

    def _keys(self, options: Options) -> Table:
        """Every key that matters to this port, with ptp4l's default where the file is silent."""
        peer = self._key(options, "delay_mechanism") == "p2p"
        transport = self._key(options, "network_transport")
        masters = self._unicast_masters(options, transport)
        unused = {"logmindelayreqinterval", "hybrid_e2e"} if peer else {"logminpdelayreqinterval"}
        unused |= (
            {"hybrid_e2e"} if masters else {"logannounceinterval", "logsyncinterval", "unicast_req_duration"}
        )
        unused |= {"udp6_scope", "udp_ttl", "dscp_event"} if transport == "l2" else {"ptp_dst_mac"}
        keys = {key.name: self._key(options, name) for name, key in KEYS.items() if name not in unused}
        return keys | ({"unicast_masters": masters} if masters else {})

    def _key(self, options: Options, name: str) -> object:
        key = KEYS[name]

        def read(word: str) -> object:
            value = key.read(word)
            try:
                return getattr(validate(PtpSettings, {"interface": "eth0", key.name: value}, ""), key.name)
            except ConfigError as error:
                raise ValueError(str(error)) from None

        return self._value(options, name, read, key.read(key.default))

    def _unicast_masters(self, options: Options, transport: object) -> list[str]:
        if not (number := self._value(options, TABLE, integer, 0)):
            return []
        for table in self._tables:
            if self._value({each.name: each for each in table}, "table_id", integer, 0) == number:
                masters = [address for each in table if (address := self._master(each, transport))]
                if not 0 < len(masters) <= MAX_UNICAST_MASTERS:
                    raise ConfigError(
                        f"{self._draft.origin}: the table with table_id {number} has {len(masters)} masters "
                        f"for the port's network_transport; list from 1 to {MAX_UNICAST_MASTERS}"
                    )
                return masters
        raise ConfigError(f"{self._draft.origin} has no [{TABLE}] with table_id {number}; add it")

    def _master(self, line: Directive, transport: object) -> str | None:
        if line.name == "peer_address":
            self._skip(line, "qsyncd sends peer delay requests only to their multicast group")
        elif line.name not in ("udpv4", "udpv6", "l2", "table_id"):
            self._skip(line, NOT_NEEDED.get(line.name, UNKNOWN))
        elif line.name != "table_id":
            if (address := unicast_address("".join(line.arguments))) and transport_of(address) == transport:
                return address
            self._skip(line, "it is not one host's address on the port's network_transport")
        return None

    def _value(self, options: Options, name: str, read: Callable[[str], Value], default: Value) -> Value:
        if (directive := options.get(name)) is None:
            return default
        try:
            if len(directive.arguments) != 1:
                raise ValueError("it must have one value")
            return read(directive.arguments[0])
        except ValueError as error:
            self._skip(directive, str(error))
            return default

    def _skip(self, directive: Directive, reason: str) -> None:
        """Once, though a global option is read for each port."""
        if directive not in self._skipped:
            self._skipped.add(directive)
            self._draft.skip(directive, reason)


def _threshold(seconds: float) -> float | str:
    return max(seconds, _LEAST_STEP_S) if seconds > 0 else "never"


def _profile(keys: Table) -> str:
    """The profile that these keys show beyond doubt. The others differ from the default only in values."""
    telecom = keys["master_selection"] == "g.8275"
    for name in ("802.1as", *(("g.8275.1", "g.8275.2") if telecom else ())):
        _, _, allowed, negotiates = PROFILES[name]
        if negotiates == ("unicast_masters" in keys) and all(keys.get(k) in v for k, v in allowed.items()):
            return name
    return "default"
