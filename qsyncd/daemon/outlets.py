"""The servers through which an operator sees the daemon."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from qsyncd.config.model import Config
from qsyncd.daemon.control import control_listener, control_responder
from qsyncd.daemon.exporter import http_listener, http_responder
from qsyncd.daemon.poller import Poller
from qsyncd.daemon.stream import StreamServer
from qsyncd.snapshot import Snapshot


@contextmanager
def open_outlets(
    config: Config, poller: Poller, snapshot: Callable[[], Snapshot]
) -> Iterator[Callable[[], float]]:
    """Bind the configured servers, and yield one `StreamServer.tend` for them all.

    `snapshot` is first called from the poller, so the daemon need not exist yet.
    """
    with ExitStack() as stack:
        served = []
        if path := config.daemon.control_socket:
            served.append((stack.enter_context(control_listener(Path(path))), control_responder(snapshot)))
        if address := config.metrics.address:
            from qsyncd.daemon.metrics import render_metrics  # 3 MiB, which only an exporter needs

            listener = stack.enter_context(http_listener(address))
            served.append((listener, http_responder(lambda: render_metrics(snapshot()))))
        servers = [stack.enter_context(closing(StreamServer(poller, *pair))) for pair in served]
        yield lambda: min((server.tend() for server in servers), default=math.inf)
