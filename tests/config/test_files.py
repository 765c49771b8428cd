import codecs
import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.cli import main
from qsyncd.config import files
from qsyncd.config.explain import validate
from qsyncd.config.files import load_config
from qsyncd.config.model import Config
from qsyncd.errors import ConfigError

EXAMPLE = Path(__file__).parents[2] / "config" / "qsyncd.toml"
CLEAN = """# Zürich office
[servo]
actuator = "tick"

[[source]]
kind = "ntp"
address = "2001:db8::1"

[[source]]
kind = "pool"
address = "pool.example:1123"
"""


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "qsyncd.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, **options)

    return load


@pytest.mark.parametrize(
    "saved",
    [
        pytest.param(CLEAN.encode("utf-8-sig"), id="bom"),
        pytest.param(CLEAN.encode("utf-16"), id="utf-16"),
        pytest.param(codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"), id="utf-16-be"),
        pytest.param(CLEAN.encode("utf-16-le"), id="utf-16-unmarked"),
        pytest.param(CLEAN.encode("utf-32"), id="utf-32"),
        pytest.param(CLEAN.encode("latin-1"), id="latin-1"),
        pytest.param(CLEAN.replace("Zürich", "Москва").encode("cp1251"), id="cp1251-comment"),
        pytest.param(CLEAN.replace('"tick"', '"tick" # 北京').encode("gbk"), id="gbk-comment"),
        pytest.param(CLEAN.replace(" ", "\u00a0"), id="no-break-space"),
        pytest.param(CLEAN.replace(" ", "\u00a0").encode("latin-1"), id="latin-1-no-break-space"),
        pytest.param(CLEAN.replace(" = ", "\u3000=\u202f").replace('"', '"\u200b'), id="invisible"),
        pytest.param(CLEAN.replace("\n", "\r\n"), id="crlf"),
        pytest.param(CLEAN.replace("\n", "\r"), id="cr"),
        pytest.param(CLEAN.replace('"ntp"', '"NTP"').replace('"tick"', '" Tick"'), id="value-case"),
        pytest.param(CLEAN.replace("[servo]", "[Servo]").replace("kind", "KIND"), id="key-case"),
        pytest.param(CLEAN.replace('"pool.example:1123"', '"  Pool.Example:1123 "'), id="spaces"),
        pytest.param(CLEAN.replace("2001:db8::1", "[2001:DB8:0::1]"), id="bracketed"),
        pytest.param(CLEAN.replace("2001:db8::1", "[2001:db8::1]:123"), id="usual-port"),
        pytest.param(CLEAN.replace('kind = "ntp"\n', ""), id="default-kind"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(load, saved):
    assert load(saved).model_dump() == load(CLEAN).model_dump()


@pytest.mark.parametrize(
    ("name", "code_page"), [("#1 Москва", "cp1251"), ("北京", "gbk"), ("京", "gbk"), ("東京表", "shift_jis")]
)
def test_a_value_in_an_unknown_code_page_is_refused(load, name, code_page):
    with pytest.raises(ConfigError, match=r"line 12 is not UTF-8.*save the file as UTF-8"):
        load(CLEAN.encode() + f'name = "{name}"'.encode(code_page))


def test_a_value_that_may_be_latin_1_is_read_so_with_a_warning(load, caplog):
    assert load(CLEAN.encode("latin-1")).source
    assert caplog.text == ""
    assert load(f'{CLEAN}name = "Größe"'.encode("latin-1")).source[1].name == "Größe"
    assert 'line 12 as `name = "Größe"`' in caplog.text


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('[servo]\nactuator = "tik"', ["servo.actuator", "did you mean 'tick'", '"fine" or "tick"']),
        ("[servo]\nalpah = 1.3", ["servo.alpah", "did you mean 'alpha'", "controller"]),
        ("[srevo]\nalpha = 1.3", ["srevo", "did you mean 'servo'"]),
        ("alpha = 1.3", ["belongs in [servo]"]),
        ("[servo]\nalpha = 3", ["servo.alpha", "1 < alpha < 3"]),
        ("[servo]\nalpha = 1", ["servo.alpha", "1 < alpha < 3"]),
        ("[servo]\nalpha = nan", ["servo.alpha", "finite"]),
        ("[servo]\nalpha = 1.3\nAlpha = 1.4", ["'alpha' is given twice"]),
        ('[servo]\nactuator = "tick"\nquantum_seconds = 1e-6', ["remove quantum_seconds"]),
        ("[step]\nforward_seconds = -1", ["step.forward_seconds = -1", "at least 0.001", '"never"']),
        ('[metrics]\nlisten = ":9000"', ["metrics.listen", "127.0.0.1:9000"]),
        ('[source]\naddress = "a"', ["[[source]]"]),
        ('[[source]]\nkind = "npt"', ["source[1]", '"ntp" or "pool"']),
        ('[[source]]\nkind = "ptp"', ["source[1].interface", "required"]),
        ('[[source]]\naddress = "a"\ninterface = "eth0"', ['kind = "ptp"']),
        ('[[source]]\naddress = "a"\n[[source]]\naddress = "b c"', ["source[2].address", "ntp.example"]),
        ('[[source]]\naddress = "a"\nminpoll = 64', ["source[1].minpoll = 64", "at least -6 and at most 17"]),
        ('[[source]]\naddress = "a"\nminpoll = true', ["must be a number"]),
        ("[step]\nforward_seconds = true", ["must be a number"]),
        ('[[source]]\naddress = "a"\nminpoll = 8\nmaxpoll = 7', ["minpoll (8) is above maxpoll (7)"]),
        ('[[source]]\naddress = "a"\n[[source]]\naddress = "A:123"', ["2 sources are called 'a'"]),
        ('[[source]]\naddress = "a"\nname = "x\\u001b[2J"', ["control characters", "x\\x1b[2J"]),
        ("[servo]\nactuator = tick", ["line 2", "actuator = tick", "quotes"]),
        ("[servo]\nactuator = \u201ctick\u201d", ["typographic quotes"]),
        ("[servo]\nalpha \uff1d 1.4", ["U+FF1D FULLWIDTH EQUALS SIGN"]),
        ("[[source]]\nminpoll = \u22124", ["U+2212 MINUS SIGN"]),
        ("[servo]\nalpha = 1.4\u2028", ["U+2028 LINE SEPARATOR"]),
        ("a = " + "[" * 5000, ["nested too deeply"]),
        ("pool pool.example iburst\nmakestep 1 3\n", ["qsyncd import-config"]),
        ("[Time]\nNTP=ntp.example\n", ["qsyncd import-config"]),
        ("#" * (1 << 20) + "\n", ["1 MiB"]),
        (b"\xff\xfea", ["save it again as UTF-8"]),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_an_error_names_the_file_the_key_and_the_cure(load, content, words):
    with pytest.raises(ConfigError) as caught:
        load(content)
    for word in ["qsyncd.toml", *words]:
        assert word in str(caught.value)
    assert "\x1b" not in str(caught.value)


def test_an_endless_file_is_refused():
    with pytest.raises(ConfigError, match="1 MiB"):
        load_config(Path("/dev/zero"))


KEYS = st.sampled_from(
    [
        "servo",
        "source",
        "step",
        "metrics",
        "daemon",
        "kind",
        "address",
        "alpha",
        "minpoll",
        "listen",
        "ntp",
        "",
    ]
)
SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | KEYS
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3)
)


@given(st.dictionaries(KEYS, VALUES, max_size=3))
def test_any_table_is_accepted_or_explained(table):
    try:
        lines = validate(Config, table, "file").warnings()
    except ConfigError as error:
        lines = str(error).split("\n")
        assert all(line.startswith("file: ") for line in lines)
    assert all(line.isprintable() for line in lines)


@pytest.mark.parametrize(
    ("key", "expected"), [("minpoll = 12", (12, 12)), ("maxpoll = 2", (2, 2)), ("", (6, 10))]
)
def test_a_lone_poll_limit_takes_the_other_along(load, key, expected):
    (source,) = load(f'[[source]]\naddress = "a"\n{key}').source
    assert (source.minpoll, source.maxpoll) == expected


def test_sources_d_adds_sources_and_skips_repeats(load, tmp_path):
    folder = tmp_path / "sources.d"
    folder.mkdir()
    (folder / "b.toml").write_text('[[source]]\naddress = "b"\n[[source]]\naddress = "a"\nminpoll = 3')
    (folder / "c.TOML").write_text('[[source]]\naddress = "c"\n[[source]]\naddress = "b"')
    (folder / "c.toml~").write_text("an editor's backup")
    config = load('[[source]]\naddress = "a"')
    assert [(s.address, s.minpoll) for s in config.source] == [("a", 6), ("b", 6), ("c", 6)]


def test_a_plain_source_never_hides_an_nts_one(load, tmp_path):
    folder = tmp_path / "sources.d"
    folder.mkdir()
    for name, kind in [("a", "ntp"), ("b", "nts"), ("c", "ntp")]:
        (folder / f"{name}.toml").write_text(f'[[source]]\nkind = "{kind}"\naddress = "time.example"')
    assert [source.kind for source in load("").source] == ["nts"]
    with pytest.raises(ConfigError, match="2 sources are called"):
        load('[[source]]\naddress = "time.example"')


def test_a_file_in_sources_d_can_set_nothing_else(load, tmp_path):
    (tmp_path / "sources.d").mkdir()
    (tmp_path / "sources.d" / "dhcp.toml").write_text("[step]\nbackward_seconds = 1")
    with pytest.raises(ConfigError, match=r"dhcp\.toml: step: unknown key"):
        load("")


def test_servers_on_the_command_line_replace_those_of_the_file(load):
    config = load(CLEAN, servers=["192.0.2.9"])
    assert [source.address for source in config.source] == ["192.0.2.9"]
    assert config.servo.actuator == "tick"


def test_a_virtual_clock_keeps_out_of_the_real_daemons_folders(load, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path / "run"))
    monitor = {"clock": {"backend": "monitor"}}
    daemon = load("", overrides=monitor).daemon
    assert daemon.state_dir == str(tmp_path / "state" / "qsyncd")
    assert daemon.control_socket == str(tmp_path / "run" / "qsyncd" / "control.sock")
    assert load('[daemon]\nstate_dir = "/x"', overrides=monitor).daemon.state_dir == "/x"


def test_the_default_file_is_read_when_it_exists(monkeypatch, tmp_path):
    monkeypatch.setattr(files, "DEFAULT_PATH", tmp_path / "qsyncd.toml")
    assert load_config(None).source == ()
    files.DEFAULT_PATH.write_text(CLEAN)
    assert len(load_config(None).source) == 2


def test_the_examples_commented_keys_are_the_defaults(load):
    uncommented = load(re.sub(r"^#(?=[a-z\[])", "", EXAMPLE.read_text(), flags=re.MULTILINE))
    assert [source.kind for source in uncommented.source] == ["pool", "ntp", "nts", "ptp", "pps"]
    examples = {"source", "ntp_server", "nts_server", "keys"}
    assert uncommented.model_dump(exclude=examples) == Config(step={"undo": True}).model_dump(
        exclude=examples
    )
    assert load_config(EXAMPLE).warnings() == []


@pytest.mark.parametrize(("alpha", "lost"), [(1.2, "second cycle"), (1.5, "two neighbouring values")])
def test_check_config_warns_of_what_an_alpha_loses(tmp_path, alpha, lost):
    path = tmp_path / "qsyncd.toml"
    path.write_text(f'[servo]\nalpha = {alpha}\n[[source]]\naddress = "a"')
    result = CliRunner().invoke(main, ["check-config", str(path), "--json"])
    assert result.exit_code == 0
    assert lost in result.stderr
    assert json.loads(result.stdout)["servo"]["alpha"] == alpha


def test_check_config_warns_of_a_missing_authority_and_of_too_few_selectable_sources(tmp_path):
    path = tmp_path / "qsyncd.toml"
    path.write_text(
        '[selection]\nmin_sources = 2\n[[source]]\nkind = "pool"\naddress = "a"\n'
        f'[[source]]\nkind = "nts"\naddress = "b"\nca_file = "{tmp_path}/none.pem"'
    )
    warnings = CliRunner().invoke(main, ["check-config", str(path)]).stderr
    assert "only 1 can be selected" in warnings
    assert "cannot read ca_file" in warnings


def test_check_config_exits_with_2_for_a_missing_file(tmp_path):
    result = CliRunner().invoke(main, ["check-config", str(tmp_path / "none.toml")])
    assert result.exit_code == 2
    assert result.stderr.startswith("qsyncd: cannot read")
