"""The rules, the dashboards and the manual keep in step with the code."""

import re
from dataclasses import fields, replace
from itertools import product

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from config.grafana import generate
from qsyncd.cli.demo.score import Summary
from qsyncd.config.model import Config
from qsyncd.listeners.metrics import render_metrics
from qsyncd.snapshot import (
    BoundParts,
    Counters,
    ServerSnapshot,
    ServoSnapshot,
    Snapshot,
    SourceSnapshot,
    SourceState,
    State,
    TimestampingSnapshot,
)
from tests.monitoring.parts import SERVER, snapshot_at
from tests.monitoring.shipped import GRAFANA, PROMETHEUS, ROOT, dashboards, panels, rules

METRICS_PAGE = (ROOT / "docs/metrics.md").read_text("utf-8")
TROUBLE_PAGE = (ROOT / "docs/troubleshooting.md").read_text("utf-8")


def families():
    snapshot = snapshot_at()
    card = TimestampingSnapshot("hardware", required=True, problem="", missed=0, error_seconds=1e-7)
    sources = [replace(source, timestamping=card, wander_seconds=1e-4) for source in snapshot.sources]
    snapshot = replace(snapshot, sources=sources, server=SERVER)
    return list(text_string_to_metric_families(render_metrics(snapshot).decode()))


def documented(heading):
    """The names in the first column of the tables under a heading."""
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^#|\Z)", METRICS_PAGE, re.MULTILINE | re.DOTALL)[1]
    cells = re.findall(r"^\| (.*?) \|", section, re.MULTILINE)
    return {name for cell in cells for name in re.findall(r"`(.*?)`", cell)}


def test_the_dashboards_are_what_the_script_makes():
    found = {path: path.read_text("utf-8") for path in GRAFANA.glob("dashboards/*")}
    current = found == generate.render()
    assert current, "run: python -m config.grafana.generate"


@pytest.mark.parametrize("board", dashboards(), ids=lambda board: board["uid"])
def test_panels_tile_the_grid_and_use_only_the_dashboards_variables(board):
    boxes = [panel["gridPos"] for panel in board["panels"]]
    cells = [
        c for b in boxes for c in product(range(b["x"], b["x"] + b["w"]), range(b["y"], b["y"] + b["h"]))
    ]
    assert sorted(cells) == list(product(range(24), range(len(cells) // 24)))
    variables = {variable["name"]: variable["type"] for variable in board["templating"]["list"]}
    assert variables["datasource"] == "datasource"
    for target in (target for panel in board["panels"] for target in panel.get("targets", [])):
        assert target["datasource"]["uid"] == "${datasource}"
        assert {*re.findall(r"\$(\w+)", target["expr"])} - {"__rate_interval"} == {*variables} - {
            "datasource"
        }


def test_every_query_uses_metrics_that_exist():
    queries = [target["expr"] for panel in panels() for target in panel["targets"]]
    queries += [rule["expr"] for rule in rules("alerts") + rules("recording")]
    used = set(re.findall(r"qsyncd_\w+", " ".join(queries)))
    assert len(used) > 20
    assert used <= {sample.name for family in families() for sample in family.samples}


def test_each_alert_links_to_a_section_that_names_it():
    sections = {
        f"docs/troubleshooting.md#{text.splitlines()[0].lower().replace(' ', '-')}": text
        for text in TROUBLE_PAGE.split("\n## ")[1:]
    }
    for rule in rules("alerts"):
        assert f"`{rule['alert']}`" in sections[rule["annotations"]["runbook_url"]]


def test_each_alert_has_a_rule_test_that_fires_and_clears_it():
    tests = yaml.safe_load((PROMETHEUS / "rules.test.yml").read_text())["tests"]
    checks = [check for test in tests for check in test.get("alert_rule_test", [])]
    for rule in rules("alerts"):
        firing = [bool(check["exp_alerts"]) for check in checks if check["alertname"] == rule["alert"]]
        assert firing == [False, True, False], rule["alert"]


def test_the_scrape_example_names_the_default_address():
    (job,) = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())["scrape_configs"]
    assert job["static_configs"] == [{"targets": [Config().metrics.listen]}]


def test_the_manual_lists_every_metric_with_its_labels():
    def written(family):
        labels = sorted({label for sample in family.samples for label in sample.labels} - {"le"})
        name = family.name + "_total" * (family.type == "counter")
        return f"{name}{{{','.join(labels)}}}" if labels else name

    listed = set().union(*map(documented, ["Clock", "Servo", "Sources", "Server", "Process"]))
    assert listed == {written(family) for family in families()}


def test_the_manual_lists_every_rule_and_state():
    assert documented("Alerts") == {rule["alert"] for rule in rules("alerts")}
    assert documented("Recording rules") == {rule["record"] for rule in rules("recording")}
    assert documented("States") == {*State, *SourceState}


def test_the_manual_lists_every_json_key():
    records = {"": Snapshot, "servo.": ServoSnapshot, "counters.": Counters, "sources[].": SourceSnapshot}
    records["error_bound_parts."] = BoundParts
    records["server."] = ServerSnapshot
    keys = {prefix + field.name for prefix, record in records.items() for field in fields(record)}
    assert documented("The status JSON") == keys - {
        "servo",
        "counters",
        "sources",
        "error_bound_parts",
        "server",
    }
    assert documented("The demo's JSON") == {field.name for field in fields(Summary)} | {"metrics_url"}


def test_the_settings_that_the_manual_names_exist():
    serving = Config(ntp_server={}, nts_server={"certificate_file": "/c", "private_key_file": "/k"})
    tables = serving.model_dump(exclude={"source"})
    named = re.findall(rf"`({'|'.join(tables)})\.(\w+)", TROUBLE_PAGE)
    assert named
    assert [(table, key) for table, key in named if key not in tables[table]] == []
