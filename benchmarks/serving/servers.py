"""The three servers, at stratum 1 with NTS, an access list and a rate limit that the load stays under."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.nts.authority import issue, new_authority
from tests.system.chrony import Chronyd
from tests.system.daemon import Daemon
from tests.system.ntpd_rs import NtpdRs


class Server(NamedTuple):
    pid: int
    port: int
    ca_file: Path

    @property
    def key_exchange_port(self):
        return self.port + 100

    def _processes(self):
        """Not the children that write qsyncd's files, which come and go."""
        process = psutil.Process(self.pid)
        return [process, *(child for child in process.children() if _is_lasting(child))]

    def cpu_s(self):
        """Of all its processes and threads, by the scheduler's accounting."""
        threads = [
            path for p in self._processes() for path in Path(f"/proc/{p.pid}/task").glob("*/schedstat")
        ]
        return sum(int(path.read_text().split()[0]) for path in threads) / 1e9

    def resident_bytes(self):
        return sum(process.memory_info().rss for process in self._processes())


def _is_lasting(child):
    with suppress(psutil.Error):
        return bool(child.cmdline()) and "run" not in child.cmdline()
    return False


def start_servers(namespace, workers=1):
    authority, ca_file = new_authority(), namespace.folder / "ca.pem"
    ca_file.write_bytes(authority.pem)
    certificate, key = issue(authority, "127.0.0.1").write(namespace.folder)
    qsyncd = Daemon(
        namespace,
        '[ntp_server]\nlisten = "0.0.0.0:1230"\nallow = "127.0.0.0/8"\ndeny = "127.1.0.0/16"\n'
        f"local_stratum = 1\nrate_limit_per_second = 128\nworkers = {workers}\n"
        f'[nts_server]\nlisten = "127.0.0.1:1330"\ncertificate_file = "{certificate}"\n'
        f'private_key_file = "{key}"\n',
    )
    qsyncd.wait_for(lambda: qsyncd.metrics()["qsyncd_server_workers"] > workers, "the workers")
    chronyd = Chronyd(
        namespace,
        "deny 127.1.0.0/16\nratelimit interval -7 burst 100\nclientloglimit 16777216\n"
        f"ntsport 1331\nntsservercert {certificate}\nntsserverkey {key}",
        port=1231,
    )
    ntpd_rs = NtpdRs(
        namespace,
        '[synchronization]\nlocal-stratum = 1\n[[server]]\nlisten = "0.0.0.0:1232"\n'
        "rate-limiting-cache-size = 65536\nrate-limiting-cutoff-ms = 1\n"
        'allowlist = { filter = ["127.0.0.0/8"], action = "ignore" }\n'
        'denylist = { filter = ["127.1.0.0/16"], action = "ignore" }\n'
        f'[[nts-ke-server]]\nlisten = "127.0.0.1:1332"\nntp-port = 1232\n'
        f'certificate-chain-path = "{certificate}"\nprivate-key-path = "{key}"\n',
    )
    started = {"qsyncd": qsyncd, "chronyd": chronyd, "ntpd-rs": ntpd_rs}
    return {
        name: Server(daemon.process.pid, 1230 + number, ca_file)
        for number, (name, daemon) in enumerate(started.items())
    }
