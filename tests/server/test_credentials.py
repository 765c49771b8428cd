"""The NTS server's certificate and cookie keys."""

import json
import logging
import stat
import time
from contextlib import closing

import pytest
from cryptography.hazmat.primitives import serialization

from qsyncd.config.ntp_server import NtsServerSettings
from qsyncd.errors import ConfigError
from qsyncd.server.certificate import load_certificate
from qsyncd.server.cookie_keys import FILE_NAME
from qsyncd.server.cookies import CookieCipher
from qsyncd.server.credentials import Credentials
from tests.nts.authority import issue, new_authority

CA = new_authority()
NOW, HOUR = int(time.time()), 3600
KEYS = bytes(range(64))


@pytest.fixture
def files(tmp_path):
    return issue(new_authority("Intermediate", CA), "nts.test").write(tmp_path)


@pytest.fixture
def settings(files):
    return NtsServerSettings(
        certificate_file=str(files[0]), private_key_file=str(files[1]), rotate_seconds=HOUR
    )


def cipher_at(folder, settings, now_s, *, sure=True):
    """That of a server which is started at that time, and then stopped."""
    folder.mkdir(exist_ok=True)
    with closing(Credentials(folder)) as credentials:
        credentials.refresh(settings, now_s, sure=sure)
    return CookieCipher(credentials.cookie_keys)


def test_a_cookie_survives_restarts_and_three_rotations_and_then_no_file_opens_it(tmp_path, settings):
    cookie = cipher_at(tmp_path, settings, NOW).make(KEYS)
    opened = [cipher_at(tmp_path, settings, NOW + hours * HOUR).open(cookie) for hours in (0, 1, 3, 4, 0)]
    assert opened == [KEYS, KEYS, KEYS, None, None]
    assert stat.S_IMODE((tmp_path / FILE_NAME).stat().st_mode) == 0o600


def test_a_wrong_clock_discards_no_key_and_does_not_stop_rotation(tmp_path, settings):
    cookie = cipher_at(tmp_path, settings, NOW).make(KEYS)
    cipher_at(tmp_path, settings, NOW + 1000 * HOUR, sure=False)
    assert cipher_at(tmp_path, settings, NOW).open(cookie) == KEYS
    cookie = cipher_at(tmp_path / "ahead", settings, NOW + 1000 * HOUR, sure=False).make(KEYS)
    assert cipher_at(tmp_path / "ahead", settings, NOW).open(cookie) == KEYS
    assert cipher_at(tmp_path / "ahead", settings, NOW + 4 * HOUR).open(cookie) is None


def test_servers_that_share_a_file_rotate_together_though_one_is_ahead(tmp_path, settings):
    cipher_at(tmp_path, settings, NOW)
    before = (tmp_path / FILE_NAME).read_bytes()
    shared = settings.model_copy(update={"cookie_key_file": str(tmp_path / FILE_NAME)})
    one, other = (
        cipher_at(tmp_path / "a", shared, NOW + 500 * HOUR),
        cipher_at(tmp_path / "b", shared, NOW + 500 * HOUR - 1),
    )
    assert other.open(one.make(KEYS)) == one.open(other.make(KEYS)) == KEYS
    assert one.make(KEYS)[:4] != other.make(KEYS)[:4]
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_version_1_of_the_file_gives_the_same_keys_for_ever(tmp_path, settings):
    stored = {"version": 1, "number": 5, "since_seconds": NOW, "secret": "00" * 32}
    (tmp_path / FILE_NAME).write_text(json.dumps(stored), "utf-16")
    with closing(Credentials(tmp_path)) as credentials:
        credentials.refresh(settings, NOW + HOUR, sure=True)
    assert credentials.cookie_keys[0] == (
        6,
        "73a52d03aeda842c5616c75097fa8e979722070eebe0cb9615da09dec5522ca9",
    )


@pytest.mark.parametrize(("text", "suffix"), [("{", "damaged"), ('{"version": 2}', "v2")])
def test_an_unusable_key_file_is_kept_aside(tmp_path, settings, text, suffix):
    (tmp_path / FILE_NAME).write_text(text)
    cipher = cipher_at(tmp_path, settings, NOW)
    assert cipher.open(cipher.make(KEYS)) == KEYS
    assert (tmp_path / f"{FILE_NAME}.{suffix}").read_text() == text


def test_without_its_shared_key_a_server_makes_no_cookies_that_the_others_would_refuse(tmp_path, settings):
    with closing(Credentials(tmp_path)) as credentials:
        credentials.refresh(
            settings.model_copy(update={"cookie_key_file": f"{tmp_path}/none"}), NOW, sure=True
        )
    assert credentials.cookie_keys == ()
    assert f"copy {FILE_NAME}" in credentials.problem


def test_a_renewal_in_two_steps_leaves_no_gap(tmp_path, settings, files, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("qsyncd"), "propagate", True)
    renewed = issue(CA, "new.test")
    with closing(Credentials(tmp_path)) as credentials:
        credentials.refresh(settings, NOW, sure=True)
        files[0].write_bytes(renewed.pem)
        for _ in range(2):
            credentials.refresh(settings, NOW, sure=True)
        assert credentials.certificate.names == ("nts.test",)
        (warning,) = {record for record in caplog.records if record.levelname == "WARNING"}
        assert "the earlier certificate stays in use" in warning.getMessage()
        renewed.write(tmp_path)
        credentials.refresh(settings, NOW, sure=True)
        assert (credentials.certificate.names, credentials.problem) == (("new.test",), "")
        credentials.refresh(settings, NOW + 40 * 86_400, sure=True)
        assert "expired on" in credentials.problem


def test_files_as_windows_saves_them_read_the_same(settings, files):
    clean = load_certificate(settings)
    for path in files:
        path.write_bytes(path.read_text().replace("\n", " \r\n").encode("utf-16"))
    assert load_certificate(settings) == clean
    assert "PRIVATE" not in repr(clean)


def test_each_fault_of_the_files_is_named(settings, files):
    identity, locked = issue(CA, "other.test"), serialization.BestAvailableEncryption(b"secret")
    with_password = identity.key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked
    )
    for path, data, cause in [
        (files[0], identity.pem, "is not the key of the first certificate"),
        (files[1], with_password, "has a password"),
        (files[1], identity.pem, "holds no private key"),
        (files[0], b"\x30\x82\xff", "holds no certificate"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ConfigError, match=cause):
            load_certificate(settings)
