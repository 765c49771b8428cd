"""A PTP client with its messages made by hand, and short simulations of one."""

from random import Random

from qsyncd.address import Address
from qsyncd.clock.protocol import Reading, Setting
from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS, Measurement
from qsyncd.sim import Scenario, Simulation
from qsyncd.sources.base import Answered, Context, Received, Send
from qsyncd.sources.ptp.client import PtpClient
from qsyncd.sources.ptp.messages import Announcement, Kind, Message, encode_timestamp

EPOCH_NS = 1_800_000_000 * SECOND_NS


def reading(raw_ns):
    return Reading(raw_ns, EPOCH_NS + raw_ns, EPOCH_NS + raw_ns, 0, Setting())


def port(number):
    return number.to_bytes(8) + b"\x00\x01"


def measurements(outputs):
    return [output for output in outputs if isinstance(output, Measurement)]


def sent(outputs):
    return [Message.decode(output.data) for output in outputs if isinstance(output, Send)]


def simulation(*servers, seconds=60, **tables):
    """A quiet LAN. A server is a PTP master unless it says otherwise."""
    network = {"delay_seconds": 20e-6, "jitter_seconds": 2e-6} | tables.pop("network", {})
    listed = [{"kind": "ptp"} | server for server in servers]
    return Simulation(
        Scenario(duration_seconds=seconds, settle_seconds=30, network=network, server=listed, **tables)
    )


class Rig:
    def __init__(self, **keys):
        self.client = PtpClient(PtpSettings(interface="eth0", **keys), Context(Random(1)))
        self.health = self.client.health
        self.raw_ns = 0
        self.host = "192.0.2.9"
        """From where messages come."""
        self._announced = 0
        self.client.wake(reading(0))

    def wait(self, seconds):
        """Run the timer, and return what it sent."""
        end_ns, outputs = self.raw_ns + round(seconds * SECOND_NS), []
        while self.client.wake_at_ns <= end_ns:
            self.raw_ns = max(self.raw_ns, self.client.wake_at_ns)
            outputs += self.client.wake(reading(self.raw_ns))
        self.raw_ns = end_ns
        return [output for output in outputs if isinstance(output, Send)]

    def handle(self, event):
        return self.client.handle(reading(self.raw_ns), event)

    def open(self):
        """Find the interface, and return what it opens."""
        return self.handle(Answered("interface", 1))

    def datagram(self, data, channel="general", **keys):
        return self.handle(Received(channel, data, self.raw_ns, Address(self.host, 320), **keys))

    def receive(self, kind, sequence, body, sender=1, **fields):
        settings = self.client.settings
        fields = {"domain": settings.domain, "profile": settings.major_sdo_id} | fields
        message = Message(kind, port(sender), sequence, body, **fields)
        return self.datagram(message.encode(), "event" if kind < Kind.FOLLOW_UP else "general")

    def announce(self, sender=1, times=2, header=(), **fields):
        body = Announcement(**{"grandmaster": port(sender)[:8]} | fields).encode()
        outputs = []
        for _ in range(times):
            self._announced += 1
            outputs += self.receive(Kind.ANNOUNCE, self._announced & 0xFFFF, body, sender, **dict(header))
        return outputs

    def sync(self, sequence, time_ns=EPOCH_NS, kind=Kind.SYNC, **fields):
        return measurements(self.receive(kind, sequence, encode_timestamp(time_ns), **fields))

    @property
    def master(self):
        """The number of the master in use."""
        return int(self.health.address[:18].replace(".", ""), 16) if self.health.address else None
