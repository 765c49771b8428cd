"""The Prometheus and Grafana files under config/."""

import json
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
PROMETHEUS = ROOT / "config/prometheus"
GRAFANA = ROOT / "config/grafana"


def rules(name):
    groups = yaml.safe_load((PROMETHEUS / f"{name}.yml").read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


def dashboards():
    return [json.loads(path.read_text("utf-8")) for path in sorted(GRAFANA.glob("dashboards/*.json"))]


def panels():
    return [panel for board in dashboards() for panel in board["panels"] if panel["type"] != "row"]
