"""The installed `qsyncd` command, run on the host without the right to set its clock."""

import http.client
import json
import sysconfig
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

QSYNCD = str(Path(sysconfig.get_path("scripts")) / "qsyncd")


def ntp_source(address="127.0.0.1", poll=0, extra=""):
    """The TOML for one NTP source, polled every 2**poll seconds."""
    return f'[[source]]\nkind = "ntp"\naddress = "{address}"\nminpoll = {poll}\nmaxpoll = {poll}\n{extra}\n'


def parse_metrics(text):
    """Samples by name, as in `qsyncd_synchronized` or `qsyncd_source_offset_seconds{source="a"}`."""
    samples = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            labels = ",".join(f'{key}="{value}"' for key, value in sorted(sample.labels.items()))
            samples[f"{sample.name}{{{labels}}}" if labels else sample.name] = sample.value
    return samples


class Daemon:
    """`qsyncd run --monitor` in a namespace. `config` is TOML without [daemon] and [metrics]."""

    def __init__(self, namespace, config, *, metrics_port=10123, arguments=("--monitor",), log_level="info"):
        self.namespace = namespace
        self.metrics_port = metrics_port
        self.log_level = log_level
        self.folder = namespace.new_folder("qsyncd")
        self.config_path = self.folder / "qsyncd.toml"
        self.state_dir = self.folder / "state"
        self.socket = self.folder / "sock"
        self.command = [QSYNCD, "run", "--config", self.config_path, *arguments]
        self.write_config(config)
        self.start()

    def write_config(self, config):
        self.config_path.write_text(
            f'[daemon]\nstate_dir = "{self.state_dir}"\ncontrol_socket = "{self.socket}"\n'
            f'log_level = "{self.log_level}"\n'
            f'[metrics]\nlisten = "127.0.0.1:{self.metrics_port}"\n{config}'
        )

    def start(self):
        """Start it, or after `stop` start it again, and wait until it answers."""
        self.process = self.namespace.start(*self.command)
        self.process.wait_for(lambda: self.socket.exists() and self.status(), "the control socket")

    def stop(self):
        return self.process.stop()

    def log(self):
        return self.process.log()

    def ask(self, command):
        """The JSON of `status` or `sources`, or None if the daemon does not answer."""
        output = self.namespace.run(QSYNCD, command, "--json", "--socket", self.socket, check=False).stdout
        return json.loads(output) if output.strip() else None

    def status(self):
        return self.ask("status")

    def wait_for(self, condition, what, timeout_s=60):
        return self.process.wait_for(condition, what, timeout_s, interval_s=0.5)

    def wait_synchronized(self, timeout_s=60):
        """Return the status once the daemon is synchronized."""
        self.wait_for(lambda: self.metrics()["qsyncd_synchronized"], "synchronization", timeout_s)
        return self.status()

    def scrape(self):
        """The text of the metrics page."""
        connection = http.client.HTTPConnection("127.0.0.1", self.metrics_port, timeout=30)
        with self.namespace.entered():
            connection.connect()
        try:
            connection.request("GET", "/metrics")
            return connection.getresponse().read().decode()
        finally:
            connection.close()

    def metrics(self):
        return parse_metrics(self.scrape())
