"""All that users may rely on, as lines of text that each state one fact.

A later version keeps every line of a release, and may add more. The exception is a line of the form
`X requires Y`: that may go, but a released X may not gain one.

To record a release under its version in released/, put its package first on the path:

    PYTHONPATH=RELEASE:. python -P -m tests.compatibility.surface
"""

import dataclasses
import http.client
import inspect
import socket
import tempfile
from enum import Enum
from fractions import Fraction
from importlib import import_module
from pathlib import Path

import click
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

from qsyncd import __version__, analysis, servo, sim
from qsyncd.cli import main
from tests.compatibility.running import (
    Daemon,
    ask,
    free_address,
    ntp_reply,
    report,
    server_tables,
    udp_server,
)

RELEASED = Path(__file__).with_name("released")

_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}
_ENUMERATED_LABELS = ("state", "kind", "quantized_error", "le", "result", "method", "code")
_RESULTS = (
    "qsyncd.Interval",
    "qsyncd.sim.Row",
    "qsyncd.sim.Summary",
    "qsyncd.analysis.Cycle",
    "qsyncd.analysis.Prediction",
)
"""Users only read these, so they may gain fields at the end."""
_EVERY_KIND_OF_SOURCE = """
source = [
    { kind = "ntp", address = "192.0.2.1" },
    { kind = "pool", address = "pool.example" },
    { kind = "nts", address = "nts.example" },
    { kind = "ptp", interface = "eth0" },
    { kind = "phc", device = "/dev/ptp0" },
    { kind = "sock", path = "/run/gps.sock" },
    { kind = "shm", unit = 0 },
    { kind = "pps", device = "/dev/pps0" },
]
"""


def commands(_folder):
    return _command(main, "qsyncd")


def _command(command, name):
    context = click.Context(command, **command.context_settings)
    yield name
    position = 0
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Argument):
            position += 1
            spellings = [f"argument {position}"]
        else:
            spellings = parameter.opts + parameter.secondary_opts
        if parameter.required:
            yield f"{name} requires {spellings[0]}"
        count = 0 if getattr(parameter, "is_flag", False) else parameter.nargs
        for spelling in spellings:
            yield f"{name} {spelling} takes {'any number' if count < 0 else count}"
            yield from (f"{name} {spelling} = {choice}" for choice in getattr(parameter.type, "choices", ()))
    if isinstance(command, click.Group):
        for word in command.list_commands(context):
            yield from _command(command.get_command(context, word), f"{name} {word}")


def keys(_folder):
    """A scenario takes every key of the configuration. `reports` has the daemon's own list of those."""
    schema = sim.Scenario.model_json_schema()
    yield from _keys(schema, "scenario", schema["$defs"])
    yield from (f"built-in scenario {entry['name']}" for entry in report("simulate", "--list"))


def _keys(schema, path, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    for member in schema.get("anyOf", []) + schema.get("oneOf", []):
        yield from _keys(member, path, definitions)
    if "properties" in schema:
        kinds = _literals(schema["properties"].get("kind", {}))
        for table in [f"{path}({kind})" for kind in kinds] or [path]:
            yield table
            yield from (f"{table} requires {key}" for key in schema.get("required", ()))
            for key, value in schema["properties"].items():
                yield from _keys(value, f"{table}.{key}", definitions)
    elif "items" in schema:
        yield from _keys(schema["items"], f"{path}[]", definitions)
    elif literals := _literals(schema):
        yield from (f"{path} = {literal}" for literal in literals)
    elif schema.get("type", "null") != "null":
        yield f"{path} takes {schema['type']}"
        if schema["type"] == "number":
            yield f"{path} takes integer"


def _literals(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum", [])


def _shape(value, path, *, typed=True):
    yield path
    if typed and value is not None:
        yield f"{path} is {_JSON_TYPES[type(value)]}"
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _shape(member, f"{path}.{key}", typed=typed)
    elif isinstance(value, list):
        for member in value:
            yield from _shape(member, f"{path}[]", typed=typed)


def reports(folder):
    """The JSON of the commands that need no daemon."""
    config, chrony = folder / "qsyncd.toml", folder / "root/etc/chrony/chrony.conf"
    config.write_text(f'{_EVERY_KIND_OF_SOURCE}[clock]\nbackend = "monitor"\n')
    chrony.parent.mkdir(parents=True)
    chrony.write_text("server ntp.example iburst\nmailonchange root 0.5\n")
    root = ("--root", folder / "root")
    tiny_map = ("--alphas", 1, "--deltas", 4, "--starts", 2, "--jobs", 1)
    for name, arguments in {
        "check-config": [config],
        "release": ["--config", config],
        "import-config": [*root, "/etc/chrony/chrony.conf"],
        "install": root,
        "uninstall": root,
        "simulate": ["--duration", 300],
        "simulate --compare": ["--duration", 100],
        "simulate --list": [],
        "analyze cycle": [],
        "analyze figures": [
            "--output",
            folder / "figures",
            "--grid",
            "quick",
            "--jobs",
            1,
            "--format",
            "svg",
        ],
        "analyze predict": ["--drift-ppm", 137],
        "analyze reach": tiny_map,
        "analyze reach --estimate": tiny_map,
        "analyze table": [],
        "analyze trajectory": [],
    }.items():
        yield from _shape(report(*name.split(), *arguments), f"{name}: ")
    # Whether this copy of the command is an obstacle depends on where it and its Python lie.
    yield from _shape(report("install", *root, "--dry-run", "--executable", "/home/qsyncd"), "install: ")
    for source in report("check-config", config)["source"]:
        yield from _shape(source, f"check-config: .source[]({source['kind']})")
    # Which of its values are still null depends on the speed of the machine.
    yield from _shape(report("demo", "--duration", 0.3, "--listen", ""), "demo: ", typed=False)
    yield from (f"analyze figures: writes {path.name}" for path in (folder / "figures").iterdir())
    trace = folder / "trace.csv"
    report("simulate", "--duration", 10, "--csv", trace)
    yield from _columns(trace, "simulate")


def _columns(path, command):
    for position, column in enumerate(path.read_text().splitlines()[0].split(","), 1):
        yield f"{command} --csv: column {position} is {column}"
    path.unlink()


def daemon(folder):
    """What a synchronized daemon tells its socket, its commands and Prometheus."""
    listen = free_address()
    # The runt is there to be counted as dropped.
    with udp_server(lambda request: [b"runt", ntp_reply(request)]) as server:
        source = f'[[source]]\naddress = "{server}"\nminpoll = -4\nmaxpoll = -4\n'
        with Daemon(folder, source, listen) as running:
            yield from _shape(running.status(lambda status: status["synchronized"]), "request status: ")
            for name in ("status", "sources", "wait"):
                yield from _shape(report(name, "--socket", running.socket), f"{name}: ")
            yield from _http(listen)
            with udp_server(lambda request: [ntp_reply(request)]) as server:
                yield from _shape(report("query", server), "query: ")
                yield from _shape(report("doctor", "--config", running.config, server), "doctor: ")
    yield from _shape(report("wait", "--socket", running.socket, "--timeout", 0), "wait, with no daemon: ")


def server(folder):
    """The same for a daemon that also serves NTP and NTS, with its commands and its records."""
    listen, address = free_address(), free_address(socket.SOCK_DGRAM)
    with udp_server(lambda request: [ntp_reply(request)]) as source:
        tables = server_tables(folder, address) + "[history]\nmeasurements = true\n"
        tables += f'[[source]]\naddress = "{source}"\nminpoll = -4\nmaxpoll = -4\n'
        with Daemon(folder, tables, listen) as running:
            running.status(lambda status: status["synchronized"] and status["server"]["workers"] == 2)
            ask(address, b"\x23".ljust(48, b"\1"))
            # A replay has figures only once a control period has passed while synchronized.
            periods = running.status(lambda status: status["server"]["clients"])["counters"]["periods"]
            status = running.status(lambda status: status["counters"]["periods"] > periods)
            yield from _shape(status["server"], "request status: .server")
            yield from _shape(report("status", "--socket", running.socket)["server"], "status: .server")
            yield from (fact for fact in _http(listen) if " qsyncd_server_" in fact)
            yield from _shape(report("clients", "--socket", running.socket), "clients: ")
            yield from _shape(running.request("history"), "request history: ")
            # These replies hold a status, whose values may be null just after a step.
            for name in ("burst", "step"):
                yield from _shape(report(name, "--socket", running.socket), f"{name}: ", typed=False)
                yield from _shape(running.request(name), f"request {name}: ", typed=False)
            yield from _shape(report("check-config", running.config), "check-config: ")
            yield from _shape(
                report("share-shm", "--config", running.config, "--group", "root"), "share-shm: "
            )
    history, replay = ("history", "--state-dir", folder, "--monitor"), ("simulate", folder)
    for name, arguments in {"history": history, "simulate LOG": replay}.items():
        yield from _shape(report(*arguments), f"{name}: ")
        CliRunner().invoke(main, [*map(str, arguments), "--csv", f"{folder}/table.csv"])
        yield from _columns(folder / "table.csv", name)


def _fetch(listen, method, path):
    connection = http.client.HTTPConnection(listen, timeout=60)
    try:
        connection.request(method, path)
        reply = connection.getresponse()
        return reply.status, reply.getheader("Content-Type"), reply.read().decode()
    finally:
        connection.close()


def _http(listen):
    for method in ("GET", "HEAD"):
        for path in ("/", "/metrics", "/metrics/", "/metrics?name=value"):
            status, content_type, body = _fetch(listen, method, path)
            metrics = " with metrics" if "qsyncd_synchronized" in body else ""
            yield f"{method} {path} gives {status}{metrics} as {content_type}"
    for family in text_string_to_metric_families(_fetch(listen, "GET", "/metrics")[2]):
        for sample in family.samples:
            yield f"metric {sample.name} is of a {family.type}"
            for label, value in sample.labels.items():
                yield f"metric {sample.name} has {label}"
                if label in _ENUMERATED_LABELS and not sample.name.endswith("_info"):
                    yield f"metric {sample.name} has {label} = {value}"


def python(_folder):
    for package in ("qsyncd", "qsyncd.servo", "qsyncd.sim", "qsyncd.analysis"):
        module = import_module(package)
        for name in module.__all__:
            yield from _name(getattr(module, name), f"{package}.{name}")
    simulation = sim.Simulation(sim.Scenario(duration_seconds=100)).run()
    snapshot = simulation.snapshot()
    for name, instance in {
        "PlainPI()": servo.PlainPI(),
        "SwitchedPI()": servo.SwitchedPI(),
        "Simulation()": simulation,
        "Simulation().log[]": simulation.log[0],
        "Simulation().snapshot()": snapshot,
        "Simulation().snapshot().servo": snapshot.servo,
        "Simulation().snapshot().counters": snapshot.counters,
        "Simulation().snapshot().sources[]": snapshot.sources[0],
        "rms_table()[]": analysis.rms_table()[0],
    }.items():
        yield from (f"{name}.{member}" for member in _members(instance))


def _members(thing):
    inherited = {*dir(tuple), *dir(BaseModel)}
    return [name for name in dir(thing) if not name.startswith("_") and name not in inherited]


def _name(thing, name):
    yield name
    if not callable(thing):
        yield f"{name} = {thing}"
        return
    if not inspect.isclass(thing):
        yield from _signature(thing, name)
        return
    if issubclass(thing, Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
        return
    if issubclass(thing, BaseModel):
        fields = list(thing.model_fields)
    else:
        yield from (
            fact for fact in _signature(thing, name) if not (" requires " in fact and name in _RESULTS)
        )
        fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    if issubclass(thing, tuple):
        yield f"{name} is a tuple"
    for member in {*fields, *_members(thing)}:
        yield f"{name}.{member}"
        if inspect.isroutine(method := getattr(thing, member, None)):
            yield f"{name}.{member} is a method"
            yield from _signature(method, f"{name}.{member}")


def _signature(function, name):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters, 1):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name} takes any {parameter.kind.description}"
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} in place {position}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name} takes {parameter.name} by name"
        if parameter.default is parameter.empty:
            yield f"{name} requires {parameter.name}"
        elif isinstance(parameter.default, int | float | str | Fraction | None):
            yield f"{name} has {parameter.name} = {parameter.default} by default"


PARTS = (commands, keys, reports, daemon, server, python)


def broken_promises(released, present):
    lost = [f"lost: {fact}" for fact in released - present if " requires " not in fact]
    added = [fact.partition(" requires ") for fact in present - released]
    demands = [f"new: {owner}{verb}{what}" for owner, verb, what in added if verb and owner in released]
    return sorted(lost + demands)


def record():
    (release := RELEASED / __version__).mkdir(exist_ok=True)
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder:
            facts = sorted({fact.strip() for fact in part(Path(folder))})
        (release / f"{part.__name__}.txt").write_text("".join(f"{fact}\n" for fact in facts))


if __name__ == "__main__":
    record()
