"""A Debian guest under QEMU: the only place where a test sets a real kernel's clock."""

import json
import shlex
from contextlib import ExitStack
from pathlib import Path

from tests.system.agent import Agent
from tests.system.cache import locked
from tests.system.image import image, site_packages, wheel
from tests.system.processes import PROMPTLY, checked
from tests.system.tools import package_root, tool

# Not QEMU's user network: that keeps a socket for each source port for minutes, and slows down with them.
HOST = "10.0.2.2"  # the guest's namespace, at the other end of its eth0
TAP = "guest0"
PTP_CLOCK = ("-netdev", "user,id=phc,restrict=on", "-device", "igb,netdev=phc,romfile=")
PARALLEL_PORT = ("-parallel", "null")

TIMED_GUEST_LOCK = Path("/run/lock/qsyncd-test-guest.lock")  # only one can have the first claim on a core
BOOT_TIMEOUT_S = 600
BOOT_ID = "cat /proc/sys/kernel/random/boot_id"


def tap_card(tap):
    """QEMU's arguments for a card on a tap of `Namespace.add_tap`. The first extra one is eth1."""
    backend = f"tap,id={tap},ifname={tap},script=no,downscript=no"
    return ("-netdev", backend, "-device", f"virtio-net-pci,netdev={tap},romfile=")


class Guest:
    """One boot on a throw-away overlay, in a namespace. Use it as a context manager.

    The checkout's wheel and its dependencies are installed in /opt/qsyncd, and `qsyncd` is on the path.
    Debian's chrony is installed, masked, and points at HOST.

    `suite` names another Debian release. `make_wheel` gives the name and the bytes of another wheel, or is
    None for no qsyncd. A `timed` guest is one whose clock is measured finely: it has priority over all
    other work, and waits until no other such guest runs.
    """

    def __init__(self, namespace, *qemu_arguments, suite=None, make_wheel=wheel, timed=True):
        self._suite, self._make_wheel, self._timed = suite, make_wheel, timed
        self.namespace = namespace
        self._qemu_arguments = qemu_arguments
        self._channel = namespace.new_folder("guest") / "agent"

    def __enter__(self):
        archive = self._make_wheel and site_packages(self._make_wheel)
        with ExitStack() as stack:
            if self._timed:
                stack.enter_context(locked(TIMED_GUEST_LOCK))
            self.namespace.add_tap(TAP, f"{HOST}/24")
            stack.callback(self.namespace.run, "ip", "link", "delete", TAP)
            self.qemu = stack.enter_context(self.namespace.start(*self._command(), name="qemu"))
            self.qemu.wait_for(self._channel.exists, "QEMU to start")
            self._agent = Agent(self._channel)
            stack.callback(self._agent.close)
            self._wait_for_boot()
            if archive:
                self.write("/run/site.tgz", archive)
                self.run(
                    "cd /opt/qsyncd/lib/*/site-packages; tar -xf /run/site.tgz; mv bin/* /opt/qsyncd/bin"
                )
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def _command(self):
        firmware = package_root("qemu-system-x86") / "usr/share"
        return [
            *(PROMPTLY if self._timed else ()),
            tool("qemu-system-x86_64"),
            *("-L", firmware / "qemu", "-L", firmware / "seabios"),
            *("-nodefaults", "-display", "none", "-serial", "stdio"),
            # Emulation works everywhere, inside another virtual machine too. Its TSC is no clock to trust.
            *("-machine", "q35", "-m", "1G", "-accel", "tcg"),
            *("-append", "console=ttyS0 quiet net.ifnames=0 clocksource=hpet"),
            *("-kernel", image() / "vmlinuz", "-initrd", image() / "initrd"),
            *("-drive", f"file={image(self._suite) / 'disk'},format=raw,if=virtio,snapshot=on"),
            *tap_card(TAP),
            *("-device", "virtio-rng-pci", "-device", "virtio-serial-pci"),
            *("-chardev", f"socket,id=agent,path={self._channel},server=on,wait=off"),
            *("-device", "virtserialport,chardev=agent,name=org.qemu.guest_agent.0"),
            *self._qemu_arguments,
        ]

    def _wait_for_boot(self):
        self.qemu.wait_for(self._agent.answers, "the guest to boot", BOOT_TIMEOUT_S)
        self.run("/lib/systemd/systemd-networkd-wait-online --interface=eth0", timeout_s=BOOT_TIMEOUT_S)

    def run(self, script, *, check=True, stdin=b"", timeout_s=180):
        """Run a script as root under `bash -e -o pipefail`, and return a CompletedProcess with text."""
        result = self._agent.run(script, stdin, timeout_s)
        return checked(result) if check else result

    def write(self, path, content):
        """Put text or bytes in a file, making its folder."""
        data = content.encode() if isinstance(content, str) else content
        self.run(f"install -D -m 644 <(head -c {len(data)}) {shlex.quote(str(path))}", stdin=data)

    def status(self):
        """The JSON of `qsyncd status`, or None if no daemon answers."""
        output = self.run("qsyncd status --json", check=False).stdout
        return json.loads(output) if output.strip() else None

    def reboot(self):
        """Shut down in good order and boot again from the same disk."""
        before, boots = self.run(BOOT_ID).stdout, self.qemu.log().count("reboot: Restarting system")
        self._agent.spawn("sleep 1; systemctl reboot")
        self.qemu.wait_for(
            lambda: self.qemu.log().count("reboot: Restarting system") > boots, "shutdown", BOOT_TIMEOUT_S
        )
        self._wait_for_boot()
        assert self.run(BOOT_ID).stdout != before
