"""Several simulated hosts that serve each other, through the server's own responder."""

from functools import partial

from qsyncd.server.reference import served_time
from qsyncd.sources.ntp.packet import unix_ns
from tests.server.parts import exchange, new_responder
from tests.sim.runs import Run, address, event

OUTSIDE = 100
"""The number of a stratum 1 server that is not part of the site."""


class Site:
    """`hosts` has, by each host's number, the numbers of its sources. They advance a second at a time."""

    def __init__(self, hosts, *, poll=4, ntp_server=(), outage=None, each=None, checked=False, **keys):
        self._checked = checked
        self.hosts, self.down, self.now_s = {}, set(), 0
        self.excesses_s = []
        """If `checked`: how far each served time has been outside its root distance, at each step."""
        self._responders = {number: new_responder() for number in hosts}
        for number, sources in hosts.items():
            table = {
                "seed": number,
                "poll": poll,
                "duration_seconds": 1e6,
                "sample_seconds": 10,
                "server": [{"address": address(source)} for source in sources],
                "ntp_server": {"allow": "all"} | dict(ntp_server),
                "oscillator": {"drift_ppm": 23 * number - 50},
                "event": [event("outage", *outage, server=OUTSIDE)] if outage and OUTSIDE in sources else [],
            }
            run = self.hosts[number] = Run(**table | keys | (each or {}).get(number, {}))
            for source, reference in zip(sources, run.host.references, strict=True):
                if source in hosts:
                    reference.receive = partial(self._receive, number, source, reference)

    def run(self, until_s):
        while self.now_s < until_s:
            self.now_s += 1
            for run in self.hosts.values():
                run.run(self.now_s)
            for number, run in self.hosts.items() if self._checked else ():
                if (moment := self.says(number)).stratum:
                    error_s = abs(unix_ns(moment.timestamp) - run.world.utc_ns()) / 1e9
                    self.excesses_s.append(error_s - moment.root_distance_s)
        return self

    def says(self, number):
        run = self.hosts[number]
        return self._time(run).at(run.world.raw_ns())

    def strata(self):
        """Of the hosts that are up; 0 says that one is not synchronized."""
        return [self.says(number).stratum for number in self.hosts if number not in self.down]

    def follows(self, number):
        sources = self.hosts[number].snapshot().sources
        return [int(source.name.rpartition(".")[2]) for source in sources if source.state == "selected"]

    def spread_s(self):
        """Between the clocks of the hosts that are up."""
        clocks = [run.world.clock.read().clock_ns for n, run in self.hosts.items() if n not in self.down]
        return (max(clocks) - min(clocks)) / 1e9

    def _time(self, run):
        return served_time(run.host.engine, run.world.clock.read())

    def _receive(self, client, server, reference, socket, data, to):
        if self.down & {client, server}:
            return
        run = self.hosts[server]
        # The server's world is up to a step ahead of the client's, or behind it.
        ahead_ns = reference.world.now_ns - run.world.now_ns
        raw_ns = run.world.raw_ns() + round(ahead_ns * (1 + run.world.oscillator.error))
        run.host.engine.hierarchy.asked_at(address(server))
        reply = exchange(
            self._responders[server], data, address(client), time=self._time(run), raw_ns=raw_ns, held=2
        )
        reference.send(socket, reply, reference.address)
