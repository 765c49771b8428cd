"""The ioctls and structures of PPS and shared memory against the headers, and a mock of the PPS driver."""

import errno
import re
import struct
import time

import pytest

from qsyncd.config.model import Config
from qsyncd.errors import QsyncdError
from qsyncd.host.doctor import receivers
from qsyncd.host.doctor.devices import check_devices
from qsyncd.sources.devices import ReadPps
from qsyncd.sources.pps import Capture
from qsyncd.sources.shm import LAYOUTS, SEGMENT_BYTES, SMALLEST_SEGMENT_BYTES, Sample
from qsyncd.transport.devices import pps, shm
from tests.kernel_headers import BITS, layout, mismatches

ASSERT, CLEAR = 1, 2
REQUESTS = pps.Requests.of(struct.calcsize("P"))


def without_size(rows):
    return dict(list(rows.items())[:-1])


@pytest.mark.parametrize("bits", BITS)
def test_the_headers_agree(bits):
    names = ("PPS_GETPARAMS", "PPS_SETPARAMS", "PPS_GETCAP", "PPS_FETCH")
    times = [f"info.{edge}_tu.{part}" for edge in pps.EDGES for part in ("sec", "nsec")]
    owners = [f"shm_perm.{name}" for name in ("__key", "uid", "gid", "cuid", "cgid", "mode")]
    table = {
        **dict(zip(names, pps.Requests.of(bits // 8), strict=True)),
        **{f"PPS_CAPTURE{edge.upper()}": bit for edge, bit in pps.EDGES.items()},
        **layout("struct pps_kparams", pps.PARAMETERS, ["api_version", "mode", None], bits),
        **without_size(
            layout(
                "struct pps_fdata", pps.FETCHED, ["info.assert_sequence", "info.clear_sequence", *times], bits
            )
        ),
        "sizeof(struct pps_fdata)": pps.FETCHED.size - 4 * (bits == 32),
        **{name: getattr(shm, name) for name in ("IPC_CREAT", "IPC_SET", "IPC_STAT", "SHM_RDONLY")},
        **without_size(layout("struct shmid_ds", shm.PERMISSIONS, owners, bits)),
        f"sizeof(struct shmid_ds) <= {shm.STATUS_BYTES}": True,
    }
    assert mismatches(["sys/shm.h", "linux/pps.h"], table, bits) == []


@pytest.mark.parametrize(
    ("name", "bits", "time_bits", "size"),
    [
        ("64-bit time_t", 64, 64, SEGMENT_BYTES),
        ("32-bit time_t", 32, 32, SMALLEST_SEGMENT_BYTES),
        ("64-bit time_t of i386", 32, 64, 88),
    ],
)
def test_each_layout_of_a_segment_is_a_compilers(tmp_path, name, bits, time_bits, size):
    (header := tmp_path / "segment.h").write_text(
        f"#define _FILE_OFFSET_BITS 64\n#define _TIME_BITS {time_bits}\n#include <time.h>\n"
        "struct segment { int mode, count; time_t s; int us; time_t system_s; int system_us, leap, precision,"
        " nsamples, valid; unsigned ns, system_ns; int spare[8]; };"
    )
    fields = "mode count s us system_s system_us leap precision valid ns system_ns"
    table = layout("struct segment", LAYOUTS[name], fields.split(), bits) | {"sizeof(struct segment)": size}
    assert mismatches([header], table, bits) == []


class Driver:
    """Each fetch finds one more pulse."""

    def __init__(
        self, path, capabilities=ASSERT | CLEAR, mode=ASSERT, period_s=1.0, width_s=0.1, may_set=True
    ):
        self.path, self.capabilities, self.mode, self.may_set = str(path), capabilities, mode, may_set
        self.period_ns, self.width_ns, self.count = round(period_s * 1e9), round(width_s * 1e9), 0

    def ioctl(self, descriptor, request, argument):
        if request == REQUESTS.get_capabilities:
            return struct.pack("=i", self.capabilities)
        if request == REQUESTS.get_parameters:
            return pps.PARAMETERS.pack(1, self.mode, b"offsets")
        if request == REQUESTS.set_parameters:
            if not self.may_set:
                raise OSError(errno.EPERM, "Operation not permitted")
            _, self.mode, offsets = pps.PARAMETERS.unpack(argument)
            assert offsets.startswith(b"offsets")
            return argument
        assert (request, any(argument)) == (REQUESTS.fetch, False)  # with a time-out it would block
        self.count += bool(self.period_ns)
        at_ns = 10**18 + self.count * self.period_ns
        return pps.FETCHED.pack(
            self.count, self.count, *divmod(at_ns, 10**9), *divmod(at_ns + self.width_ns, 10**9)
        )


@pytest.fixture
def driver(tmp_path, monkeypatch):
    def install(**keys):
        (tmp_path / "pps0").touch()
        monkeypatch.setattr(pps.fcntl, "ioctl", (made := Driver(tmp_path / "pps0", **keys)).ioctl)
        return made

    monkeypatch.setattr(receivers, "_LOOKS_APART_S", 0)
    return install


def test_turns_its_edge_on_and_leaves_the_other(driver):
    device = driver()
    assert pps.read_pps(ReadPps(device.path, "clear")) == Capture(1, 10**18 + 1_100_000_000)
    assert device.mode == ASSERT | CLEAR


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"capabilities": ASSERT}, "cannot capture the clear"), ({"may_set": False}, "CAP_SYS_TIME")],
)
def test_says_why_it_cannot_have_its_edge(driver, keys, words):
    with pytest.raises(QsyncdError, match=words):
        pps.read_pps(ReadPps(driver(**keys).path, "clear"))


@pytest.mark.parametrize(("name", "words"), [("missing", "load its driver"), ("", "not a PPS device")])
def test_says_what_is_wrong_with_a_path(tmp_path, name, words):
    with pytest.raises(QsyncdError, match=words):
        pps.read_pps(ReadPps(str(tmp_path / name)))


def last_finding(**source):
    *_, finding = check_devices(Config(source=[source]))
    return f"{finding.status}: {finding.text}; {finding.cure}"


@pytest.mark.parametrize(
    ("keys", "edge", "expected"),
    [
        ({"mode": ASSERT | CLEAR}, "assert", "ok: .* pulses at 1 Hz, for 100 ms"),
        ({"mode": ASSERT | CLEAR}, "clear", 'warning: .* for 900 ms; .* edge = "assert"'),
        ({}, "clear", "warning: .* is not capturing"),
        ({"capabilities": ASSERT}, "clear", "problem: .* cannot capture"),
        ({"period_s": 0}, "assert", "problem: no pulses"),
        ({"period_s": 0.2}, "assert", "problem: .* gives 5 pulses a second"),
    ],
)
def test_doctor_says_what_a_device_does_and_changes_nothing(driver, keys, edge, expected):
    device = driver(**keys)
    assert re.match(expected, last_finding(kind="pps", device=device.path, edge=edge))
    assert device.mode == keys.get("mode", ASSERT)


@pytest.mark.parametrize(
    ("age_s", "fields", "expected"),
    [
        (0, {"layout": "32-bit time_t"}, "ok: .* mode 1 with a 32-bit time_t, -130 ms"),
        (0, {"leap": 3}, "problem: .* not synchronized"),
        (0, {"mode": 5}, "problem: .* neither mode"),
        (600, {}, "problem: .* 10 min old"),
        (0, None, "problem: .* no samples come"),
    ],
)
def test_doctor_says_what_a_segment_holds(monkeypatch, age_s, fields, expected):
    at_ns = time.time_ns() - age_s * 10**9
    content = (
        bytes(SEGMENT_BYTES) if fields is None else Sample(at_ns, at_ns - 130_000_000, **fields).encode()
    )
    monkeypatch.setattr(receivers, "read_shm", lambda query: (content, content))
    monkeypatch.setattr(receivers, "_LOOKS_APART_S", 0)
    assert re.match(expected, last_finding(kind="shm", unit=0))
