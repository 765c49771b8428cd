"""What the shipped units promise. tests/system/test_service.py sees them keep it."""

import re
from collections import defaultdict

import pytest

from qsyncd.cli import main
from qsyncd.config.model import Config
from qsyncd.errors import ConfigError
from qsyncd.host.layout import UNITS, service_links, shipped


def unit(name):
    settings = defaultdict(list)
    for key, value in re.findall(r"(?m)^(\w+)=(.*)", shipped(name)):
        settings[key] += value.split()
    return settings


def test_names_resolve_while_the_clock_is_wrong():
    assert "SYSTEMD_NSS_RESOLVE_VALIDATE=0" in unit("qsyncd.service")["Environment"]
    assert Config(source=[{"address": "192.0.2.1"}]).source[0].server == ("192.0.2.1", 123)


def test_no_other_unit_stops_qsyncd_by_starting():
    assert not unit("qsyncd.service")["Conflicts"]


def test_the_wait_is_opt_in_and_ends():
    service, wait = unit("qsyncd.service"), unit("qsyncd-wait.service")
    assert "wait" not in str(
        [service["Wants"], service["Requires"], service["Also"], service_links(Config())]
    )
    assert "time-sync.target" in wait["Before"]
    timeout_s = float(wait["ExecStart"][wait["ExecStart"].index("--timeout") + 1])
    assert timeout_s < float(wait["TimeoutStartSec"][0].removesuffix("s")) <= 300


def test_bad_configuration_is_not_retried():
    assert unit("qsyncd.service")["RestartPreventExitStatus"] == [str(ConfigError.exit_status)]


def test_the_units_call_commands_and_options_that_exist():
    calls = re.findall(r"(?m)^Exec\w+=/usr/local/bin/qsyncd (.*)", "".join(map(shipped, UNITS)))
    assert [call.split()[0] for call in calls] == ["run", "check-config", "release", "wait"]
    for name, *arguments in map(str.split, calls):
        main.get_command(None, name).make_context(name, arguments)  # parses, and runs nothing


@pytest.mark.parametrize(("name", "devices", "module"), [("phc", "ptp", "ptp"), ("pps", "pps", "pps_core")])
def test_a_module_is_loaded_before_its_devices_are_allowed(name, devices, module):
    drop_in = unit(f"{name}.conf")
    assert drop_in["DeviceAllow"] == [f"char-{devices}", "r"]
    assert drop_in["Wants"] == drop_in["After"] == [f"modprobe@{module}.service"]
