"""Running every check, in the order in which one would rule causes out."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from qsyncd.clients.control import fetch_snapshot, socket_paths
from qsyncd.clock.timex import adjtimex
from qsyncd.config.files import DEFAULT_PATH, load_config
from qsyncd.config.model import Config
from qsyncd.errors import ConfigError, QsyncdError, describe
from qsyncd.host import secrets
from qsyncd.host.doctor import kernel
from qsyncd.host.doctor.cards import check_cards
from qsyncd.host.doctor.devices import check_devices
from qsyncd.host.doctor.finding import Finding, Status
from qsyncd.host.doctor.ptp import check_ptp
from qsyncd.host.doctor.servers import check_servers
from qsyncd.host.doctor.service import check_competitors, check_daemon, check_unit
from qsyncd.host.doctor.serving import check_secrets, check_server
from qsyncd.host.doctor.takeover import check_dependents, check_tools
from qsyncd.host.doctor.virtualization import check_virtualization
from qsyncd.host.tree import Tree
from qsyncd.snapshot import Snapshot


def examine(
    config_path: Path | None, servers: Sequence[str], socket_path: Path | None, timeout_s: float
) -> Iterator[Finding]:
    """A broken configuration is one finding among the others: the rest of the host is still examined."""
    try:
        config = load_config(config_path, servers)
    except ConfigError as error:
        if servers or (config_path and not os.path.lexists(config_path)):
            raise
        config = Config()
        yield from (Finding.of("configuration", line) for line in str(error).split("\n"))
    else:
        yield from _check_config(config)

    snapshot: Snapshot | None = None
    if socket_path or config.daemon.control_socket:
        own = Path(config.daemon.control_socket) if config_path else None
        paths = socket_paths(socket_path or own)
        try:
            snapshot = fetch_snapshot(paths, timeout_s)
        except QsyncdError as error:
            yield Finding.of("daemon", error)
        else:
            yield from check_daemon(snapshot)

    wanted = (snapshot.backend if snapshot else config.clock.backend) == "system"
    steered = wanted and snapshot is not None
    yield from check_competitors(snapshot, wanted=wanted)
    if config_path in (None, DEFAULT_PATH):
        yield from check_unit(Tree(), config)
        yield from check_dependents(Tree())
        yield from check_tools(Tree())
    yield from check_server(config, snapshot)
    installed = config_path in (None, DEFAULT_PATH) and Tree().exists(secrets.DROP_IN)
    yield from check_secrets(Tree(), config, installed=installed)
    if steered or not wanted:
        yield Finding("capability", Status.OK, "the daemon has it" if steered else "not needed to monitor")
    else:
        yield from kernel.check_capability()
    yield from kernel.check_clock_source()
    yield from check_virtualization(config)
    try:
        yield from kernel.check_kernel(adjtimex(), steered=steered)
    except OSError as error:
        text = f"adjtimex cannot even be read: {describe(error)}"
        yield Finding("kernel", Status.PROBLEM, text, "allow it in the seccomp filter of this container")
        return  # every measurement needs it
    yield from kernel.check_timestamps()
    yield from check_servers(config, timeout_s)
    yield from check_devices(config)
    yield from check_cards(config)
    yield from check_ptp(config, timeout_s)


def _check_config(config: Config) -> Iterator[Finding]:
    if not config.source and not config.local_stratum:
        cure = f"run `sudo qsyncd install`, or add a [[source]] table to {DEFAULT_PATH}"
        yield Finding("configuration", Status.PROBLEM, "there is no source of time", cure)
    elif warnings := config.warnings():
        yield from (Finding.of("configuration", warning, Status.WARNING) for warning in warnings)
    else:
        yield Finding("configuration", Status.OK, f"valid; sources: {len(config.source)}")
