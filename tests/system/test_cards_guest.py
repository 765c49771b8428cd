"""A real driver and kernel, on QEMU's igb, which timestamps only the layer-2 PTP that it receives."""

import json

from tests.system.linuxptp import MASTER, Ptp4l
from tests.system.processes import wait_for
from tests.system.steering import CONFIG

IGB = ("-netdev", "tap,id=igb,ifname=tap0,script=no,downscript=no", "-device", "igb,netdev=igb,romfile=")


def wait_card(guest, condition, what):
    seen = []

    def met():
        seen[:] = json.loads(guest.run("qsyncd sources --json", check=False).stdout or "[]")
        return seen and condition(seen[0])

    wait_for(met, lambda: f"{what}; last seen {seen}", 180, interval_s=1)
    return seen[0]


def test_the_unprivileged_service_turns_the_card_on_and_uses_its_receive_timestamps(namespace, boot):
    namespace.add_tap("tap0", "192.0.2.2/24")
    guest = boot(*IGB)
    card = guest.run("ls /sys/class/ptp/ptp0/device/net").stdout.strip()
    guest.run(f"ip link set {card} up")
    Ptp4l(namespace, MASTER, "network_transport L2", "logSyncInterval -2", interface="tap0")
    guest.write(
        CONFIG,
        f'[[source]]\nkind = "ptp"\ninterface = "{card}"\ntransport = "l2"\ntimestamping = "hardware"\n',
    )
    guest.run("qsyncd install", timeout_s=600)

    def uses_card(source):
        return source["state"] == "selected" and source["timestamping"]["in_use"] == "hardware-receive"

    source = wait_card(guest, uses_card, "the card's timestamps")
    print(source)
    assert "no transmit timestamp" in source["timestamping"]["problem"]
    assert "using hardware-receive timestamps" in guest.run("journalctl -u qsyncd").stdout
    assert abs(source["offset_seconds"]) < 0.01
