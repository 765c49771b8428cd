"""Keeps docs/configuration.md in step with the models. To rewrite its tables, run this file."""

import json
import re
from pathlib import Path
from typing import get_args

from qsyncd.config.base import SourceSettings
from qsyncd.config.model import AnySource, Config
from qsyncd.config.ntp import KeyedSettings, PolledSettings
from qsyncd.config.ptp import PtpTimeSettings
from qsyncd.config.refclock import ReceiverSettings, SampleSettings
from qsyncd.daemon.reload import FIXED_KEYS

PAGE = Path(__file__).parents[2] / "docs" / "configuration.md"
KINDS = {tag.tag: model for model, tag in map(get_args, get_args(get_args(AnySource)[0]))}


def values(schema):
    if "anyOf" in schema:
        return ", ".join(filter(None, map(values, schema["anyOf"])))
    if choices := schema.get("enum") or ([schema["const"]] if "const" in schema else []):
        return ", ".join(f"`{json.dumps(choice)}`" for choice in choices)
    low, high = schema.get("minimum", schema.get("exclusiveMinimum")), schema.get("maximum")
    if low is not None:
        start = f"{low:g}" if "minimum" in schema else f"over {low:g}, up"
        return f"{start} or more" if high is None else f"{start} to {high:g}"
    return {"string": "text", "array": "list", "boolean": "true, false", "null": ""}.get(
        schema["type"], "number"
    )


def table(model, inherited=(), fixed=()):
    rows = ["| key | default | values | meaning |", "|---|---|---|---|"]
    properties = model.model_json_schema()["properties"]
    for key, field in model.model_fields.items():
        if key != "kind" and key not in inherited:
            assert field.description, f"{model.__name__}.{key} has no description"
            default = (
                "required"
                if field.is_required()
                else f"`{json.dumps(field.default)}`".replace("`null`", "unset")
            )
            restart = " Needs a restart." if key in fixed else ""
            rows.append(f"| `{key}` | {default} | {values(properties[key])} | {field.description}{restart} |")
    return "\n".join(rows)


def tables():
    found = {
        f"`[{name}]`": table(
            (*get_args(field.annotation), field.annotation)[0], fixed=FIXED_KEYS.get(name, ())
        )
        for name, field in Config.model_fields.items()
        if name != "source"
    }
    found["Every source"] = table(SourceSettings)
    found["`ntp`, `pool` and `nts`"] = table(PolledSettings, SourceSettings.model_fields)
    found["`ntp` and `pool`"] = table(KeyedSettings, PolledSettings.model_fields)
    found["`ptp` and `phc`"] = table(PtpTimeSettings, SourceSettings.model_fields)
    found["`sock`, `shm` and `pps`"] = table(ReceiverSettings, SourceSettings.model_fields)
    found["`sock` and `shm`"] = table(SampleSettings, ReceiverSettings.model_fields)
    for kind, model in KINDS.items():
        if model.model_fields.keys() - model.__base__.model_fields.keys():
            found[f"`{kind}`"] = table(model, model.__base__.model_fields)
    return found


def rewritten(page):
    for heading, rows in tables().items():
        pattern = re.compile(rf"^#+ {re.escape(heading)}\n\n((?:\|.*\n)+)", re.MULTILINE)
        match = pattern.search(page)
        assert match, f"no heading {heading} with a table under it"
        page = page[: match.start(1)] + rows + "\n" + page[match.end(1) :]
    return page


def test_the_page_lists_every_key_as_it_is():
    assert PAGE.read_text() == rewritten(PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text()))
