import csv
import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from qsyncd.cli import main

FILE = """\
description = "caf\u00e9"
duration_seconds = 200
[network]
law = "gaussian"
jitter_seconds = 1e-5
[[server]]
address = "192.0.2.7"
[[event]]
kind = "step"
at_seconds = 100
seconds = -5
"""


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)], catch_exceptions=False)


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "scenario.toml"
    path.write_bytes(text.encode(encoding))
    return path


def test_one_seed_gives_identical_bytes_in_any_process():
    def output(seed, hash_seed):
        arguments = f"-m qsyncd simulate pool --duration 700 --csv - --log --seed {seed}".split()
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        result = subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, check=True
        )
        return result.stdout + result.stderr

    assert output(5, "1") == output(5, "2") != output(6, "1")


def test_json_and_csv_tell_the_same(tmp_path):
    summary = json.loads(simulate("LAN", "--duration", 300, "--json", "--csv", tmp_path / "t.csv").stdout)
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert summary["max_error_seconds"] == max(abs(float(row["error_s"])) for row in rows[29:])
    assert 0 < summary["rms_error_seconds"] < summary["max_error_seconds"]


def test_the_summary_and_the_log(tmp_path):
    result = simulate(saved(tmp_path, FILE), "--log")
    assert "1 forward, 0 backward" in result.stdout
    assert "another program stepped the clock by -5 s" in result.stderr


def test_compare_runs_both_laws_on_both_actuators():
    runs = {
        run["run"]: run
        for run in json.loads(simulate("paper", "--duration", 200, "--compare", "--json").stdout)
    }
    assert list(runs) == ["tick, switched", "tick, pi", "fine, switched", "fine, pi"]
    assert runs["tick, switched"]["rms_error_seconds"] < 0.8 * runs["tick, pi"]["rms_error_seconds"]
    assert "fine, pi" in simulate("paper", "--duration", 20, "--compare").stdout


def test_a_listed_scenario_can_be_copied_and_run(tmp_path):
    assert "tick" in [entry["name"] for entry in json.loads(simulate("--list", "--json").stdout)]
    copy = tmp_path / "tick.toml"
    copy.write_text(simulate("tick", "--show").stdout)
    assert simulate(copy, "--duration", 50).stdout == simulate("tick", "--duration", 50).stdout


def test_the_daemons_own_file_is_a_scenario(tmp_path):
    path = saved(tmp_path, '[[source]]\nkind = "pool"\naddress = "pool.example"\n[metrics]\nlisten = ""\n')
    assert "following 4 sources" in simulate(path, "--duration", 60, "--log").stderr


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (FILE, "utf-8-sig"),
        (FILE, "latin-1"),
        (FILE.replace("\n", "\r\n"), "utf-16"),
        (FILE.replace("kind", "Kind").replace('"step"', '" STEP "').replace("gaussian", "Gaussian"), "utf-8"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    clean = simulate(saved(tmp_path, FILE)).stdout
    assert simulate(saved(tmp_path, text, encoding)).stdout == clean != ""


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[network]\njiter_seconds = 1", "did you mean 'jitter_seconds'"),
        ("[network]\nloss = 2", "network.loss = 2: it must be at least 0 and at most 1"),
        ("duration_seconds = 1e12", "duration_seconds"),
        ("duration_seconds = 10\nsettle_seconds = 10", "leaves nothing to score"),
        ("duration_seconds = 10\nsample_seconds = 60", "no row was taken"),
        ("start = 1900-01-01T00:00:00Z", "between 1972 and 2100"),
        ('[[event]]\nkind = "outtage"\nat_seconds = 1', "did you mean 'outage'"),
        ("[[event]]\nat_seconds = 1", '"outage"'),
        ('[[event]]\nkind = "pause"\nat_seconds = 1', "duration_seconds: this key is required"),
        ('[[event]]\nkind = "route"\nat_seconds = 1\nnetwork = {}\nserver = "x"', "use one of 192.0.2.1"),
        ('[[event]]\nkind = "server"\nat_seconds = 1\nchange = { kiss = "rat" }', "did you mean 'rate'"),
        ('[[event]]\nkind = "server"\nat_seconds = 1\nchange = { address = "::1" }', "cannot change"),
        ('[[server]]\naddress = "ntp.example"', "give the name as dns"),
        ('[[server]]\naddress = "::1"\n[[server]]\naddress = "[::1]:123"', "2 servers are called"),
        ("", "sets nothing"),
        ("[servo]\nalpha = 4", "unstable"),
    ],
)
def test_a_bad_file_gets_its_cause_and_cure(tmp_path, text, words):
    result = simulate(saved(tmp_path, text))
    assert result.exit_code == 2
    assert words in result.stderr


def test_bad_arguments(tmp_path):
    assert "did you mean 'laptop'" in simulate("laptp").stderr
    assert "cannot read" in simulate(tmp_path / "missing.toml").stderr
    assert "cannot write" in simulate("--csv", tmp_path / "missing" / "t.csv").stderr
    assert "cannot write" in simulate("--csv", "/dev/full", "--duration", 200).stderr
    assert ".png" in simulate("--plot", tmp_path / "t.bmp").stderr


def test_the_trace_never_overwrites_the_scenario(tmp_path):
    path = saved(tmp_path, FILE)
    assert simulate(path, "--csv", path).exit_code == 2
    assert path.read_text(encoding="utf-8") == FILE
