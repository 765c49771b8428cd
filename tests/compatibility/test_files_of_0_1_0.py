"""An upgrade from 0.1.0 finds these files, which commit 8b93e81 wrote."""

import json
import shutil
import struct
import time
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from qsyncd.storage.state import StateFile
from tests.compatibility.running import Daemon, ntp_reply, report, udp_server
from tests.compatibility.surface import RELEASED

FILES = RELEASED / "0.1.0"
COOKIE_FILE = "nts-127.83.0.1_14460-0887c865.json"
IDENTIFIER, COOKIE, AUTHENTICATOR = 0x0104, 0x0204, 0x0404


def test_the_state_file_gives_its_rates_and_its_time(tmp_path):
    shutil.copy(FILES / "state.json", tmp_path)
    saved = StateFile(tmp_path, "system").load()
    assert (saved.rate, saved.resting_rate) == pytest.approx((-37.4838456e-6, -37.4838456e-6))
    assert saved.rate_sigma == pytest.approx(0.01154775e-6, abs=1e-14)
    assert saved.time_ns == 1_780_272_514_857_628_981


def test_the_daemon_starts_on_the_rate_in_the_state_file(tmp_path):
    shutil.copy(FILES / "state.json", tmp_path / "state-monitor.json")
    with Daemon(tmp_path) as daemon:
        status = daemon.status(lambda status: status["servo"]["rate_ppm"])
    assert status["servo"]["rate_ppm"] == pytest.approx(-37.4838, abs=1e-4)


def field(kind, body):
    return struct.pack("!HH", kind, 4 + len(body)) + body


def fields_of(packet):
    """The offset and the body of each kind of extension field."""
    found, offset = {}, 48
    while offset < len(packet):
        kind, length = struct.unpack_from("!HH", packet, offset)
        found[kind] = offset, packet[offset + 4 : offset + length]
        offset += length
    return found


def test_the_keys_and_cookies_of_a_cookie_file_serve_without_a_key_exchange(tmp_path):
    saved = json.loads((FILES / COOKIE_FILE).read_text())
    send_key, receive_key = (AESSIV(bytes.fromhex(saved[key])) for key in ("send_key", "receive_key"))
    requests = []

    def answer(request):
        requests.append(request)
        reply, nonce = ntp_reply(request) + field(IDENTIFIER, fields_of(request)[IDENTIFIER][1]), bytes(16)
        sealed = receive_key.encrypt(field(COOKIE, len(requests).to_bytes(100)), [reply, nonce])
        return [reply + field(AUTHENTICATOR, struct.pack("!HH", len(nonce), len(sealed)) + nonce + sealed)]

    source = f'[[source]]\nkind = "nts"\naddress = "{saved["peer"]}"\nca_file = "{FILES}/authority.pem"\n'
    with udp_server(answer) as server:
        # Keys expire, and a fixed port may be taken. All else is as it was written.
        (tmp_path / COOKIE_FILE).touch(0o600)
        (tmp_path / COOKIE_FILE).write_text(
            json.dumps(saved | {"made_ns": time.time_ns(), "servers": [server]})
        )
        with Daemon(tmp_path, source) as daemon:
            status = daemon.status(lambda status: status["sources"][0]["accepted"])

    assert status["sources"][0]["authenticated"]
    fields = fields_of(requests[0])
    assert fields[COOKIE][1].hex() in saved["cookies"]
    offset, body = fields[AUTHENTICATOR]
    nonce_end = 4 + int.from_bytes(body[:2])
    assert body[nonce_end:] == send_key.encrypt(b"", [requests[0][:offset], body[4:nonce_end]])


def test_uninstall_undoes_what_the_install_record_says(tmp_path):
    units = tmp_path / "etc/systemd/system"
    for folder in (units, tmp_path / "etc/qsyncd", tmp_path / "etc/sysusers.d"):
        folder.mkdir(parents=True)
    shutil.copy(FILES / "install.json", tmp_path / "etc/qsyncd")
    shutil.copy(FILES / "qsyncd-wait.service", units)
    (units / "qsyncd.service").write_text("# edited\n")

    told = report("uninstall", "--root", tmp_path)

    for link in ("multi-user.target.wants/chrony.service", "chronyd.service"):
        assert (units / link).readlink() == Path("/lib/systemd/system/chrony.service")
    assert not (units / "qsyncd-wait.service").exists()
    assert not (tmp_path / "etc/sysusers.d").exists()
    assert (units / "qsyncd.service").exists()
    assert any("qsyncd.service was edited" in warning for warning in told["warnings"])
