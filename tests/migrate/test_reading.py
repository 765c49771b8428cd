import codecs
import os
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsyncd.config.files import load_config
from qsyncd.host.migrate import chrony, ntpd, openntpd
from qsyncd.host.migrate.convert import convert
from qsyncd.host.tree import Tree
from tests.host.commands import put, qsyncd
from tests.migrate.results import CHRONY, addresses, lost, warned

NTP = "# Zürich\nserver a.example iburst # near\npool b.example\nrestrict default ignore\ntos minsane 2\n"
TIMESYNCD = "# Zürich\n[Time]\nNTP=a.example 2001:db8::1\nRootDistanceMaxSec=2\n"


def test_it_warns_of_autokey_and_repeats_no_password(imported):
    result = imported("server a.example autokey\ncrypto pw hunter2")
    assert warned(result, "a.example was authenticated")
    assert "hunter2" not in str(result)


def test_a_bad_line_is_listed_and_costs_only_itself(imported):
    bad = [
        "server",
        "server é",
        "server 999.1.1.1",
        "server b.example minpoll x",
        "maxdistance -1",
        "sever c.example",
    ]
    result = imported(
        "\n".join(["server a.example", *bad, "server A.example", "server d.example maxpoll 24"])
    )
    assert addresses(result) == ["a.example", "d.example"]
    assert lost(result) == [*bad, "server A.example", "server ... maxpoll 24"]


def test_the_toml_goes_to_standard_output_and_the_losses_beside_it(tmp_path):
    result = qsyncd("import-config", put(tmp_path, "chrony.conf", "server a.example\nmanual\n\x1b[2Jx\n"))
    assert tomllib.loads(result.stdout)["source"] == [{"kind": "ntp", "address": "a.example"}]
    assert "chrony.conf:2: manual" in result.stderr
    assert "warning: not carried over: `manual`" in result.stderr
    assert "\x1b" not in result.output


@pytest.mark.parametrize("text", [CHRONY, NTP, TIMESYNCD], ids=["chrony", "ntpd", "timesyncd"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.upper().encode(),
        lambda text: text.replace(" ", " \t ").replace("\n", "  \n\n ").encode(),
        lambda text: text.replace(" ", "\u00a0").replace("\n", "\u200b\n\ufeff").encode(),
        lambda text: text.replace(" ", "\u00a0").encode("latin-1"),
        lambda text: text.replace("2001:db8::1", "[2001:db8::1]").encode(),
    ],
    ids=[
        "bom",
        "utf-16",
        "utf-16-be",
        "latin-1",
        "crlf",
        "capitals",
        "spaces",
        "invisible",
        "nbsp",
        "brackets",
    ],
)
def test_files_as_people_save_them(tmp_path, text, save):
    (tmp_path / "saved").write_bytes(save(text))
    clean, saved = (convert(path, Tree()) for path in (put(tmp_path, "clean", text), tmp_path / "saved"))
    assert saved.config() == clean.config()
    assert len(saved.skipped) == len(clean.skipped)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"a": "server x.example\n" + "#" * (1 << 20)}, "over the limit of 1 MiB"),
        ({"a": "include b", "b": "#" * ((1 << 20) + 1)}, "over the limit of 1 MiB"),
        ({"a": "include a"}, "include loop"),
        ({"a": "include b", "b": "include ./c/../a", "c/d": ""}, "include loop"),
        ({"a": "confdir .", "b.conf": "confdir ."}, "include loop"),
        ({"a": "includefile b", "b": "includefile a"}, "include loop"),
        ({"a": "include 0"} | {str(n): f"include {n + 1}" for n in range(20)}, "nested more than"),
        ({"a": "include b\n" * 40, "b": "include c\n" * 40, "c": ""}, "1000 files"),
        ({"a": "include " + "x/" * 100_000}, "4096 characters"),
        ({"a": "rtcsync\n" * 10_001}, "10000 directives"),
        ({"a": "".join(f"server s{n}.example\n" for n in range(257))}, "more than 256 sources"),
        ({"a": '[[source]]\naddress = "a.example"'}, "check-config"),
        ({"a": "Dear reader,\n"}, "no directive"),
        ({"a": "server a.example\n\0"}, "not a text file"),
        ({}, "cannot read"),
    ],
)
def test_refusals(tmp_path, files, words):
    for name, text in files.items():
        put(tmp_path, name, text)
    result = qsyncd("import-config", tmp_path / "a", status=2)
    assert words in result.stderr
    assert result.stdout == ""


def test_an_included_pipe_is_not_waited_for(imported, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert lost(imported("server a.example\ninclude /pipe")) == ["include /pipe"]


WORDS = st.sampled_from(
    [
        *(
            "a.example",
            "::1",
            "0",
            "1",
            "-1",
            "99",
            "1e999",
            "nan",
            "0.5",
            '""',
            '"',
            "\\",
            "é",
            "\x7f",
            "/x",
        ),
        *("nts", "key", "minpoll", "maxpoll", "port", "offset", "PHC", "SOCK", "refid", "step", "ca", "-4"),
        *("maxdelay", "panic", "maxclock", "ceiling", "1e300"),
        *("all", "default", "source", "mask", "10.1", "192.0.2.1", "::/0", "fe80::1%lo", "255.0.255.0", "*"),
        *("ignore", "listen", "on", "notrust", "ntpport", "limited", "stratum", "orphan", "average", "burst"),
        *("enable", "cert", "127.127.1.0", "local", "(1 ... 9)", "interval", "rxcomp"),
    ]
)
READING = {"include", "includefile", "confdir", "sourcedir"}
NAMES = st.sampled_from(["server", "refclock", "NTP=", "PollIntervalMinSec="]) | st.sampled_from(
    sorted((chrony.NAMES | ntpd.NAMES | openntpd.NAMES) - READING)
)


@settings(max_examples=150)
@given(
    lines=st.lists(st.builds(lambda name, rest: " ".join([name, *rest]), NAMES, st.lists(WORDS, max_size=5))),
    dialect=st.sampled_from(["chrony", "ntpd", "openntpd", "timesyncd"]),
)
def test_any_lines_give_a_valid_configuration(tmp_path_factory, lines, dialect):
    folder = tmp_path_factory.getbasetemp() / "any-lines"
    draft = convert(put(folder, "old", "\n".join(lines)), Tree(), dialect)
    assert load_config(put(folder, "new.toml", draft.toml())).source == draft.config().source


@pytest.mark.parametrize(
    ("line", "limit_s", "difference"),
    [
        ("maxchange 100 1 2\nmakestep 1 3", 100, "after 1 clock updates, and exited after ignoring 2"),
        ("maxchange 0.5 0 -1", 0.5, "ignored any larger offset"),
        ("tinker panic 300", 300, "ntpd exited"),
    ],
)
def test_a_limit_on_corrections_is_kept_and_its_difference_named(imported, line, limit_s, difference):
    result = imported(f"server a.example\n{line}\n")
    assert result["config"]["step"]["max_change_seconds"] == limit_s
    assert warned(result, difference)
    assert lost(result) == []


@pytest.mark.parametrize("line", ["tinker panic 0", "maxchange 100 -1 0", "maxchange 100"])
def test_a_limit_that_is_off_or_incomplete_sets_none(imported, line):
    result = imported(f"server a.example\n{line}\n")
    assert "max_change_seconds" not in result["config"]["step"]


@pytest.mark.parametrize(
    ("name", "text", "dialect", "sure"),
    [
        ("etc/old.conf", "server a.example", "chrony", False),
        ("etc/old.conf", "server a.example\ndriftfile /var/lib/ntp/drift", "ntpd", True),
        ("etc/chrony/old.conf", "server a.example", "chrony", True),
        ("etc/ntpd.conf", "server a.example", "openntpd", True),
        ("etc/ntpd.conf", "server a.example\ntinker panic 0", "ntpd", True),
    ],
)
def test_a_guess_at_the_format_is_a_warning(imported, name, text, dialect, sure):
    result = imported(text, name)
    assert (result["format"], not warned(result, "--format")) == (dialect, sure)


@pytest.mark.parametrize(("word", "code_page"), [("Москва", "cp1251"), ("北京", "gbk")])
def test_another_code_page_is_harmless_in_a_comment_and_named_in_a_value(tmp_path, word, code_page):
    text = f"# {word}\nserver a.example nts # {word}\nntstrustedcerts /etc/{word}.pem\n"
    (tmp_path / "old").write_bytes(text.encode(code_page))
    draft = convert(tmp_path / "old", Tree())
    assert draft.sources == {"a.example": {"kind": "nts", "address": "a.example"}}
    (warning,) = draft.warnings
    assert "save the file as UTF-8" in warning
    assert draft.toml().encode()


@settings(max_examples=40)
@given(
    options=st.text("-xgGRscf4 =$\"'\\{}#\n/a", max_size=20),
    dialect=st.sampled_from(["chrony", "ntpd", "openntpd"]),
)
def test_any_options_give_a_valid_configuration(tmp_path_factory, options, dialect):
    root = tmp_path_factory.getbasetemp() / "any-options"
    for name in ("chrony", "ntp", "openntpd"):
        put(root, f"etc/default/{name}", f"OPTIONS={options}")
    put(root, "etc/old.conf", "server a.example")
    assert list(convert(Path("/etc/old.conf"), Tree(root), dialect).sources) == ["a.example"]


@settings(max_examples=60)
@given(
    key=st.sampled_from(
        [
            *("count", "poll-interval-limits", "poll-interval-limits.min", "certificate-authority"),
            *(
                f"[synchronization]\n{key}"
                for key in ("minimum-agreeing-sources", "single-step-panic-threshold")
            ),
            *(
                f"[synchronization.algorithm]\n{key}"
                for key in ("step-threshold", "slew-maximum-frequency-offset")
            ),
        ]
    ),
    value=st.sampled_from(
        ["0", "-1", "1e308", "9" * 400, "nan", "inf", '"x"', "true", "[]", "{ a.b.c.d = 1 }"]
    ),
)
def test_any_value_of_ntpd_rs_gives_a_valid_configuration(tmp_path_factory, key, value):
    folder = tmp_path_factory.getbasetemp() / "any-value"
    text = f'[[source]]\nmode = "pool"\naddress = "a.example"\n{key} = {value}'
    draft = convert(put(folder, "old", text), Tree())
    assert load_config(put(folder, "new.toml", draft.toml())).step == draft.config().step
