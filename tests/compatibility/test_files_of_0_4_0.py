"""An upgrade from 0.4.0 finds these files, which commit eb4df9a wrote as stored_files.py describes.

That daemon started 3 s behind, with two true servers and a falseticker, was reloaded, and was told to step.
"""

import json
import shutil
import socket
import struct
import time
import zlib
from pathlib import Path

import pytest

from qsyncd import ClockStatus, now
from qsyncd.clockbound.segment import decode
from qsyncd.history.measurement_reader import LogReader
from qsyncd.host.record import load_record
from qsyncd.host.tree import Tree
from qsyncd.server.cookie_keys import load_own_key, read_cookie_key
from qsyncd.sources.nts.fields import open_reply, seal_request
from qsyncd.storage.state import StateFile
from tests.compatibility.running import Daemon, ask, free_address, report, server_tables
from tests.compatibility.surface import RELEASED
from tests.host.commands import put

FILES = RELEASED / "0.4.0"
KEY_FILE = "nts-server-key.json"
ALL_TIME = ("--since", "@0", "--until", "@4000000000")
HISTORY_LISTS = {"clock": "clock", "source": "sources", "event": "events"}
HISTORY_FIELDS = {
    "clock": "time_seconds span_seconds state offset_seconds min_offset_seconds max_offset_seconds "
    "system_offset_seconds min_system_offset_seconds max_system_offset_seconds error_bound_seconds "
    "rate_ppm min_rate_ppm max_rate_ppm drift_ppm",
    "source": "time_seconds span_seconds name address state weight reach samples offset_seconds "
    "min_offset_seconds max_offset_seconds delay_seconds",
    "event": "time_seconds kind level text step_seconds",
}
"""By the tag of a record, in their order on the disk."""


def stored(name):
    return json.loads((FILES / name).read_text())


def batches(kind):
    """Each batch of a journal as a list of its lines' values, by no code of qsyncd's."""
    (path,) = (FILES / kind).iterdir()
    title, _, data = path.read_bytes().partition(b"\n")
    assert title == f"qsyncd {kind} 1".encode()
    while data:
        end = 12 + struct.unpack_from("<4xI", data)[0]
        yield [json.loads(line) for line in zlib.decompress(data[12:end]).splitlines()]
        data = data[end:]


def trimmed(value, model):
    """`value` as JSON data, less the fields that it has gained over the stored `model`."""
    if isinstance(model, dict):
        members = value if isinstance(value, dict) else {key: getattr(value, key) for key in model}
        members = {str(key): member for key, member in members.items()}
        return {key: trimmed(members[key], model[key]) for key in model}
    if isinstance(model, list):
        members = value[: len(model)] if hasattr(value, "_fields") else value
        return [trimmed(*pair) for pair in zip(members, model, strict=True)]
    return str(value) if isinstance(value, Path) else value


def test_the_state_file_gives_every_field(tmp_path):
    shutil.copy(FILES / "state.json", tmp_path)
    saved = StateFile(tmp_path, "system").load()
    rates = saved.rate, saved.resting_rate, saved.rate_sigma
    assert rates == pytest.approx((0.37625337786e-6, 0.37625337742e-6, 0.37378462899e-6), rel=0, abs=1e-17)
    assert (saved.time_ns, saved.raw_ns) == (1_798_158_228_518_380_056, 144_507_694_655)
    assert saved.tolerance is None
    assert saved.contradictions == (("10.0.2.2:2123", "10.0.2.2"), ("10.0.2.2:2123", "10.0.2.2:1123"))


def test_the_daemon_starts_on_the_rate_in_the_state_file(tmp_path):
    shutil.copy(FILES / "state.json", tmp_path / "state-monitor.json")
    with Daemon(tmp_path) as daemon:
        status = daemon.status(lambda status: status["servo"]["rate_ppm"])
    assert status["servo"]["rate_ppm"] == pytest.approx(0.37625, abs=1e-4)


def test_the_history_gives_every_field_of_every_record():
    expected, shift_s = {name: [] for name in HISTORY_LISTS.values()}, 0
    for head, *lines in reversed([*batches("history")]):
        for tag, *values in reversed(lines):
            record = dict(zip(HISTORY_FIELDS[tag].split(), values, strict=True))
            record["time_seconds"] = round(record["time_seconds"] + shift_s, 3)
            expected[HISTORY_LISTS[tag]].insert(0, record)
        shift_s += head.get("shift", 0)  # it corrects the dates of the earlier batches
    assert ([len(records) for records in expected.values()], shift_s) == ([20, 60, 8], 3.055)

    found = report("history", "--state-dir", FILES, *ALL_TIME)
    assert found["problems"] == []
    assert trimmed(found, expected) == expected


def test_the_log_of_measurements_gives_every_field_of_every_call():
    reader, expected = LogReader(FILES), [*batches("measurements")]
    found = [[head, *calls] for head, calls in reader.batches()]
    assert reader.problems == []
    assert len(expected) == 7
    assert trimmed(found, expected) == expected

    # A measurement is stored without its fields' names.
    (first,) = found[0][2].sources["10.0.2.2"].outputs
    assert (first.outbound.raw_ns, first.outbound.reference_ns) == (99_294_546_135, 1_798_158_183_305_739_368)
    assert (first.inbound.raw_ns, first.inbound.reference_ns) == (99_295_099_360, 1_798_158_183_305_840_829)
    assert (first.precision_s, first.root_distance_s) == (2**-25, 0)


def test_the_log_of_measurements_is_replayed():
    replay = report("simulate", FILES)
    assert (replay["runs"], replay["measurements"], replay["missing_batches"]) == (1, 60, 0)
    assert replay["duration_seconds"] == pytest.approx(45.483, abs=0.001)
    assert replay["forward_steps"] >= 1
    # Another estimator may differ from the recorded one, but not by the longest round trip.
    assert replay["compared_periods"] > 36
    assert replay["max_difference_seconds"] < 0.005


def test_the_daemon_adds_to_both_journals_and_loses_nothing(tmp_path):
    for kind in ("history", "measurements"):
        shutil.copytree(FILES / kind, tmp_path / f"{kind}-monitor")
    with Daemon(tmp_path, "[history]\nmeasurements = true\n") as daemon:
        daemon.status()

    old = report("history", "--state-dir", FILES, *ALL_TIME)
    new = report("history", "--state-dir", tmp_path, "--monitor", *ALL_TIME)
    assert new["problems"] == []
    assert all(record in new[name] for name in HISTORY_LISTS.values() for record in old[name])
    assert [event["kind"] for event in new["events"]].count("start") == 2
    old_batches, new_batches = ([*LogReader(folder).batches()] for folder in (FILES, tmp_path))
    assert new_batches[: len(old_batches)] == old_batches
    assert len(new_batches) > len(old_batches)


@pytest.fixture
def root(tmp_path):
    """What that release's `install` left of a Debian host with chrony."""
    put(tmp_path, "etc/qsyncd/install.json", (FILES / "install.json").read_text())
    put(tmp_path, "etc/qsyncd/qsyncd.toml", '[[source]]\naddress = "ntp.example"\n')
    for name in ("qsyncd-wait.service", "chronyd.service"):
        put(tmp_path, f"etc/systemd/system/{name}", (FILES / name).read_text())
    for name in ("chrony.service", "chrony-wait.service"):
        put(tmp_path, f"lib/systemd/system/{name}", "")
    return tmp_path


def test_the_install_record_gives_every_field(root):
    expected = stored("install.json")
    assert (expected["format"], len(expected["files"])) == (2, 33)
    assert trimmed(load_record(Tree(root)), expected) == expected


@pytest.mark.parametrize("upgraded", [False, True], ids=["as it is", "after an upgrade"])
def test_uninstall_undoes_what_the_install_record_says(root, upgraded):
    units, vendor = root / "etc/systemd/system", Path("/lib/systemd/system")
    (units / "chrony.service.d").mkdir()
    if upgraded:
        report("install", "--root", root)
        assert load_record(Tree(root)).displaced["chrony.service"].active

    report("uninstall", "--root", root)

    assert {str(path.relative_to(units)): path.readlink() for path in units.rglob("*.service")} == {
        "chronyd.service": vendor / "chrony.service",
        "multi-user.target.wants/chrony.service": vendor / "chrony.service",
        "multi-user.target.wants/chrony-wait.service": vendor / "chrony-wait.service",
    }
    assert not (units / "chrony.service.d").exists()


@pytest.mark.parametrize("read", [load_own_key, read_cookie_key])
def test_the_servers_key_file_gives_every_field_and_the_same_next_key(tmp_path, read):
    key, expected = read(Path(shutil.copy(FILES / KEY_FILE, tmp_path))), stored(KEY_FILE)
    assert trimmed(key, expected) == expected
    # Servers of two releases that share the file must go on agreeing. This is what 0.4.0 derives.
    following = key.after(1, 604_800)
    assert (following.number, following.since_seconds) == (4_275_325_120, 1_798_762_979)
    assert following.secret == "18907110c6416135fb00adb9adb8c68f339e7916890775efb1a0cdb6986a7414"


def test_the_server_takes_a_cookie_that_was_made_with_its_key_file(tmp_path):
    client = {name: bytes.fromhex(text) for name, text in stored("nts-client.json").items()}
    fields = {"identifier": bytes(32), "nonce": bytes(16), "cookie": client["cookie"], "spares": 0}
    request = seal_request(b"\x23".ljust(48, b"\1"), client["send_key"], **fields)
    # Keys expire, so this one is dated anew. All else is as it was written.
    (tmp_path / KEY_FILE).touch(0o600)
    (tmp_path / KEY_FILE).write_text(json.dumps(stored(KEY_FILE) | {"since_seconds": int(time.time())}))
    address = free_address(socket.SOCK_DGRAM)
    with Daemon(tmp_path, server_tables(tmp_path, address)) as daemon:
        daemon.status(lambda status: status["server"]["workers"] == 2)
        reply = ask(address, request)
    assert len(open_reply(reply, client["receive_key"], bytes(32))) == 1


def test_the_clockbound_segment_gives_every_field():
    expected = {
        "as_of_ns": 143_810_772_842,
        "void_after_ns": 203_810_772_842,
        "bound_ns": 249_875,
        "boot_time_ns": 1_798_158_083_871_838_642,
        "max_drift_ppb": 63_541,
        "status": ClockStatus.SYNCHRONIZED,
    }
    assert trimmed(decode((FILES / "shm0").read_bytes()), expected) == expected
    assert now(FILES / "shm0").status == ClockStatus.DISRUPTED  # it is from another boot


def test_the_daemon_publishes_in_the_segment_that_readers_have_open(tmp_path):
    path = Path(shutil.copy(FILES / "shm0", tmp_path))
    with path.open("rb", buffering=0) as reader:
        old = reader.read()
        with Daemon(tmp_path, f'[clockbound]\npath = "{path}"\n') as daemon:
            daemon.status()
        reader.seek(0)
        new = reader.read()
    assert (new[:14], len(new)) == (old[:14], len(old))
    assert int.from_bytes(new[14:16], "little") > int.from_bytes(old[14:16], "little")  # the generation
    assert decode(new).status == ClockStatus.UNKNOWN
