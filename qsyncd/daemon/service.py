"""The daemon: one thread that waits in poll(), feeds the engine, and does what it says."""

import logging
import math
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from random import SystemRandom
from typing import TYPE_CHECKING, Any

from qsyncd import __version__
from qsyncd.clock.host import HostClock, read_host
from qsyncd.clock.monitor import MonitorClock
from qsyncd.clock.protocol import Reading, StepRefusedError
from qsyncd.clock.system import SystemClock
from qsyncd.config.model import ClockSettings, Config
from qsyncd.daemon.clockbound import BoundPublisher, open_publisher
from qsyncd.daemon.history import RECORDED, HistoryKeeper
from qsyncd.daemon.notify import Notifier
from qsyncd.daemon.reload import keep_fixed_keys, load_leap_table
from qsyncd.engine.actions import Action, ClockAction, Discard, Io, Notice, Save, SavedState, SetRate, Step
from qsyncd.engine.core import Engine
from qsyncd.engine.report import take_snapshot
from qsyncd.engine.saved_state import PLAUSIBLE_RATE
from qsyncd.errors import ConfigError, QsyncdError
from qsyncd.history.records import Recent
from qsyncd.listeners.control import ClientTables, Outcome
from qsyncd.listeners.group import open_listeners
from qsyncd.measurement import DAY_NS, SECOND_NS
from qsyncd.snapshot import Snapshot
from qsyncd.storage.files import warn_unwritable, write_error
from qsyncd.storage.key_file import load_keys
from qsyncd.storage.lock import locked
from qsyncd.storage.state import StateFile
from qsyncd.transport.dispatcher import Dispatcher
from qsyncd.transport.handlers import HostResources
from qsyncd.transport.poller import Poller

if TYPE_CHECKING:
    from qsyncd.server.service import Server

log = logging.getLogger("qsyncd")


def open_clock(settings: ClockSettings) -> HostClock:
    if settings.backend == "system":
        return SystemClock()
    if settings.backend == "monitor":
        return MonitorClock()
    return MonitorClock(
        settings.simulated_drift_ppm * 1e-6, round(settings.simulated_offset_seconds * SECOND_NS)
    )


class Daemon:
    """Made by `start_daemon`. Call `run`, or `turn` in a loop of your own."""

    def __init__(
        self,
        config: Config,
        reread: Callable[[], Config],
        clock: HostClock,
        poller: Poller,
        dispatcher: Dispatcher,
        tend_listeners: Callable[[], float],
        publisher: BoundPublisher | None,
        server: "Server | None",
    ) -> None:
        self.clock = clock
        self.poller = poller
        self.stopping = False
        self.reloading = False
        self._reread = reread
        self._dispatcher = dispatcher
        self._tend_listeners = tend_listeners
        self._publisher = publisher
        self._server = server
        self._state = StateFile(Path(config.daemon.state_dir), config.clock.backend)
        self._notifier = Notifier()
        self._announced = ""
        self._stopped = False
        self._total_step_ns = 0
        saved = self._state.load()
        if config.clock.backend != "system":
            saved = SavedState(saved.rate, saved.rate_sigma)  # a virtual clock starts where it is told to
        table = load_leap_table(config.clock.leap_file)
        now = clock.read()
        self._feed_at_ns, self._table_at_ns = now.raw_ns, now.raw_ns + DAY_NS
        self.engine = Engine(config, now, saved, SystemRandom(), table)
        self._history = HistoryKeeper(self.engine, now, saved)
        log.addHandler(self._history.warnings)

    def snapshot(self) -> Snapshot:
        snapshot = take_snapshot(self.engine, self.clock.read())
        return replace(snapshot, server=self._server.snapshot(self.engine)) if self._server else snapshot

    def client_tables(self) -> ClientTables | dict[str, str]:
        if self._server is None:
            return {"error": "it serves no clients; add [ntp_server] to its configuration, and restart it"}
        return ClientTables(read_host().raw_ns, self._server.table_fds)

    def recent_history(self) -> Recent:
        return self._history.recent(self.clock.read())

    def burst(self) -> Outcome:
        return self._obey(self.engine.burst)

    def step(self) -> Outcome:
        return self._obey(self.engine.step_now, "step")

    def run(self) -> None:
        self._notifier.send("READY=1")
        while not self.stopping:
            self.turn()
        self._notifier.send("STOPPING=1")

    def turn(self, longest_s: float = math.inf) -> None:
        """Do what is due, then wait for the next thing, for at most `longest_s`."""
        if self.reloading:
            self._reload()
        now = self.clock.read()
        self._carry_out(now, self.engine.wake(now))
        self._deliver()
        longest_s = min(longest_s, self._tend_listeners())
        self._history.tend(now)
        self._state.writer.busy()  # collects the result of a save
        now = self.clock.read()
        wake_at_ns = min(self.engine.wake_at_ns, self._housekeeping(now.raw_ns))
        if self._publisher:
            if now.raw_ns >= self._publisher.due_ns:
                self._publisher.refresh(self.engine)
            wake_at_ns = min(wake_at_ns, self._publisher.due_ns)
        if self._server:
            if now.raw_ns >= self._server.due_ns:
                self._server.tend(self.engine)
            wake_at_ns = min(wake_at_ns, self._server.due_ns)
        # poll() counts on the slewed clock.
        rate = now.setting.rate if isinstance(self.clock, SystemClock) else 0.0
        self.poller.run_once(min(longest_s, (wake_at_ns - now.raw_ns) * (1 + rate) / SECOND_NS))
        self._deliver()

    def stop(self) -> None:
        """The rate goes first and by itself, as this also runs after a fault in the engine."""
        self._stopped = True
        if publisher := self._publisher:  # the next daemon will not allow for this one's bound
            self._publisher = None
            publisher.withdraw()
        self.clock.set_rate(self.engine.resting_setting)
        log.removeHandler(self._history.warnings)
        try:
            self._history.finish(self.clock.read())  # while the engine still has its sources
        finally:
            self._perform(self.engine.stop(self.clock.read()))
        self._history.close(self.clock.read())
        log.info("stopped, with the clock's rate at %+.3f ppm", self.engine.resting_setting.rate * 1e6)

    def _obey(self, command: Callable[[Reading], list[Action]], name: str = "") -> Outcome:
        self._deliver()
        before_ns, now = self._total_step_ns, self.clock.read()
        try:
            actions = command(now)
        except QsyncdError as error:
            problem = str(error)
        else:
            problem = self._carry_out(now, actions, name)
        step_s = (self._total_step_ns - before_ns) / SECOND_NS
        return Outcome(step_s, self._total_step_ns, problem, self.snapshot())

    def _deliver(self) -> None:
        events = self._dispatcher.events
        while events:
            source, event = events.popleft()
            now = self.clock.read()
            self._carry_out(now, self.engine.deliver(now, source, event))

    def _carry_out(self, now: Reading, actions: list[Action], command: str = "") -> str:
        """Do what the engine decided at `now`, then record it. If the clock refuses a step, return why."""
        problem = self._perform(actions)
        if self._server and any(isinstance(action, SetRate) for action in actions):
            self._server.publish(self.engine)
        self._history.observe(now, [] if problem else actions, command)
        return problem

    def _perform(self, actions: list[Action]) -> str:
        for index, action in enumerate(actions):
            if isinstance(action, Io):
                self._dispatcher.perform(action.source, action.request)
            elif isinstance(action, Discard):
                self._dispatcher.discard(action.source)
            elif isinstance(action, Save):
                self._save(action.saved, actions[index:])
            elif isinstance(action, Notice):
                log.log(action.level, "%s", action.text, extra=RECORDED)
            elif isinstance(action, Step):
                try:
                    self._apply(action)
                except StepRefusedError as error:
                    log.error("%s", error)
                    # The engine decided the rest as if the step had been made. Only the sources' part holds.
                    rest: list[Action] = [a for a in actions[index:] if isinstance(a, Io | Discard)]
                    self._perform(rest + self.engine.step_refused(self.clock.read(), action.delta_ns))
                    return str(error)
                self._total_step_ns += action.delta_ns
            else:
                self._apply(action)
        return ""

    def _save(self, saved: SavedState, rest: list[Action]) -> None:
        """`release` needs the saved rate if the daemon dies, so a fast slew waits for the disk."""
        rates = [action.setting.rate for action in rest if isinstance(action, SetRate)]
        if self._stopped or any(abs(rate - (saved.resting_rate or 0.0)) > PLAUSIBLE_RATE for rate in rates):
            self._state.save(saved)
        else:
            self._state.save_in_background(saved)

    def _apply(self, action: ClockAction) -> None:
        if self._publisher:
            self._publisher.before(action, self.engine)
        action.apply(self.clock)

    def _housekeeping(self, raw_ns: int) -> int:
        """Look after systemd and the leap table, and return when to do so next."""
        if (state := self.engine.sync_state.state) != self._announced:
            self._announced = state
            self._notifier.send(f"STATUS={state}")
        if raw_ns >= self._table_at_ns:
            self._table_at_ns = raw_ns + DAY_NS
            self.engine.context.leap_table = load_leap_table(self.engine.config.clock.leap_file)
        if not self._notifier.feed_every_s:
            return self._table_at_ns
        if raw_ns >= self._feed_at_ns:
            self._feed_at_ns = raw_ns + round(self._notifier.feed_every_s * SECOND_NS)
            self._notifier.send("WATCHDOG=1")
        return self._feed_at_ns

    def _reload(self) -> None:
        self.reloading = False
        try:
            config, unapplied = keep_fixed_keys(self.engine.config, self._reread())
            self.engine.context.keys = load_keys(config)
        except ConfigError as error:
            for line in str(error).split("\n"):
                log.error("not reloaded, and the running configuration stays in force: %s", line)
            return
        log.setLevel(config.daemon.log_level.upper())
        self.engine.context.leap_table = load_leap_table(config.clock.leap_file)
        now = self.clock.read()
        self._carry_out(now, self.engine.reconfigure(now, config), "reload")
        self._history.reconfigure(self.clock.read())
        if self._server:
            self._server.tend(self.engine)
        log.info("reloaded the configuration; sources: %d", len(config.source))
        for warning in config.warnings() + [f"{key} takes effect only after a restart" for key in unapplied]:
            log.warning("%s", warning)


@contextmanager
def _signals(daemon: Daemon, wakeup_fd: int) -> Iterator[None]:
    def note(number: int, frame: object) -> None:
        if number == signal.SIGHUP:
            daemon.reloading = True
        else:
            daemon.stopping = True
        daemon.poller.interrupt()

    previous = {
        number: signal.signal(number, note)
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGQUIT)
    }
    # For a signal that comes just before the wait begins.
    previous_fd = signal.set_wakeup_fd(wakeup_fd, warn_on_full_buffer=False)
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous_fd)
        for number, handler in previous.items():
            signal.signal(number, handler)


def _check_state_folder(config: Config) -> Config:
    """Warn if it cannot be written. A monitor's control socket may be in it, and is then left out."""
    state = StateFile(Path(config.daemon.state_dir), config.clock.backend).path
    if (error := write_error(state.parent)) is None:
        return config
    if not config.daemon.control_socket or Path(config.daemon.control_socket).parent != state.parent:
        warn_unwritable(state, error)
        return config
    warn_unwritable(state, error, ", and without the control socket")
    return config.model_copy(update={"daemon": config.daemon.model_copy(update={"control_socket": ""})})


@contextmanager
def start_daemon(config: Config, reread: Callable[[], Config]) -> Iterator[Daemon]:
    """Claim all that the daemon needs before touching the clock, and leave that on its learned rate."""
    with ExitStack() as stack:
        keys = load_keys(config)
        clock = open_clock(config.clock)
        state_dir = Path(config.daemon.state_dir)
        stack.enter_context(locked(state_dir))
        poller = Poller()
        dispatcher = stack.enter_context(closing(Dispatcher(poller, HostResources(clock, state_dir))))
        commands: dict[str, Callable[[], Any]] = {
            "step": lambda: daemon.step(),
            "burst": lambda: daemon.burst(),
            "history": lambda: daemon.recent_history(),
            "clients": lambda: daemon.client_tables(),
        }
        tend_listeners = stack.enter_context(
            open_listeners(_check_state_folder(config), poller, lambda: daemon.snapshot(), commands)
        )
        publisher = stack.enter_context(open_publisher(config.clockbound.path, clock, poller))
        server = None
        if config.ntp_server:
            from qsyncd.server.service import open_server  # which a client does without

            server = stack.enter_context(open_server(config, config.ntp_server, clock, poller))
        if isinstance(clock, SystemClock):
            clock.take_over()
        daemon: Daemon = Daemon(config, reread, clock, poller, dispatcher, tend_listeners, publisher, server)
        daemon.engine.context.keys = keys
        stack.enter_context(_signals(daemon, dispatcher.wakeup_fd))
        stack.callback(daemon.stop)
        log.info(
            "qsyncd %s is steering the %s clock; sources: %d",
            __version__,
            config.clock.backend,
            len(config.source),
        )
        if config.ntp_server:
            log.info("serving NTP on %s", ", ".join(config.ntp_server.listen))
        for warning in config.warnings():
            log.warning("%s", warning)
        yield daemon
