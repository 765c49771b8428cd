"""qsyncd as its users meet it: a command line, and a daemon in a process of its own."""

import json
import os
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from click.testing import CliRunner

import qsyncd
from qsyncd.cli import main
from tests.nts.authority import issue

NTP_EPOCH_S = 2_208_988_800


def report(*arguments):
    """What a command prints with --json, whether its news is good or bad."""
    result = CliRunner().invoke(main, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.stdout, result.output
    return json.loads(result.stdout)


def ntp_reply(request):
    now = (time.time_ns() + NTP_EPOCH_S * 10**9 << 32) // 10**9 % 2**64
    return struct.pack("!BBBb8x4sQ8sQQ", 0x24, 1, request[2], -20, b"TEST", now, request[40:48], now, now)


def free_address(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as sock:
        sock.bind(("127.0.0.1", 0))
        return "{}:{}".format(*sock.getsockname())


def server_tables(folder, ntp_address):
    """The TOML of an NTP and NTS server on loopback. Its certificate is written to `folder`."""
    certificate, key = issue(None, "127.0.0.1").write(folder)
    return (
        f'[ntp_server]\nlisten = "{ntp_address}"\nallow = "127.0.0.1"\nlocal_stratum = 5\n'
        f'[nts_server]\nlisten = "{free_address()}"\n'
        f'certificate_file = "{certificate}"\nprivate_key_file = "{key}"\n'
    )


def ask(address, request):
    """An NTP server's reply."""
    host, port = address.split(":")
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(60)
        sock.sendto(request, (host, int(port)))
        return sock.recv(4096)


@contextmanager
def udp_server(answer):
    """Send back each datagram of `answer(request)`. Yields the address."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))

        def serve():
            while (received := sock.recvfrom(4096))[0]:
                for datagram in answer(received[0]):
                    sock.sendto(datagram, received[1])

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield "{}:{}".format(*sock.getsockname())
        finally:
            sock.sendto(b"", sock.getsockname())
            thread.join()


class Daemon:
    """`qsyncd run` on a virtual clock, with `folder` for its state. A context manager."""

    def __init__(self, folder, sources="", listen=""):
        self.config, self.socket, self.listen = folder / "qsyncd.toml", folder / "control.sock", listen
        self._log = folder / "log"
        self.config.write_text(
            f'[daemon]\nstate_dir = "{folder}"\ncontrol_socket = "{self.socket}"\n'
            f'[metrics]\nlisten = "{listen}"\n[clock]\nbackend = "monitor"\nleap_file = ""\n{sources}'
        )

    def __enter__(self):
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "qsyncd", "run", "--config", self.config],
                cwd=self.config.parent,
                env=os.environ | {"PYTHONPATH": str(Path(qsyncd.__file__).parents[1])},
                stderr=log,
            )
        return self

    def __exit__(self, *_):
        self._process.terminate()
        self._process.wait()

    def status(self, condition=bool):
        return self.request("status", condition)

    def request(self, name, condition=bool):
        """The first answer on the control socket that meets `condition`."""
        deadline_s, answer = time.monotonic() + 60, None
        while self._process.poll() is None and time.monotonic() < deadline_s:
            with socket.socket(socket.AF_UNIX) as sock:
                sock.settimeout(60)
                if sock.connect_ex(str(self.socket)) == 0:
                    sock.sendall(f"{name}\n".encode())
                    with sock.makefile() as reply:
                        if condition(answer := json.loads(reply.readline())):
                            return answer
            time.sleep(0.05)
        raise AssertionError(f"the last answer was {answer}, and the log says:\n{self._log.read_text()}")
