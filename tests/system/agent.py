"""A client of the QEMU guest agent, which runs commands over a serial port and so needs no network."""

import base64
import itertools
import json
import socket
import subprocess

from tests.system.processes import wait_for

# Never part of JSON text: it resets the agent's parser, and marks its answer to a synchronization.
DELIMITER = b"\xff"
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"


class Agent:
    def __init__(self, path):
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(str(path))
        self._received = b""
        self._tokens = itertools.count(1)

    def close(self):
        self._socket.close()

    def _send(self, command, arguments, prefix=b""):
        self._socket.sendall(prefix + json.dumps({"execute": command, "arguments": arguments}).encode())

    def _read_line(self):
        while b"\n" not in self._received:
            chunk = self._socket.recv(1 << 16)
            if not chunk:
                raise ConnectionError("QEMU closed the agent's channel")
            self._received += chunk
        line, self._received = self._received.split(b"\n", 1)
        return line

    def answers(self):
        """Whether the agent is up. If so, whatever an earlier boot left in the channel has been dropped."""
        token = next(self._tokens)
        self._socket.settimeout(3)
        try:
            self._send("guest-sync-delimited", {"id": token}, DELIMITER)
            while not self._read_line().endswith(DELIMITER + json.dumps({"return": token}).encode()):
                pass
        except TimeoutError:
            return False
        return True

    def _call(self, command, arguments):
        self._socket.settimeout(120)
        self._send(command, arguments)
        reply = json.loads(self._read_line())
        assert "return" in reply, f"{command}: {reply}"
        return reply["return"]

    def spawn(self, script, stdin=b""):
        """Start a shell script, and return its process id in the guest."""
        request = {
            "path": "/bin/bash",
            "arg": ["-e", "-o", "pipefail", "-c", script],
            "env": [f"PATH={PATH}", "HOME=/root", "LANG=C.UTF-8"],
            "capture-output": True,
        }
        if stdin:
            request["input-data"] = base64.b64encode(stdin).decode()
        return self._call("guest-exec", request)["pid"]

    def run(self, script, stdin, timeout_s):
        pid = self.spawn(script, stdin)

        def finished():
            status = self._call("guest-exec-status", {"pid": pid})
            return status if status["exited"] else None

        status = wait_for(finished, f"`{script}` to end in the guest", timeout_s, interval_s=0.1)
        output = (base64.b64decode(status.get(key, "")) for key in ("out-data", "err-data"))
        code = status["exitcode"] if "exitcode" in status else -status["signal"]
        return subprocess.CompletedProcess(script, code, *(data.decode(errors="replace") for data in output))
