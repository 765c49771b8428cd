"""The files that Debian's time daemons ship. They name public servers, so they are only parsed."""

import json
import re
import shutil

import pytest

from tests.system import debian
from tests.system.cache import cached
from tests.system.daemon import QSYNCD
from tests.system.processes import run

FILES = {
    "chrony": "/etc/chrony/chrony.conf",
    "ntpsec": "/etc/ntpsec/ntp.conf",
    "openntpd": "/etc/openntpd/ntpd.conf",
    "systemd-timesyncd": "/etc/systemd/timesyncd.conf",
}
EXPECTED = {
    "chrony": ((1, "never", "never"), 0),
    "ntpsec": ((0.128, 0.128, 0.128), 2),
    "openntpd": (("never", "never", "never"), 0),
    "systemd-timesyncd": ((0.4, 0.4, 0.4), 1),
}
"""The step limits, and how many warnings there are to read."""


def unpacked(package):
    def build(folder):
        debian.unpack([package], folder)
        if package == "chrony":  # its maintainer script does this
            shutil.copy(folder / "usr/share/chrony/chrony.conf", folder / "etc/chrony")

    return cached(f"files-{package}", package, build)


@pytest.mark.parametrize("package", FILES)
def test_debians_file_becomes_a_valid_configuration(package, tmp_path):
    root = unpacked(package)
    result = json.loads(run(QSYNCD, "import-config", "--root", root, FILES[package], "--json").stdout)
    (tmp_path / "qsyncd.toml").write_text(result["toml"])
    config = json.loads(run(QSYNCD, "check-config", tmp_path / "qsyncd.toml", "--json").stdout)

    text = (root / FILES[package].lstrip("/")).read_text()
    named = re.findall(r"\d\.debian\.pool\.ntp\.org", text)
    assert [source["address"] for source in config["source"]] == named != []
    assert not [entry for entry in result["not_carried_over"] if "unknown" in entry["reason"]]
    assert (config["ntp_server"] is not None) == (package == "ntpsec")
    steps, warnings = EXPECTED[package]
    assert tuple(config["step"][f"{when}_seconds"] for when in ("startup", "forward", "backward")) == steps
    assert len(result["warnings"]) == warnings
