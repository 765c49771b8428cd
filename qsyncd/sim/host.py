"""The simulated machine: the second driver of the engine, beside the daemon."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from qsyncd.address import Address
from qsyncd.clock.host import Timeline
from qsyncd.config.model import Config
from qsyncd.config.ntp import KeyedSettings
from qsyncd.engine.actions import Action, Discard, Io, Notice, Save, SavedState, SetRate, Step
from qsyncd.engine.core import Engine
from qsyncd.errors import QsyncdError
from qsyncd.leap_table import LeapTable
from qsyncd.measurement import SECOND_NS
from qsyncd.sim.ntp import FAULTS, simulated_key
from qsyncd.sim.nts import exchange_keys
from qsyncd.sim.reference import Reference
from qsyncd.sim.world import Socket, World
from qsyncd.sources.base import (
    NEVER,
    Answered,
    Ask,
    Event,
    Failed,
    Open,
    Query,
    Request,
    Resolve,
    Send,
    ToRaw,
    Transmitted,
)
from qsyncd.sources.ntp.families import is_ipv6
from qsyncd.sources.nts.queries import Handshake

_LOG_LINES = 10_000  # bounds the memory of a long run
_SLOW_QUERY_NS = 20_000_000  # a look-up or a key exchange nearby
_ADDRESSES_OF_A_FAMILY = 4  # in one DNS answer, as the NTP Pool gives


class LogLine(NamedTuple):
    time_s: float
    level: int
    text: str


class Host:
    def __init__(
        self,
        world: World,
        references: Sequence[Reference[Any]],
        config: Config,
        saved: SavedState,
        leap_table: LeapTable | None,
        floor_ns: int,
    ) -> None:
        self.world = world
        self.references = references
        self.config = config
        self.saved = saved
        """The state file."""
        self.log: deque[LogLine] = deque(maxlen=_LOG_LINES)
        self.observers: list[Callable[[Action], None]] = []
        """Each sees every action, once it has been carried out."""
        self.engine: Engine | None = None
        self.dns_outages = 0
        self._leap_table, self._floor_ns = leap_table, floor_ns
        self._random = world.random("daemon")
        self._dns_random = world.random("dns")
        self._timeline = Timeline(world.clock.read)

    def start(self) -> None:
        self.engine = Engine(
            self.config, self.world.clock.read(), self.saved, self._random, self._leap_table, self._floor_ns
        )
        self._provide_keys(self.engine)

    def stop(self, *, orderly: bool) -> None:
        if self.engine and orderly:
            self._perform(self.engine.stop(self.world.clock.read()))
        self.engine = None
        self.world.sockets.clear()
        self.world.inbox.clear()

    def reload(self, config: Config) -> None:
        self.config = config
        if self.engine:
            self._provide_keys(self.engine)
            self._perform(self.engine.reconfigure(self.world.clock.read(), config))

    def step_now(self) -> None:
        """What `qsyncd step` asks of the daemon."""
        if self.engine:
            self._perform(self.engine.step_now(self.world.clock.read()))

    def burst(self) -> None:
        """What `qsyncd burst` asks of it."""
        if self.engine:
            self._perform(self.engine.burst(self.world.clock.read()))

    def turn(self) -> int:
        """Let the daemon do all that is due, and return the raw instant of its next timer."""
        engine, world = self.engine, self.world
        if engine is None or not world.oscillator.running:
            return NEVER
        while True:
            if world.inbox:
                self._perform(engine.deliver(world.clock.read(), *world.inbox.popleft()))
            elif (wake_at_ns := engine.wake_at_ns) <= world.raw_ns():
                self._perform(engine.wake(world.clock.read()))
            else:
                return wake_at_ns

    def _provide_keys(self, engine: Engine) -> None:
        numbers = [source.key for source in self.config.source if isinstance(source, KeyedSettings)]
        engine.context.keys = {number: simulated_key(number) for number in numbers if number}

    def _perform(self, actions: Iterable[Action]) -> None:
        world = self.world
        for action in actions:
            if isinstance(action, Io):
                self._request(action.source, action.request)
            elif isinstance(action, Discard):
                world.sockets = {key: s for key, s in world.sockets.items() if key[0] != action.source}
            elif isinstance(action, Save):
                self.saved = action.saved
            elif isinstance(action, Notice):
                self.log.append(LogLine(world.now_ns / SECOND_NS, action.level, action.text))
            else:
                if isinstance(action, SetRate | Step):
                    self._timeline.about_to_change()
                action.apply(world.clock)
            for observer in self.observers:
                observer(action)

    def _request(self, source: int, request: Request) -> None:
        world, key = self.world, (source, request.channel)
        if isinstance(request, Send):
            if socket := world.sockets.get(key):
                world.packets_sent += 1
                world.inbox.append((source, Transmitted(request.channel, world.raw_ns())))
                for reference in self.references:
                    if reference.serves(socket.endpoint):
                        reference.carry(socket, request.data, request.to)
        elif isinstance(request, Ask):
            if request.query.blocks:
                world.after(_SLOW_QUERY_NS, partial(self._ask, self.engine, source, request))
            else:
                self._ask(self.engine, source, request)
        elif isinstance(request, Open):
            if all(each.has_route() for each in self.references if each.serves(request.endpoint)):
                world.sockets[key] = Socket(world, source, request.channel, request.endpoint)
            else:
                world.sockets.pop(key, None)
                world.inbox.append((source, Failed(request.channel, *FAULTS["no_route"])))
        else:
            world.sockets.pop(key, None)

    def _ask(self, asker: Engine | None, source: int, request: Ask) -> None:
        if asker is not self.engine:
            return
        event: Event
        try:
            event = Answered(request.channel, self._answer(request.query))
        except QsyncdError as error:
            event = Failed.of(request.channel, error)
        self.world.inbox.append((source, event))

    def _answer(self, query: Query) -> object:
        if isinstance(query, Resolve):
            return self._resolve(query.name)
        if isinstance(query, Handshake):
            return exchange_keys(query, self.references, self._resolve)
        if isinstance(query, ToRaw):
            return self._timeline.raw_of(query.system_ns)
        for reference in self.references:
            if (answer := reference.answer(query)) is not NotImplemented:
                return answer
        raise QsyncdError("the scenario has no [[server]] for it")

    def _resolve(self, name: Address) -> list[Address]:
        if self.dns_outages or self.world.link_outages:
            raise QsyncdError("Temporary failure in name resolution")
        found = [address for reference in self.references for address in reference.addresses(name)]
        if not found:
            raise QsyncdError("Name or service not known")
        answer = []
        for ipv6 in (True, False):  # the order of getaddrinfo on a dual-stack host
            family = [address for address in found if is_ipv6(address) == ipv6]
            answer += self._dns_random.sample(family, min(len(family), _ADDRESSES_OF_A_FAMILY))
        return answer
