"""Debian's Prometheus, with the shipped configuration, scrapes two daemons."""

import http.client
import json
import math
import re
import time
from urllib.parse import urlencode

import pytest
import yaml

from tests.monitoring.shipped import PROMETHEUS, dashboards, panels, rules
from tests.nts.authority import issue
from tests.system.chrony import Chronyd
from tests.system.daemon import Daemon, ntp_source
from tests.system.processes import run, wait_for
from tests.system.tools import tool

HOSTS = {"127.0.0.1:10123": "fine", "127.0.0.1:10124": "tick"}
PORT = 9090


class Fleet:
    """Each daemon has its own server and no holdover, and serves NTP and NTS."""

    def __init__(self, namespace):
        self.namespace = namespace
        self.servers, self.daemons = [], []
        certificate, key = issue(None, "localhost").write(namespace.new_folder("identity"))
        for port, (host, actuator) in enumerate(HOSTS.items(), 1123):
            self.servers.append(Chronyd(namespace, port=port))
            tables = f'[servo]\nactuator = "{actuator}"\n[selection]\nholdover_seconds = 0\n'
            tables += f'[ntp_server]\nlisten = "127.0.0.2:{port + 1000}"\nallow = "127.0.0.1"\n'
            tables += f'[nts_server]\nlisten = "127.0.0.2:{port + 1000}"\n'
            tables += f'certificate_file = "{certificate}"\nprivate_key_file = "{key}"\n'
            config = tables + ntp_source(f"127.0.0.1:{port}")
            self.daemons.append(Daemon(namespace, config, metrics_port=int(host.split(":")[1])))
        for daemon in self.daemons:
            daemon.wait_synchronized()
        self._start_prometheus()

    def _start_prometheus(self):
        config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
        config["global"] = {"evaluation_interval": "1s"}
        config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
        config["scrape_configs"][0] |= {"scrape_interval": "2s", "static_configs": [{"targets": [*HOSTS]}]}
        folder = self.namespace.new_folder("prometheus")
        (folder / "config.yml").write_text(yaml.safe_dump(config))
        self.namespace.start(
            tool("prometheus"),
            f"--config.file={folder}/config.yml",
            f"--storage.tsdb.path={folder}/data",
            f"--web.listen-address=127.0.0.1:{PORT}",
        ).wait_for(self._has_history, "five scrapes of each daemon", 180)

    def _has_history(self):
        try:
            return len(self.query("count_over_time(qsyncd_synchronized[5m]) >= 5")) == len(HOSTS)
        except ConnectionError:
            return False

    def api(self, path, **parameters):
        connection = http.client.HTTPConnection("127.0.0.1", PORT, timeout=60)
        with self.namespace.entered():
            connection.connect()
        try:
            connection.request("GET", f"/api/v1/{path}?{urlencode(parameters)}")
            reply = connection.getresponse()
            if reply.status == http.client.SERVICE_UNAVAILABLE:
                raise ConnectionError("Prometheus is starting")
            answer = json.load(reply)
        finally:
            connection.close()
        assert answer["status"] == "success", (parameters, answer)
        return answer["data"]

    def query(self, expression):
        return self.api("query", query=expression)["result"]

    def values(self, target, host=""):
        """Run a panel's query as Grafana would, and return each series' labels and last value."""
        expression = fill(target["expr"], host)
        if target["instant"]:
            return [(series["metric"], float(series["value"][1])) for series in self.query(expression)]
        now = time.time()
        result = self.api("query_range", query=expression, start=now - 60, end=now, step=2)["result"]
        return [(series["metric"], float(series["values"][-1][1])) for series in result]

    def shown(self, title):
        """What a panel of the fleet's dashboard shows, in order."""
        (panel,) = (panel for panel in panels() if panel["title"] == title)
        return [(labels.get("instance"), value) for labels, value in self.values(panel["targets"][0])]

    def alerts(self):
        return {(a["labels"]["alertname"], a["labels"].get("instance")) for a in self.api("alerts")["alerts"]}


def fill(query, host=""):
    return query.replace("$job", "qsyncd").replace("$instance", host).replace("$__rate_interval", "4m")


@pytest.fixture(scope="module")
def fleet(module_namespace):
    return Fleet(module_namespace)


def test_promtool_accepts_the_files_and_fires_and_clears_each_alert():
    run(tool("promtool"), "check", "config", PROMETHEUS / "prometheus.yml")
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", PROMETHEUS / "rules.test.yml").stdout


def test_promtool_objects_only_to_the_unit_of_the_tick(fleet):
    result = run(tool("promtool"), "check", "metrics", input=fleet.daemons[0].scrape(), check=False)
    assert (result.stdout + result.stderr).splitlines() == [
        'qsyncd_tick_microseconds use base unit "seconds" instead of "microseconds"'
    ]


@pytest.mark.parametrize("panel", panels(), ids=lambda panel: panel["title"])
def test_every_query_of_the_panel_returns_data_with_the_labels_it_shows(fleet, panel):
    columns = panel["transformations"][0]["options"]["include"]["names"] if panel["type"] == "table" else []
    assert panel["targets"]
    for host in HOSTS:
        for target in panel["targets"]:
            found = fleet.values(target, host)
            assert found, target["expr"]
            for labels, value in found:
                assert math.isfinite(value), target["expr"]
                assert {*re.findall(r"{{(\w+)}}", target["legendFormat"]), *columns} <= {*labels, "Value"}


def test_the_variables_offer_the_job_and_both_hosts(fleet):
    variables = [v for board in dashboards() for v in board["templating"]["list"] if v["type"] == "query"]
    offered = {}
    for variable in variables:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", fill(variable["query"])).groups()
        offered[variable["name"]] = fleet.api(f"label/{label}/values", **{"match[]": series})
    assert offered == {"job": ["qsyncd"], "instance": [*HOSTS]}


def test_every_recording_rule_records(fleet):
    for rule in rules("recording"):
        wait_for(lambda name=rule["record"]: fleet.query(f"{name} >= 0"), rule["record"])


def test_trouble_reaches_the_alerts_and_the_fleets_panels(fleet):
    """This breaks the fleet, so it comes last."""
    healthy, troubled = HOSTS
    wait_for(lambda: not fleet.alerts(), lambda: f"the end of {fleet.alerts()}")
    fleet.servers[1].stop()
    wait_for(lambda: ("QsyncdNotSynchronized", troubled) in fleet.alerts(), "the alert to be pending", 120)
    assert fleet.shown("Who is unsynchronized") == [(troubled, 0), (healthy, 1)]
    assert fleet.shown("Unsynchronized") == [(None, 1)]
    fleet.daemons[1].stop()
    wait_for(lambda: ("QsyncdDown", troubled) in fleet.alerts(), "the alert to be pending")
    assert fleet.shown("Who is unsynchronized") == [(troubled, -1), (healthy, 1)]
    assert fleet.shown("Down") == [(None, 1)]
