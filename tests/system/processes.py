"""Commands, background processes that cannot outlive the test run, and waiting."""

import shlex
import signal
import subprocess
import time
from pathlib import Path

# No child may set this machine's clock, or survive a test run that was killed.
CONFINED = ["setpriv", "--bounding-set=-sys_time", "--inh-caps=-sys_time", "--pdeathsig=KILL"]
# For the guest, whose network card is a host process: each wait for a core would be one-sided delay.
PROMPTLY = ["nice", "--adjustment=-10"]


def checked(result):
    """Return a finished command, or fail with all that it printed."""
    if result.returncode != 0:
        command = result.args if isinstance(result.args, str) else shlex.join(result.args)
        raise AssertionError(f"`{command}` exited {result.returncode}\n{result.stdout}{result.stderr}")
    return result


def run(*command, check=True, timeout_s=900, **options):
    """Run a command to its end, and return a CompletedProcess with its output as text."""
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    arguments = [*CONFINED, *map(str, command)]
    result = subprocess.run(arguments, capture_output=True, text=True, timeout=timeout_s, **options)
    return checked(result) if check else result


def wait_for(condition, what, timeout_s=60, interval_s=0.2):
    """Poll `condition` and return its first true value. `what` is text, or a function that gives it."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout_s} s for {what() if callable(what) else what}")
        time.sleep(interval_s)
    return value


class Process:
    """A background process whose output goes to a file. As a context manager, it stops on exit."""

    def __init__(self, command, log_path, **options):
        self.log_path = Path(log_path)
        with self.log_path.open("wb") as log:
            self._child = subprocess.Popen(
                [*CONFINED, *map(str, command)], stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
            )
        self.pid = self._child.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    @property
    def running(self):
        return self._child.poll() is None

    def log(self):
        return self.log_path.read_text(errors="replace")

    def send_signal(self, number):
        self._child.send_signal(number)

    def wait(self, timeout_s=60):
        """Return the exit status once the process has ended by itself."""
        return self._child.wait(timeout_s)

    def wait_for(self, condition, what, timeout_s=60, interval_s=0.2):
        """Like `wait_for`, but fail at once if the process dies, and show its log."""

        def alive_and_met():
            assert self.running, f"exited {self._child.returncode} before {what}\n{self.log()}"
            return condition()

        return wait_for(alive_and_met, lambda: f"{what}\n{self.log()}", timeout_s, interval_s)

    def stop(self):
        """End the process with SIGTERM, or failing that SIGKILL, and return its exit status."""
        self._child.terminate()
        self._child.send_signal(signal.SIGCONT)
        try:
            return self.wait(20)
        except subprocess.TimeoutExpired:
            self._child.kill()
            return self.wait()
