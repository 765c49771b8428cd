"""A real chronyd that never touches the system clock."""

from tests.system.tools import tool

SERVER = "local stratum 1\nallow\n"


class Chronyd:
    """`chronyd -x` in a namespace: by default a stratum 1 server of this machine's time, on every address.

    `config` is added to its configuration. With `rate_ppm`, the time that it serves gains that much on this
    machine's, from the moment it starts. With `serve=False` it is a client of the sources in `config`.
    """

    def __init__(self, namespace, config="", *, port=123, rate_ppm=0.0, serve=True):
        self.namespace = namespace
        self.port = port
        self.folder = namespace.new_folder("chronyd")
        self._socket = self.folder / "sock"
        # Under -x, chronyd applies the drift file to the time that it serves instead of to the clock.
        (self.folder / "drift").write_text(f"{-rate_ppm:.6f} 0.001\n")
        (self.folder / "chrony.conf").write_text(
            f"port {port if serve else 0}\n"
            "cmdport 0\n"
            f"bindcmdaddress {self._socket}\n"
            f"pidfile {self.folder}/pid\n"
            f"driftfile {self.folder}/drift\n"
            f"logdir {self.folder}\n"
            f"{SERVER if serve else ''}{config}\n"
        )
        self.start()

    def start(self):
        """Start it, or after `stop` start it again, and wait until it answers."""
        config = self.folder / "chrony.conf"
        self.process = self.namespace.start(tool("chronyd"), "-x", "-d", "-u", "root", "-f", config)
        self.process.wait_for(lambda: self.chronyc("tracking", check=False), "chronyd to answer")

    def stop(self):
        self.process.stop()

    def chronyc(self, *command, check=True):
        """What chronyc prints for a command, such as `chronyc("-c", "serverstats")`."""
        result = self.namespace.run(tool("chronyc"), "-n", "-h", self._socket, *command, check=check)
        return result.stdout if result.returncode == 0 else ""
