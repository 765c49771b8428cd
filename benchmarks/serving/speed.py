"""Requests answered for each second of the server's CPU time."""

import os
import time
from pathlib import Path
from typing import NamedTuple

from qsyncd.config.nts import NtsSettings
from qsyncd.sources.ntp.packet import HEADER_BYTES, Header
from qsyncd.sources.nts.fields import open_reply, seal_request
from qsyncd.sources.nts.queries import Handshake
from qsyncd.transport.nts.handshake import exchange_keys
from tests.system.processes import run

CLIENTS = 20_000
REQUESTS = 4096
SESSIONS = 64
"""Each with eight cookies. No server here keeps anything of a session, so more would change nothing."""


class Load(NamedTuple):
    window: int
    """Requests that may be unanswered at once."""
    per_second: int = 0
    nts: bool = False
    clients: int = CLIENTS


class Result(NamedTuple):
    per_cpu_second: float
    per_second: float
    answered: float
    """The share of the requests that got a good reply."""
    bad: float


class Generator:
    """Runs `load.c` against one server."""

    def __init__(self, namespace, server):
        self._namespace, self._server = namespace, server
        self._folder = namespace.new_folder("load")
        run("gcc", "-O2", "-o", self._folder / "load", Path(__file__).with_name("load.c"))
        settings = NtsSettings(address=f"127.0.0.1:{server.key_exchange_port}", ca_file=str(server.ca_file))
        with namespace.entered():
            self._sessions = [exchange_keys(Handshake(settings, time.time_ns())) for _ in range(SESSIONS)]

    def run(self, load, seconds):
        requests, folder = [self._request(number, load.nts) for number in range(REQUESTS)], self._folder
        (folder / "requests").write_bytes(b"".join(requests))
        size, before_s = len(requests[0]), self._server.cpu_s()
        arguments = size, load.clients, load.window, load.per_second, seconds, folder / "replies"
        output = self._namespace.run(
            folder / "load", self._server.port, folder / "requests", *arguments
        ).stdout
        cpu_s, (sent, good, bad) = self._server.cpu_s() - before_s, map(int, output.split())
        assert good, f"none of {bad} replies is good"
        replies = (folder / "replies").read_bytes()
        for number, request in enumerate(requests if load.nts else ()):
            if any(reply := replies[number * size :][:size]):
                identifier = request[HEADER_BYTES + 4 :][:32]
                assert len(open_reply(reply, self._sessions[number % SESSIONS].receive_key, identifier)) == 1
        return Result(good / cpu_s, good / seconds, good / sent, bad / sent)

    def _request(self, number, nts):
        header = Header(transmit=int.from_bytes(os.urandom(4)) << 32 | number).encode()
        if not nts:
            return header
        session = self._sessions[number % SESSIONS]
        cookie = session.cookies[number // SESSIONS % len(session.cookies)]
        return seal_request(
            header, session.send_key, identifier=os.urandom(32), nonce=os.urandom(16), cookie=cookie, spares=0
        )
