"""How to start each daemon as a node of the simulated network."""

import os
import shutil
import sys
from pathlib import Path

from benchmarks.compare.scenarios import Scenario

PEERS = {"ntp": ("chrony",), "ptp": ("ptp4l-pi", "ptp4l-linreg")}
CARD_PEERS = {
    "ntp": ("chrony", "chrony-tuned", "chrony-filter"),
    "ptp": ("ptp4l-pi", "ptp4l-tuned", "ptp4l-weighted"),
}
_PTP4L = {
    "ptp4l-pi": ["clock_servo pi"],
    "ptp4l-linreg": ["clock_servo linreg"],
    "ptp4l-weighted": ["clock_servo linreg", "tsproc_mode filter_weight", "delay_filter_length 64"],
    "ptp4l-tuned": ["pi_proportional_scale 0.4", "pi_integral_scale 0.1", "delay_filter_length 64"],
}
"""The tuned gains are near the Kalman filter's for a cable, and the weights are for queues."""
_PHC2SYS_RATE = 8
"""Updates a second, at least. Its default of one would add an error of its own."""
VARIANTS = {
    "qsyncd": {},
    "qsyncd-pi": {"controller": "pi"},
    "qsyncd-tick": {"actuator": "tick"},
    "qsyncd-tick-pi": {"actuator": "tick", "controller": "pi"},
    "qsyncd-tick-auto": {"actuator": "tick", "period_seconds": "auto"},
    "qsyncd-tick-auto-pi": {"actuator": "tick", "period_seconds": "auto", "controller": "pi"},
}
"""The keys of `[servo]`."""


def program(name: str) -> str:
    """The path of a program, preferring this interpreter's own directory."""
    path = shutil.which(name, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if path is None:
        sys.exit(f"{name} is not on PATH; docs/accuracy.md says what the comparisons need")
    return path


def _written(path: Path, lines: list[str]) -> str:
    path.write_text("\n".join(lines) + "\n")
    return str(path)


def _chronyd(stem: Path, *lines: str) -> list[str]:
    common = [f"pidfile {stem}.pid", "cmdport 0", "bindcmdaddress /"]
    return [program("chronyd"), "-d", "-f", _written(stem, [*common, *lines])]


def _ptp4l(scenario: Scenario, stem: Path, *lines: str) -> list[str]:
    mode = ["time_stamping software"]
    if scenario.card:
        mode = [f"{key} {scenario.poll}" for key in ("logSyncInterval", "logMinDelayReqInterval")]
    config = _written(stem, ["[global]", *mode, *lines])
    return [program("ptp4l"), "-m", "-i", "eth0", "-f", config]


def server(scenario: Scenario, stem: Path) -> list[str]:
    """The command of a server with a perfect clock. Its files are named after `stem`."""
    if scenario.protocol == "ptp":
        return _ptp4l(scenario, stem, "masterOnly 1", "free_running 1", "utc_offset 0")
    card = ["hwtimestamp eth0", "clockprecision 1e-9"] if scenario.card else []
    return [*_chronyd(stem, "local stratum 1", "allow", *card), "-x"]


def peers(scenario: Scenario) -> tuple[str, ...]:
    return (CARD_PEERS if scenario.card else PEERS)[scenario.protocol]


def phc2sys(scenario: Scenario) -> list[str]:
    """The command that copies the card's time, which ptp4l keeps, to the system clock."""
    rate = max(_PHC2SYS_RATE, 2 ** -(scenario.poll or 0))
    options = ["-s", "/dev/ptp0", "-O", "0", "-E", "linreg", "-N", "25", "-R", str(rate)]
    return [program("phc2sys"), "-m", "-q", "-l", "5", *options]


def _chrony_card(name: str, poll: int) -> tuple[str, list[str]]:
    """A server's options, and the directives. The tuned ones came from a search on a cable and a switch."""
    if name == "chrony":
        return " xleave", [f"hwtimestamp eth0 minpoll {min(poll, 0)}", "clockprecision 1e-9"]
    options = " xleave maxsamples 16" + (" maxdelayquant 0.3" if name == "chrony-filter" else "")
    reading = f"hwtimestamp eth0 minpoll {max(poll - 3, -6)} maxpoll {max(poll - 3, -6)} precision 5e-9"
    return options, [reading, "clockprecision 1e-9", "corrtimeratio 1"]


def client(name: str, scenario: Scenario, stem: Path) -> list[str]:
    """The command of a client, on its defaults but for the polling interval."""
    hosts = [f"192.168.123.{node + 1}" for node in range(scenario.servers)]
    limits = () if scenario.poll is None else ("minpoll", "maxpoll")
    if name.startswith("chrony"):
        options, card = _chrony_card(name, scenario.poll or 0) if scenario.card else ("", [])
        options += "".join(f" {limit} {scenario.poll}" for limit in limits)
        return _chronyd(stem, *(f"server {host} iburst{options}" for host in hosts), "makestep 1 3", *card)
    if name in _PTP4L:
        return _ptp4l(scenario, stem, "slaveOnly 1", "utc_offset 0", *_PTP4L[name])
    lines = ["[daemon]", f'state_dir = "{stem.parent}"', 'control_socket = ""', "[metrics]", 'listen = ""']
    lines += ["[servo]", *(f'{key} = "{value}"' for key, value in VARIANTS[name].items())]
    card = ['timestamping = "hardware"'] if scenario.card else []
    if scenario.protocol == "ptp":
        # The master counts from the simulator's true time, so it has no TAI offset to announce.
        lines += ["[[source]]", 'kind = "ptp"', 'interface = "eth0"', *card, 'timescale = "utc"']
    else:
        for host in hosts:
            lines += ["[[source]]", 'kind = "ntp"', f'address = "{host}"', *card]
            lines += [f"{limit} = {scenario.poll}" for limit in limits]
    return [program("qsyncd"), "run", "--config", _written(stem, lines)]
