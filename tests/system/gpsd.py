"""gpsd, and a receiver for it that replays NMEA sentences over TCP with the present time in them."""

import functools
import operator
import re
import socket
import threading
import time
from contextlib import suppress

from tests.system import debian
from tests.system.cache import cached

PORT = 10_110
SOCKET_NAME = f"chrony.clk.127.0.0.1:{PORT}.sock"

# Before 3.25 gpsd sends nothing but pulses to the socket, and Debian 12 has 3.22.
SUITE = "trixie"

WITHOUT_OVERRIDE = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]

SENTENCES = [
    "GPRMC,{time},A,4530.0000,N,00913.0000,E,0.0,0.0,{date},,,A",
    "GPGGA,{time},4530.0000,N,00913.0000,E,1,08,0.9,120.0,M,47.0,M,,",
    "GPGSA,A,3,01,03,06,11,14,17,19,22,,,,,1.6,0.9,1.3",
]


def program():
    """The command that runs gpsd, on the C library that came with it if the host's is too old."""
    root = cached("gpsd", SUITE, lambda folder: debian.unpack(["gpsd"], folder, suite=SUITE))
    (libraries,) = root.glob("usr/lib/*-linux-gnu*")
    loader = next(libraries.glob("ld-linux*"), None)
    start = [loader, "--library-path", libraries] if loader else ["env", f"LD_LIBRARY_PATH={libraries}"]
    return [*start, root / "usr/sbin/gpsd"]


def _gpsd():
    return [*WITHOUT_OVERRIDE, *program(), "-N", "-n", "-b", "-D", "3", f"tcp://127.0.0.1:{PORT}"]


def start_gpsd(namespace, socket_path):
    """gpsd gets a /run of its own with a link to the socket, and shared memory that no ntpd can see.

    It cannot override permissions, as under Debian's AppArmor profile.
    """
    script = f'mount -t tmpfs none /run && ln -s "$0" /run/{SOCKET_NAME} && exec "$@"'
    return namespace.start("unshare", "--mount", "--ipc", "sh", "-c", script, socket_path, *_gpsd())


class SharedMemory:
    """An IPC namespace, so that no test meets this machine's own NTP segments."""

    def __init__(self, namespace):
        self._namespace = namespace
        holder = namespace.start("unshare", "--ipc", "sh", "-c", 'echo "holder $$."; exec sleep infinity')
        found = holder.wait_for(lambda: re.search(r"holder (\d+)\.", holder.log()), "the IPC namespace")
        self.prefix = ["nsenter", f"--ipc=/proc/{found[1]}/ns/ipc"]

    def run(self, *command, **options):
        return self._namespace.run(*self.prefix, *command, **options)

    def start_gpsd(self):
        script = 'mount -t tmpfs none /run && exec "$@"'
        return self._namespace.start(*self.prefix, "unshare", "--mount", "sh", "-c", script, "sh", *_gpsd())


def fix(unix_s):
    moment = time.gmtime(unix_s)
    fields = {"time": time.strftime("%H%M%S.00", moment), "date": time.strftime("%d%m%y", moment)}
    bodies = [sentence.format(**fields).encode() for sentence in SENTENCES]
    return b"".join(b"$%s*%02X\r\n" % (body, functools.reduce(operator.xor, body)) for body in bodies)


class Receiver:
    """Sends a fix at the start of each second of a clock that is `ahead_s` ahead of this machine's."""

    def __init__(self, namespace, ahead_s):
        with namespace.entered():
            self._listener = socket.create_server(("127.0.0.1", PORT))
        self._listener.settimeout(120)
        self._ahead_s = ahead_s
        self._done = threading.Event()

    def __enter__(self):
        threading.Thread(target=self._serve, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._listener.close()

    def _serve(self):
        with suppress(OSError), self._listener.accept()[0] as connection:
            while not self._done.wait(1 - (time.time() + self._ahead_s) % 1):
                connection.sendall(fix(round(time.time() + self._ahead_s)))
