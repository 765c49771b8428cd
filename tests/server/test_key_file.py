"""chrony's and ntpd's key files, and sources that use them."""

import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz import key_file
from qsyncd.config.model import Config
from qsyncd.errors import ConfigError
from qsyncd.sources.ntp.symmetric import SymmetricKey
from qsyncd.storage.key_file import load_keys, parse_keys
from tests.sim.runs import Run, servers, sources

HEX = "00112233445566778899aabbccddeeff"
CHRONY = f"# keys\n1 tulip\n20 MD5 ASCII:cro#cus\n25 SHA1 HEX:{HEX}\n"
CHRONY += f"30 AES128 HEX:{HEX}\n! old\n31 SHA3-256 {HEX}\n"
NTPD = f"# ntpkey\n 1 M tulip  # MD5 key\n 2 SHA1 {HEX}  # SHA1 key\n"
NTPD += f"3 AES128CMAC {HEX}ff\n4 AES short\n5 sha-1 [hex]00\n"


def listed(text, dialect="auto"):
    return {key.id: (key.algorithm, key.secret) for key in parse_keys(text, dialect).keys.values()}


def load(tmp_path, data, key=None, ntp_server=None, **keys):
    (path := tmp_path / "keys").write_bytes(data if isinstance(data, bytes) else data.encode())
    source = [{"address": "192.0.2.1", "key": key}]
    return load_keys(Config(keys={"file": str(path)} | keys, source=source, ntp_server=ntp_server))


def test_chronys_format():
    assert listed(CHRONY) == {
        1: ("md5", b"tulip"),
        20: ("md5", b"cro#cus"),
        25: ("sha1", bytes.fromhex(HEX)),
        30: ("aes128", bytes.fromhex(HEX)),
        31: ("sha3_256", HEX.encode()),
    }


def test_ntpds_format():
    assert listed(NTPD) == {
        1: ("md5", b"tulip"),
        2: ("sha1", bytes.fromhex(HEX)),
        3: ("aes128", bytes.fromhex(HEX)),
        4: ("aes128", b"short" + bytes(11)),
        5: ("sha1", b"\0"),
    }


def test_the_format_decides_what_a_long_bare_key_is():
    assert listed(f"1 SHA1 {HEX}", "chrony") == {1: ("sha1", HEX.encode())}
    assert listed("1 SHA1 a-long-pass-phrase-of-words") == {1: ("sha1", b"a-long-pass-phrase-of-words")}


@pytest.mark.parametrize("text", [CHRONY, NTPD])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it_reads_the_same(tmp_path, text, encoding):
    assert load(tmp_path, text.replace("\n", " \t\r\n").encode(encoding)) == load(tmp_path, text)


@pytest.mark.parametrize(
    "line",
    [
        "hunter2",
        "0 MD5 hunter2",
        "hunter2 MD5 a",
        "1 MD5 HEX:hunter2",
        "1 AES128 ASCII:hunter2",
        "1 a b c hunter2",
    ],
)
def test_a_bad_line_is_named_and_not_quoted(tmp_path, line):
    with pytest.raises(ConfigError, match="keys: line 2: ") as caught:
        load(tmp_path, f"# keys\n{line}\n")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(("key", "cure"), [(9, "not in /"), (2, "not in keys.trusted"), (3, "not supported")])
def test_a_source_needs_its_key(tmp_path, key, cure):
    text = "1 MD5 a\n2 MD5 b\n3 TIGER c\n"
    assert list(load(tmp_path, text, 1, trusted=[1, 3, 50])) == [1]
    with pytest.raises(ConfigError, match=f"192.0.2.1 uses key {key}, .*{cure}"):
        load(tmp_path, text, key, trusted=[1, 3, 50])


def test_a_server_is_told_that_a_keys_addresses_are_not_enforced(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("qsyncd"), "propagate", True)
    load(tmp_path, "1 MD5 a 192.0.2.1,192.0.2.2\n", ntp_server={})
    assert "limits key 1 to certain addresses" in caplog.text


@settings(max_examples=100)
@given(
    st.lists(
        st.sampled_from(["1", "MD5", "AES128", "HEX:00", "ASCII:", "#", "\n", HEX]) | st.text(max_size=4)
    )
)
def test_any_text_is_read_or_refused_by_line(words):
    key_file.check(" ".join(words).encode())


def keyed_run():
    return Run(server=servers(0, 5, 5), source=sources({"key": 7}, {}, {}, poll=4), keys={"file": "/keys"})


def test_a_keyed_source_outranks_plain_ones():
    snapshot = keyed_run().run(100).snapshot()
    assert [(s.state, s.authenticated) for s in snapshot.sources][:2] == [
        ("selected", True),
        ("falseticker", False),
    ]


def test_unsigned_replies_and_silence_both_point_to_the_key():
    run = keyed_run()
    run.host.references[0]._seal = lambda request, header: header
    assert "not signed with the key; check that the server has" in run.run(100).snapshot().sources[0].reason
    assert not run.snapshot().synchronized
    run = keyed_run()
    run.host.engine.context.keys[7] = SymmetricKey(7, "sha1", b"wrong")
    assert "that the server has and trusts key 7" in run.run(100).snapshot().sources[0].reason
