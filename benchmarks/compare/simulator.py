"""One run of one daemon in clknetsim."""

import contextlib
import functools
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.compare import daemons
from benchmarks.compare.recordings import write_series
from benchmarks.compare.scenarios import Scenario

CACHE = Path(__file__).resolve().parents[2] / ".cache" / "compare"

_START_OFFSET_S = 0.1
_CARD_OFFSET_S = -1000.0
_START_DATE = "1797724800"
_SETTLED_S = 1e-3
_SETTLED_FOR_S = 60
_PATIENCE_S = 1800


class Trace(NamedTuple):
    """The client's true errors at each second, and the packets that it sent."""

    errors_s: list[float]
    rate_errors: list[float]
    packets: int


class Result(NamedTuple):
    rms_error_seconds: float
    max_error_seconds: float
    rms_rate_error_ppm: float
    packets: float
    settled_seconds: float
    """When the error first stays under 1 ms for a minute, or the run's length if it never does."""


def _clknetsim() -> Path:
    folder = Path(os.environ.get("CLKNETSIM_PATH", ""))
    if not (folder / "clknetsim.so").is_file():
        sys.exit("set CLKNETSIM_PATH to the directory of a built clknetsim (github.com/mlichvar/clknetsim)")
    return folder.resolve()


@functools.cache
def shim(name: str = "shim") -> Path:
    """A library to preload, built if need be: by default, the one that lets CPython run in clknetsim."""
    source, built = Path(__file__).with_name(f"{name}.c"), CACHE / f"{name}.so"
    if not built.exists() or built.stat().st_mtime < source.stat().st_mtime:
        CACHE.mkdir(parents=True, exist_ok=True)
        subprocess.run([daemons.program("cc"), "-shared", "-fPIC", "-o", built, source, "-ldl"], check=True)
    return built


def _confined(command: list[str], node: int, libraries: list[Path]) -> list[str]:
    """With no network and no right to set the time, a call that the simulator misses can do nothing."""
    return [
        *("unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])),
        *("setpriv", "--bounding-set=-sys_time", "--inh-caps=-sys_time"),
        *("env", f"CLKNETSIM_NODE={node}", f"LD_PRELOAD={':'.join(map(str, libraries))}", *command),
    ]


class _Node(NamedTuple):
    command: list[str]
    libraries: list[Path]
    environment: dict[str, str]


def _clocks(name: str, scenario: Scenario, client: int) -> list[str]:
    """A node runs one program. So ptp4l's own clock is the card's, which the next node's phc2sys reads."""
    system = client + _with_phc2sys(name, scenario)
    lines = [f"node{system}_offset = {_START_OFFSET_S}", f"node{system}_freq = {scenario.frequency}"]
    if scenario.card and system == client:
        lines += [
            f"node{client}_offset2 = {_CARD_OFFSET_S}",
            f"node{client}_freq2 = {scenario.card.frequency}",
        ]
    elif scenario.card:
        lines += [
            f"node{client}_offset = {_START_OFFSET_S}",
            f"node{client}_freq = {scenario.card.frequency}",
        ]
        lines += [f"node{system}_refclock = (* 0 0)", f"node{system}_refclock_base = node{client}"]
    return lines


def _with_phc2sys(name: str, scenario: Scenario) -> bool:
    return scenario.card is not None and name.startswith("ptp4l")


def _network(name: str, scenario: Scenario, client: int) -> str:
    lines = _clocks(name, scenario, client)
    paths = scenario.paths or [(scenario.up, scenario.down or scenario.up)] * scenario.servers
    for server, (up, down) in enumerate(paths, 1):
        lines += [f"node{client}_delay{server} = {up}", f"node{server}_delay{client} = {down}"]
    lines += [f"node{server}_freq = {rate}" for server, rate in enumerate(scenario.server_frequencies, 1)]
    return "\n".join(lines) + "\n"


def _nodes(name: str, scenario: Scenario, folder: Path) -> list[_Node]:
    """The servers, and then the client. The last one has the clock that is judged."""
    stems = [folder / f"node{node + 1}" for node in range(scenario.servers + 1)]
    nodes = [_Node(daemons.server(scenario, stem), [], {}) for stem in stems[:-1]]
    command, libraries = (
        daemons.client(name, scenario, stems[-1]),
        [shim()] if name in daemons.VARIANTS else [],
    )
    if (card := scenario.card) is None:
        return [*nodes, _Node(command, libraries, {})]
    reading = {
        "CARD_READING": card.reading,
        "CLKNETSIM_PHC_DELAY": str(card.read_delay),
        "CLKNETSIM_PHC_JITTER": str(card.read_jitter),
    }
    if _with_phc2sys(name, scenario):
        return [*nodes, _Node(command, [], {}), _Node(daemons.phc2sys(scenario), [shim("card")], reading)]
    own_clock = {"CLKNETSIM_CLOCKS": "REALTIME,eth0", "CLKNETSIM_TIMESTAMPING": "2"}
    return [*nodes, _Node(command, [*libraries, shim("card")], reading | own_clock)]


def _column(path: Path, index: int) -> list[float]:
    with path.open() as rows:
        return [float(row.split()[index]) for row in rows]


def trace(name: str, scenario: Scenario, seed: int) -> Trace:
    """Run the daemon `name`."""
    home, client, clocks = _clknetsim(), scenario.servers + 1, 2 if scenario.card else 1
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as cleanup:
        folder = Path(scratch)
        (folder / "network").write_text(_network(name, scenario, client))
        write_series(scenario, seed, folder)
        environment = os.environ | {
            "CLKNETSIM_RANDOM_SEED": str(seed),
            "CLKNETSIM_SOCKET": str(folder / "socket"),
            "CLKNETSIM_START_DATE": _START_DATE,
            "CLKNETSIM_CLOCKS": "REALTIME,ptp9" if scenario.card else "REALTIME",  # all need equally many
        }
        log, nodes = cleanup.enter_context((folder / "log").open("a")), _nodes(name, scenario, folder)
        for number, node in enumerate(nodes, 1):
            confined = _confined(node.command, number, [*node.libraries, home / "clknetsim.so"])
            process = cleanup.enter_context(
                subprocess.Popen(confined, env=environment | node.environment, stdout=log, stderr=log)
            )
            cleanup.callback(process.kill)
        options = f"-s socket -c {clocks} -l {scenario.seconds} -o errors -f rates -p packets".split()
        try:
            subprocess.run(
                [home / "clknetsim", *options, "network", str(len(nodes))],
                cwd=folder,
                env=environment,
                stdout=subprocess.DEVNULL,
                stderr=log,
                check=True,
                timeout=_PATIENCE_S,
            )
        except subprocess.SubprocessError:
            sys.exit(f"{name} did not finish on seed {seed}:\n{(folder / 'log').read_text()[-2000:]}")
        if scenario.card and name in daemons.VARIANTS:
            _check_hardware((folder / "log").read_text())
        errors_s, rates = (_column(folder / file, -clocks) for file in ("errors", "rates"))
        ends = zip(_column(folder / "packets", 1), _column(folder / "packets", 2), strict=True)
        return Trace(errors_s, rates, sum(sender == client > receiver for sender, receiver in ends))


def _check_hardware(log: str) -> None:
    """clknetsim's software timestamps are perfect, so falling back to them would be an advantage."""
    changes = re.findall(r"T(\d\d:\d\d):.* using (\S+) timestamps", log)
    if changes[-1:] != [("00:00", "hardware")]:  # the first minute is not scored
        sys.exit(f"qsyncd did not keep to the card's timestamps:\n{log[-2000:]}")


def _rms(values: list[float]) -> float:
    return math.sqrt(math.fsum(value * value for value in values) / len(values))


def _settled_s(errors_s: list[float]) -> int:
    since = 0
    for second, error_s in enumerate(errors_s):
        if abs(error_s) >= _SETTLED_S:
            since = second + 1
        elif second + 1 - since >= _SETTLED_FOR_S:
            return since
    return len(errors_s)


def score(run: Trace, scenario: Scenario) -> Result:
    """The figures of a run, leaving out its start where that makes sense."""
    errors_s, skip = run.errors_s[scenario.skip :], scenario.skip
    if not scenario.truth_known:
        mean_s = fmean(errors_s)
        errors_s = [error_s - mean_s for error_s in errors_s]
    rate_ppm = _rms(run.rate_errors[skip:]) * 1e6
    return Result(_rms(errors_s), max(map(abs, errors_s)), rate_ppm, run.packets, _settled_s(run.errors_s))
