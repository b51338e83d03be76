"""Writes docs/job.md from the job's schema. Run it after changing a key: `python docs/make_job_page.py`."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rayforecast.job import rules
from rayforecast.job.schema import Job
from rayforecast.models import registry

PAGE = Path(__file__).with_name("job.md")
_TYPES = {
    "string": "text",
    "integer": "whole number",
    "number": "number",
    "boolean": "true or false",
    "object": "mapping",
}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}

_OPENING = """\
<!-- Written by docs/make_job_page.py. Edit that script or the schema, not this page. -->
# The job file

A job is one YAML file. `rayforecast init` writes one from your files, and `rayforecast check` validates it.

```yaml
data:
  sales: s3://chain/sales/          # required
  date: date                        # required
  keys: [store, item]               # required
  target: units                     # required
  tables: [items.csv, prices.parquet]
  known: [price, promo]
  fill: {{price: forward, promo: 0}}
  categories: [category, dept]
horizon: 28                         # required
output: s3://chain/forecasts        # required
aggregates: [[], [store], [store, dept]]
model_options: {{transformer: {{heads: 4}}}}
```

## How it is read

- Relative paths are relative to the job file, in `--set` too. `output` may not be inside an input folder.
- An `s3://` address takes no credentials. They come from the AWS environment variables, a profile or a role.
- Column names and paths are taken as typed, so `no`, `2024` and `007` need no quotes.
- Where a list of names is expected, one name may stand alone: `keys: item`.
- An unknown or repeated key is an error. The problems of different keys are reported together.
- The file may be UTF-8, UTF-16 or UTF-32.

## Models, quantiles and levels

`models` takes `auto` alone, or any of the networks {networks}
and the other models {others}. With one name, that model's forecasts are published. With several,
or `auto`, a blend of them is. A network that is named must have its inputs; `auto` skips one that lacks them.
Each model's page under [models/](models/) lists the options that `model_options` and `tune.space` take.

There may be up to {quantiles} `quantiles`, from 0.0001 to 0.9999, in any order. Each gives a column of
`p` and its percentage: 0.025 gives `p2_5`. No key, date or level column may share its name, or be named
`step`, `mean` or `model`, in any mix of upper and lower case.

There may be up to {levels} `aggregates`, each a list of keys and static columns. A level's folder is
`total` for `[]`, and otherwise its columns joined by `-`, with `_` for any character but a letter, a digit
or `-`. A level of one column named `total` or `series` gets a final `_`.
"""


def page() -> str:
    schema = Job.model_json_schema()
    opening = _OPENING.format(
        others=_listed([name for name in registry.MODELS if name not in registry.NETWORKS]),
        networks=_listed(registry.NETWORKS),
        quantiles=rules.MAX_QUANTILES,
        levels=rules.MAX_LEVELS,
    )
    return "\n".join([opening, *_section("", schema, schema["$defs"])])


def _section(path: str, section: dict[str, Any], definitions: dict[str, Any]) -> Iterator[str]:
    yield f"## `{path}`\n" if path else "## Top-level keys\n"
    yield "| Key | Value | Default | Meaning |\n|---|---|---|---|"
    inner = {}
    for name, field in section["properties"].items():
        if "$ref" in field:
            inner[f"{path}.{name}".lstrip(".")] = definitions[field["$ref"].rpartition("/")[2]]
            continue
        for choice in [*field.get("anyOf", []), field.get("items", {})]:
            if "$ref" in choice:
                inner[f"{path}.{name}".lstrip(".")] = definitions[choice["$ref"].rpartition("/")[2]]
        default = "required" if name in section.get("required", ()) else _code(field["default"])
        cells = [f"`{name}`", _kind(field), default, field["description"]]
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
    yield ""
    for name, definition in inner.items():
        yield from _section(name, definition, definitions)


def _kind(field: dict[str, Any]) -> str:
    if "anyOf" in field:
        return " or ".join(_kind(choice) for choice in field["anyOf"] if choice.get("type") != "null")
    if "$ref" in field:
        return "mapping"
    if "enum" in field:
        return ", ".join(map(_code, field["enum"]))
    if field["type"] == "array":
        return "list of lists" if field["items"].get("type") == "array" else "list"
    bounds = [f"{sign} {field[name]:,.12g}" for name, sign in _BOUNDS.items() if name in field]
    return ", ".join([field.get("format") or _TYPES[field["type"]], *bounds])


def _code(value: Any) -> str:
    if isinstance(value, list):
        return f"`[{', '.join(map(str, value))}]`"
    return f"`{value if isinstance(value, str) and value[:1].isalpha() else json.dumps(value)}`"


def _listed(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in names)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
