"""Compare qsyncd with chronyd on a pulse per second, and print a Markdown table.

Example: CLKNETSIM_PATH=~/clknetsim python -m benchmarks.compare.pulses --seeds 3

chronyd must have been built with <sys/timepps.h>. It runs with each `poll`, and its best one counts.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from array import array
from pathlib import Path
from random import Random
from statistics import fmean, geometric_mean, pstdev
from typing import NamedTuple

from benchmarks.compare import daemons
from benchmarks.compare.scenarios import LAN, crystal, product, total
from benchmarks.compare.simulator import _START_DATE, _clknetsim, _confined, shim

_SECONDS, _SKIP = 4_000, 1_000
_POLLS = range(6)
_SERVER = "192.168.123.1"


class Receiver(NamedTuple):
    """The errors of its timestamps, and the host's oscillator. Times are in seconds."""

    about: str
    jitter: float = 0.0
    """The standard deviation of a Gaussian error."""
    latency: float = 0.0
    """The mean of an exponential delay."""
    spikes: tuple[float, float] = (0.0, 0.0)
    """The share of pulses that wait for another interrupt, and the mean of that wait."""
    slot: float = 0.0
    """The range of a uniform delay."""
    frequency: str = crystal()

    def error_s(self, random: Random) -> float:
        share, wait = self.spikes
        spike = wait * random.expovariate(1) * (random.random() < share)
        return (
            random.gauss(0, self.jitter)
            + self.latency * random.expovariate(1)
            + spike
            + self.slot * random.random()
        )


_ROOM = total(crystal(), product(0.3e-6, "(sine 1200)"))
RECEIVERS = {
    "capture": Receiver("a hardware capture, σ 20 ns", 20e-9),
    "gaussian": Receiver("σ 1 µs", 1e-6),
    "cheap-crystal": Receiver("σ 1 µs, ten times the wander", 1e-6, frequency=crystal(1e-8)),
    "gpio": Receiver("σ 0.2 µs, a delay of 1 µs, 2% wait 20 µs", 0.2e-6, 1e-6, (0.02, 20e-6)),
    "gpio-thermal": Receiver(
        "the same, ±0.3 ppm in 20 minutes", 0.2e-6, 1e-6, (0.02, 20e-6), frequency=_ROOM
    ),
    "loaded": Receiver("σ 0.5 µs, a delay of 5 µs, 10% wait 50 µs", 0.5e-6, 5e-6, (0.1, 50e-6)),
    "usb": Receiver("σ 5 µs, polled every 1 ms", 5e-6, slot=1e-3),
}


class Errors(NamedTuple):
    rms_s: float
    scatter_s: float
    """About their own mean, which is what remains if the delay is calibrated away."""


def _qsyncd(folder: Path) -> list[str]:
    (folder / "client").write_text(
        f'[daemon]\nstate_dir = "{folder}"\ncontrol_socket = ""\n[metrics]\nlisten = ""\n'
        f'[[source]]\nkind = "ntp"\naddress = "{_SERVER}"\n'
        '[[source]]\nkind = "pps"\ndevice = "/dev/pps0"\nprefer = true\n'
    )
    return [daemons.program("qsyncd"), "run", "--config", str(folder / "client")]


def _chronyd(stem: Path, *lines: str) -> list[str]:
    stem.write_text("\n".join([f"pidfile {stem}.pid", "cmdport 0", "bindcmdaddress /", *lines, ""]))
    return [daemons.program("chronyd"), "-d", "-f", str(stem)]


def _client(folder: Path, poll: int | None) -> list[str]:
    if poll is None:
        return _qsyncd(folder)
    pulses = f"refclock PPS /dev/pps0 poll {poll} prefer trust"
    return _chronyd(
        folder / "client", f"server {_SERVER} iburst", pulses, "clockprecision 1e-9", "makestep 1 3"
    )


def run(receiver: Receiver, seed: int, poll: int | None = None) -> Errors:
    """The true errors of chronyd at this `poll`, or of qsyncd. An NTP server numbers the pulses."""
    home, random = _clknetsim(), Random(seed)
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as cleanup:
        folder = Path(scratch)
        errors_ns = array("q", (round(receiver.error_s(random) * 1e9) for _ in range(_SECONDS + 2)))
        (folder / "pulses").write_bytes(errors_ns.tobytes())
        (folder / "network").write_text(
            f"node2_offset = 0.1\nnode2_freq = {receiver.frequency}\nnode2_refclock = (* 0 0)\n"
            f"node1_delay2 = {LAN}\nnode2_delay1 = {LAN}\n"
        )
        environment = os.environ | {
            "CLKNETSIM_RANDOM_SEED": str(seed),
            "CLKNETSIM_SOCKET": str(folder / "socket"),
            "CLKNETSIM_START_DATE": _START_DATE,
            "PULSE_ERRORS": str(folder / "pulses"),
        }
        log = cleanup.enter_context((folder / "log").open("a"))
        nodes = [
            ([*_chronyd(folder / "server", "local stratum 1", "allow"), "-x"], []),
            (_client(folder, poll), [*([shim()] if poll is None else []), shim("interrupt")]),
        ]
        for number, (command, libraries) in enumerate(nodes, 1):
            confined = _confined(command, number, [*libraries, home / "clknetsim.so"])
            process = cleanup.enter_context(
                subprocess.Popen(confined, env=environment, stdout=log, stderr=log)
            )
            cleanup.callback(process.kill)
        simulator = [home / "clknetsim", *f"-s socket -l {_SECONDS} -o errors network 2".split()]
        try:
            subprocess.run(
                simulator, cwd=folder, env=environment, capture_output=True, check=True, timeout=600
            )
        except subprocess.SubprocessError:
            sys.exit(f"a run did not finish on seed {seed}:\n{(folder / 'log').read_text()[-2000:]}")
        errors_s = [float(row.split()[-1]) for row in (folder / "errors").read_text().splitlines()[_SKIP:]]
    return Errors(fmean(error_s**2 for error_s in errors_s) ** 0.5, pstdev(errors_s))


def _average(receiver: Receiver, seeds: range, poll: int | None = None) -> Errors:
    return Errors(*map(geometric_mean, zip(*(run(receiver, seed, poll) for seed in seeds), strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.compare.pulses", description=__doc__)
    parser.add_argument("--only", action="append", choices=RECEIVERS, help="may be repeated")
    parser.add_argument("--seeds", type=int, default=3, help="how many runs of each (default 3)")
    parser.add_argument("--first-seed", type=int, default=1)
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.first_seed) < 1:
        parser.error("--seeds and --first-seed must be at least 1")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    print("| case | noise | RMS, µs: qsyncd | chronyd | ratio | about the mean: qsyncd | chronyd | ratio |")
    print("|---" * 8 + "|")
    ratios = []
    for name in arguments.only or RECEIVERS:
        receiver = RECEIVERS[name]
        ours, theirs = _average(receiver, seeds), [_average(receiver, seeds, poll) for poll in _POLLS]
        cells = [f"`{name}`", receiver.about]
        ratios.append([])
        for error_s, by_poll in zip(ours, zip(*theirs, strict=True), strict=True):
            best_s, poll = min(zip(by_poll, _POLLS, strict=True))
            ratios[-1].append(error_s / best_s)
            cells += [f"{error_s * 1e6:.3g}", f"{best_s * 1e6:.3g} (poll {poll})", f"{error_s / best_s:.2f}"]
        print("|", " | ".join(cells), "|", flush=True)
    whole, scatter = map(geometric_mean, zip(*ratios, strict=True))
    print(f"\nqsyncd has {whole:.2f} of chronyd's error, and {scatter:.2f} of it about the mean")


if __name__ == "__main__":
    main()
