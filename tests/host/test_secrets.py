"""The service's copies of secret files, and what `doctor` says of a server. test_deb.py has them in use."""

import os
import shutil
import socket
from dataclasses import replace
from pathlib import Path

import pytest

from qsyncd.config.copies import FOLDER_VARIABLE, with_copies
from qsyncd.config.files import load_config
from qsyncd.config.model import Config
from qsyncd.host.doctor.serving import check_secrets, check_server
from qsyncd.host.tree import Tree
from tests.host.commands import put, qsyncd, report
from tests.host.test_doctor import told
from tests.monitoring.parts import SERVER, snapshot_at
from tests.nts.authority import issue

SECRET = "hunter2hunter2"
KEYS, CERTIFICATE, PRIVATE_KEY = "etc/chrony/keys", "etc/100%/certificate.pem", "etc/100%/key.pem"
CONFIG = "etc/qsyncd/qsyncd.toml"
CHRONY = f"""\
server a.example key 7
allow 192.0.2.0/24
keyfile /{KEYS}
ntsservercert /{CERTIFICATE}
ntsserverkey /{PRIVATE_KEY}
"""


def renew(root, **options):
    (root / CERTIFICATE).parent.mkdir(exist_ok=True)
    issue(None, "ntp.example", **options).write((root / CERTIFICATE).parent)
    (root / PRIVATE_KEY).chmod(0o600)


def copy(root, name):
    return root / "etc/qsyncd/secrets" / name


def is_copied(root, name):
    return copy(root, name).read_bytes() == (root / name).read_bytes()


def examined(root):
    return told(check_secrets(Tree(root), load_config(root / CONFIG), installed=True))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    root = tmp_path_factory.mktemp("installed")
    put(root, "etc/chrony/chrony.conf", CHRONY)
    put(root, KEYS, f"7 SHA1 {SECRET}\n").chmod(0o640)
    renew(root)
    return root, qsyncd("install", "--root", root).output


@pytest.fixture
def root(installed, tmp_path):
    return shutil.copytree(installed[0], tmp_path / "root", symlinks=True)


def test_a_secret_is_only_in_copies_that_others_cannot_read(installed):
    root, output = installed
    assert all(is_copied(root, name) for name in (KEYS, CERTIFICATE, PRIVATE_KEY))
    holders = [p for p in root.rglob("*") if p.is_file() and {SECRET, "PRIVATE"} & {*p.read_text().split()}]
    assert sorted(path.stat().st_mode & 0o777 for path in holders) == [0o600, 0o640, 0o640, 0o640]
    assert SECRET not in output
    assert report("install", "--root", root)["steps"] == []


def test_the_units_copy_before_they_check_and_watch_the_certificate(installed):
    units = installed[0] / "etc/systemd/system"
    lines = (units / "qsyncd.service.d/secrets.conf").read_text().splitlines()
    reloads = [line.split()[1:2] for line in lines if line.startswith("ExecReload=")]
    assert reloads == [[], ["install"], ["check-config"], ["-c"]]
    assert "\nPathChanged=/etc/100%%/key.pem\n" in (units / "qsyncd-secrets.path").read_text()


def test_the_folder_of_a_link_is_watched_too(root):
    (root / "etc/live").mkdir()
    (root / "etc/live/key.pem").symlink_to(f"/{PRIVATE_KEY}")
    put(root, CONFIG, (root / CONFIG).read_text().replace(PRIVATE_KEY, "etc/live/key.pem"))
    qsyncd("install", "--root", root)
    assert "\nPathChanged=/etc/live\n" in (root / "etc/systemd/system/qsyncd-secrets.path").read_text()


def test_a_certificate_is_replaced_only_together_with_its_key(root):
    old_key, old_copy = (root / PRIVATE_KEY).read_text(), copy(root, CERTIFICATE).read_text()
    renew(root)
    assert "copy of /etc/100%/key.pem is out of date" in examined(root)
    new_key = (root / PRIVATE_KEY).read_text()
    put(root, PRIVATE_KEY, old_key)
    mismatch = f"/{PRIVATE_KEY} is not the key of the first certificate in /{CERTIFICATE}"
    assert mismatch in qsyncd("install", "--secrets", "--root", root, status=1).stderr
    assert f"problem nts server: {mismatch}" in examined(root)
    assert copy(root, CERTIFICATE).read_text() == old_copy

    put(root, PRIVATE_KEY, new_key)
    assert len(report("install", "--secrets", "--root", root)["steps"]) == 2
    assert is_copied(root, CERTIFICATE)
    assert is_copied(root, PRIVATE_KEY)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"8 SHA1 {SECRET}", f"key 7, which is not in /{KEYS}"),
        (f"root:{SECRET}:1", "line 1"),
        (None, "not a file"),
    ],
)
def test_an_unusable_key_file_is_named_and_not_copied(root, text, words):
    (root / KEYS).unlink()
    os.mkfifo(root / KEYS) if text is None else put(root, KEYS, text)
    result = report("install", "--root", root)
    assert words in str(result["obstacles"])
    assert words in examined(root).partition("problem keys")[2]
    assert SECRET not in str(result) + examined(root)
    assert copy(root, KEYS).read_text() == f"7 SHA1 {SECRET}\n"


def test_a_copy_goes_with_the_service_unless_it_is_the_only_one(root):
    shutil.rmtree(root / "etc/chrony")
    assert report("install", "--secrets", "--root", root)["steps"] == []
    assert f"warning keys: /{KEYS} has gone" in examined(root)
    qsyncd("uninstall", "--root", root, status=1)  # as no time daemon is left
    assert [path for path in copy(root, "").rglob("*") if path.is_file()] == [copy(root, KEYS)]


def test_what_is_no_longer_configured_is_withdrawn(root):
    put(root, CONFIG, '[[source]]\naddress = "a.example"\n')
    qsyncd("install", "--root", root)
    assert [
        path for path in root.rglob("*") if "secrets" in str(path.relative_to(root)) and path.is_file()
    ] == []


def test_root_follows_no_link_that_the_service_could_have_made(root):
    (root / "var/lib/qsyncd").mkdir(parents=True)
    (root / "var/lib/qsyncd/keys").symlink_to(f"/{KEYS}")
    put(root, CONFIG, '[keys]\nfile = "/var/lib/qsyncd/keys"\n')
    qsyncd("install", "--secrets", "--root", root)
    assert not copy(root, "var").exists()


def test_the_daemon_takes_the_copies_only_under_the_unit(root, monkeypatch):
    config = load_config(root / CONFIG)
    assert with_copies(config) == config
    monkeypatch.setenv(FOLDER_VARIABLE, str(copy(root, "")))
    copy(root, CERTIFICATE).unlink()  # it may come while the daemon runs
    used = with_copies(config)
    assert (Path(used.keys.file), Path(used.nts_server.certificate_file)) == (
        copy(root, KEYS),
        copy(root, CERTIFICATE),
    )


@pytest.mark.parametrize(
    ("days", "verdict"),
    [
        ((-60, 30), "ok nts server: the certificate for ntp.example matches its key"),
        ((-3, 3), "ok nts server"),
        ((-80, 10), "warning nts server: the certificate for ntp.example expires in 10 d"),
        ((-90, -3), "problem nts server: the certificate for ntp.example expired 3 d ago"),
        ((3, 90), "problem nts server: the certificate for ntp.example is not valid for another 3 d"),
    ],
)
def test_doctor_judges_a_certificate_by_its_dates(root, days, verdict):
    renew(root, days=days)
    assert verdict in examined(root)


def test_doctor_warns_of_a_secret_that_anyone_can_read(root):
    assert "warning" not in examined(root)
    (root / KEYS).chmod(0o644)
    for folder, warns in ((0o755, True), (0o750, False)):
        (root / "etc").chmod(0o755)
        (root / KEYS).parent.chmod(folder)
        assert (f"any user can read /{KEYS}" in examined(root)) == warns


def test_doctor_names_the_owner_of_the_port():
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", 0))
        config = Config(ntp_server={"listen": f"0.0.0.0:{other.getsockname()[1]}", "allow": "all"})
        assert f"(process {os.getpid()}) has UDP port" in told(check_server(config, None))
    assert told(check_server(config, None)).startswith("ok server: its ports are free")


def test_doctor_finds_a_server_that_nobody_can_use():
    settings = {"listen": "192.0.2.77:1123", "allow": "10.0.0.0/8", "deny": "10.0.0.1/8"}
    findings = told(check_server(Config(ntp_server=settings), None))
    assert "problem server: nobody is allowed" in findings
    assert "192.0.2.77, which this host lacks" in findings


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, "ok server: at stratum 2"),
        ({"stratum": 16}, "problem server: it tells its clients that it is not synchronized"),
        ({"workers": 0}, "problem server: only 0 of its"),
        ({"requests": {"served": 0, "denied": 5}}, "warning server: all 5 requests"),
        ({"listen": ["127.0.0.1:1123"]}, "warning server: it still listens on 127.0.0.1:1123"),
        (None, "problem server: the daemon started without [ntp_server]"),
    ],
)
def test_doctor_reports_on_a_running_server(change, verdict):
    healthy = replace(
        SERVER, stratum=2, listen=["0.0.0.0:123"], problem="", workers=SERVER.workers_configured
    )
    snapshot = replace(snapshot_at(0), server=None if change is None else replace(healthy, **change))
    assert told(check_server(Config(ntp_server={"allow": "all"}), snapshot)).startswith(verdict)
