"""`status`, `sources` and `wait`, against the real control socket."""

import json
import math
import os
import re
import signal
import socket
import subprocess
import threading
import time
from dataclasses import is_dataclass, replace

import pytest

from qsyncd.clients import control as client
from qsyncd.config import files
from qsyncd.config.model import DaemonSettings
from qsyncd.errors import QsyncdError
from qsyncd.snapshot import State
from tests.compatibility.surface import RELEASED
from tests.monitoring.parts import qsyncd, serving, snapshot_at
from tests.system.daemon import QSYNCD


@pytest.fixture
def ask(folder):
    def ask(snapshot, *arguments):
        with serving(lambda: snapshot, folder / "sock"):
            return qsyncd(*arguments, "--socket", folder / "sock")

    return ask


@pytest.fixture
def usual(folder, monkeypatch):
    """Move the places where the commands look by default into the test's folder."""
    monkeypatch.setattr(files, "DEFAULT_PATH", folder / "qsyncd.toml")
    monkeypatch.setattr(
        client, "DaemonSettings", lambda: DaemonSettings(control_socket=str(folder / "system"))
    )
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder))
    files.DEFAULT_PATH.write_text(f'[daemon]\ncontrol_socket = "{folder}/configured"')
    return folder


def test_status_as_json(ask):
    result = ask(snapshot_at(), "status", "--json")
    status = json.loads(result.stdout)
    assert (result.exit_code, status["synchronized"]) == (0, True)
    assert abs(status["offset_seconds"]) < status["error_bound_seconds"] == snapshot_at().error_bound_seconds


def test_status_exits_1_and_still_reports_when_not_synchronized(ask):
    result = ask(snapshot_at(0), "status", "--json")
    assert (result.exit_code, json.loads(result.stdout)["offset_seconds"]) == (1, None)
    result = ask(snapshot_at(0), "status")
    assert result.exit_code == 1
    assert re.match(r"The time is not known yet.*\n\nstate +starting: \w", result.stdout)


def test_a_number_that_is_not_finite_is_null(ask):
    result = ask(replace(snapshot_at(), error_bound_seconds=math.inf), "status", "--json")
    assert json.loads(result.stdout)["error_bound_seconds"] is None


def test_status_names_trouble_only_when_there_is_some(ask):
    calm = replace(snapshot_at(), backend="system", offset_seconds=-12.5e-6)
    troubled = replace(
        calm,
        state=State.HOLDOVER,
        backend="monitor",
        holdover_seconds=600,
        leap=1,
        tolerance_ppm=400,
        time_seconds=1e15,
        counters=replace(calm.counters, rival_writes=3),
    )
    calm_text, troubled_text = ask(calm, "status").stdout, ask(troubled, "status").stdout
    assert "-12.5 µs (behind)" in calm_text
    assert "2 selected, 1 unreachable, 1 falseticker" in calm_text
    for words in (
        "for 10 min",
        "is not steered",
        "inserted at midnight",
        "by another program: 3",
        "tolerance 400 ppm",
    ):
        assert words in troubled_text
        assert words not in calm_text


def test_status_reads_the_reply_of_the_first_release(ask):
    released = (RELEASED / "0.1.0/daemon.txt").read_text()

    def as_released(value):
        if isinstance(value, list):
            return [as_released(item) for item in value]
        if is_dataclass(value):
            return {k: as_released(v) for k, v in vars(value).items() if re.search(rf"\.{k}\b", released)}
        return value

    reply = as_released(snapshot_at())
    assert "tolerance_ppm" not in reply
    result = ask(reply, "status")
    assert (result.exit_code, "2 selected" in result.stdout) == (0, True)


def test_sources_gives_each_a_state_and_a_reason(ask):
    text = ask(snapshot_at(), "sources").stdout
    assert re.search(r"^liar +falseticker +-2 s .* 8/8 ", text, re.MULTILINE)
    assert re.search(r"^liar +it is 2 s ahead of the majority", text, re.MULTILINE)
    listed = json.loads(ask(snapshot_at(), "sources", "--json").stdout)
    assert [source["state"] for source in listed] == ["selected", "selected", "falseticker", "unreachable"]
    assert "no source is configured" in ask(replace(snapshot_at(), sources=[]), "sources").stdout


@pytest.mark.parametrize("command", ["status", "sources"])
def test_piped_output_is_plain_whole_lines_whatever_the_text(ask, command):
    nasty = "[red]:smile:[/nothing] \x1b[2J" + " word" * 40
    source = replace(snapshot_at().sources[0], name="[/bold]", reason=nasty)
    text = ask(replace(snapshot_at(), reason=nasty, sources=[source]), command).stdout
    assert nasty.replace("\x1b", r"\x1b") in text
    assert "\x1b" not in text
    assert " \n" not in text


@pytest.mark.parametrize("command", ["status", "sources"])
def test_no_daemon_is_one_line_with_the_cure(folder, command):
    result = qsyncd(command, "--json", "--socket", folder / "sock")
    assert (result.exit_code, result.stdout) == (1, "")
    assert re.fullmatch(r"qsyncd: no daemon is listening at \S+; start it .*\n", result.stderr)
    assert qsyncd(command, "--socket", folder / ("s" * 200)).exit_code == 2


def test_the_configured_socket_comes_before_the_users_own(usual):
    with serving(lambda: snapshot_at(0), files.user_control_socket()):
        assert "starting" in qsyncd("status").stdout
        with serving(snapshot_at, usual / "configured"):
            assert qsyncd("status").exit_code == 0


def test_an_edited_or_broken_configuration_does_not_hide_the_daemon(usual):
    with serving(snapshot_at, usual / "system"):
        assert qsyncd("status").exit_code == 0
        files.DEFAULT_PATH.write_text("[daemon")
        assert qsyncd("status").exit_code == 0


def test_a_daemon_that_hangs_is_not_passed_over(folder):
    with (
        socket.create_server(str(folder / "hung"), family=socket.AF_UNIX),
        serving(snapshot_at, folder / "ok"),
        pytest.raises(QsyncdError, match="did not answer within 50 ms"),
    ):
        client.fetch_snapshot([folder / "hung", folder / "ok"], 0.05)


def test_a_full_queue_of_callers_is_waited_out(folder):
    with (
        socket.create_server(str(folder / "sock"), family=socket.AF_UNIX, backlog=0),
        socket.socket(socket.AF_UNIX) as earlier,
    ):
        earlier.connect(str(folder / "sock"))
        started_s = time.monotonic()
        with pytest.raises(QsyncdError, match="did not answer within 200 ms"):
            client.fetch_snapshot([folder / "sock"], 0.2)
    assert time.monotonic() - started_s > 0.15


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [(b"220 ready\n", "not this version's"), (b'{"synchronized": true}\n', "not this"), (b"{", "hung up")],
)
def test_another_programs_socket_gets_a_clear_error(folder, reply, complaint):
    def answer():
        with listener.accept()[0] as caller:
            caller.recv(100)
            caller.sendall(reply)

    with socket.create_server(str(folder / "sock"), family=socket.AF_UNIX) as listener:
        thread = threading.Thread(target=answer)
        thread.start()
        result = qsyncd("status", "--socket", folder / "sock")
        thread.join()
    assert result.exit_code == 1
    assert complaint in result.stderr


def test_wait_outlasts_a_missing_daemon_a_start_and_a_wide_bound(folder):
    results = []
    answers = [snapshot_at(0), replace(snapshot_at(), error_bound_seconds=0.02), snapshot_at()]
    arguments = ("wait", "--max-error", "0.01", "--json", "--socket", folder / "sock")
    waiter = threading.Thread(target=lambda: results.append(qsyncd(*arguments)))
    waiter.start()
    waiter.join(0.3)
    with serving(lambda: answers.pop(0), folder / "sock"):
        waiter.join()
    outcome = json.loads(results[0].stdout)
    assert (results[0].exit_code, outcome["ready"], answers) == (0, True, [])
    assert outcome["error_bound_seconds"] < 0.01


def test_wait_says_what_it_was_still_waiting_for(ask, folder):
    late = ask(snapshot_at(), "wait", "--max-error", "1e-9", "--timeout", "0.1")
    assert (late.exit_code, "over the limit of 1 ns" in late.stderr) == (1, True)
    lapsed = replace(snapshot_at(), synchronized=False, state=State.UNSYNCHRONIZED)
    assert "unsynchronized: " in ask(lapsed, "wait", "--timeout", "0").stderr
    absent = qsyncd("wait", "--timeout", "0", "--json", "--socket", folder / "sock")
    outcome = json.loads(absent.stdout)
    assert (absent.exit_code, outcome["ready"], outcome["synchronized"]) == (1, False, False)
    assert "no daemon" in outcome["obstacle"]


@pytest.mark.parametrize("option", ["--timeout=-1", "--timeout=nan", "--max-error=0", "--max-error=1ms"])
def test_wait_refuses_bad_limits(folder, option):
    assert qsyncd("wait", option, "--socket", folder / "sock").exit_code == 2


@pytest.mark.parametrize(
    ("flags", "absent", "present"),
    [(["--json"], '"error": "no daemon', '"synchronized": true'), ([], "no daemon", "liar")],
)
def test_watch_waits_for_the_daemon_and_ends_cleanly(folder, flags, absent, present):
    command = [QSYNCD, "status", "--watch", "--interval", "0.1", "--socket", folder / "sock", *flags]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as watcher:
        try:
            assert absent in watcher.stdout.readline()
            with serving(snapshot_at, folder / "sock"):
                assert any(present in line for line in watcher.stdout)
                os.kill(watcher.pid, signal.SIGINT)
                assert (watcher.communicate(timeout=60)[1], watcher.returncode) == ("", 0)
        finally:
            watcher.kill()
