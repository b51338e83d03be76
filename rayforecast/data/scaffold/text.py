"""A starter job as commented YAML."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any

import yaml

_MEANINGS = {
    "sales": "a file, a folder or a glob",
    "tables": "joined on the columns that they share",
    "date": "the date column",
    "keys": "the columns that name a series",
    "target": "what to forecast; rows are summed for each series and period",
    "frequency": "day, week, four_week, month or quarter",
    "missing": "a period with no row: zero or unknown",
    "static": "fixed for a series",
    "known": "known ahead, through the horizon",
    "observed": "known only up to the last sale",
    "fill": "what fills a gap: a value, or forward",
    "sparse": "known columns that list only changes or events",
    "ranges": "columns that date a table's rows from a start to an end",
    "price": "the selling price",
    "open": "false or 0 where nothing can be sold",
    "in_stock": "false, 0 or less where the item was out of stock",
    "assortment": "when each series is on sale",
    "holidays": "adds the public holidays of a country or region",
    "overlap": "where files repeat each other's sales: latest or sum",
    "skip_empty_keys": "leave out rows with an empty key, and warn",
    "merge_similar_keys": "merge keys that differ by case, spaces or Unicode form",
    "group": "series that bear on each other",
    "categories": "the product tree, coarse to fine",
    "brand": "the brand column",
    "location": "latitude and longitude",
    "format": "how the files are laid out and written",
    "horizon": "how many periods to forecast",
    "cutoff": "the last period of history",
    "aggregates": "further levels to publish; [] is the total",
    "output": "a folder or s3://",
}
_EXAMPLES = {
    "tables": "[items.csv, prices.csv]",
    "static": "[region]",
    "known": "[price, promo]",
    "observed": "[footfall]",
    "holidays": "US-CA",
    "categories": "[category, dept]",
    "format": '{date_order: day_first, decimal: ","}',
}
_CERTAIN = {"sales", "tables", "missing", "aggregates", "output"}
_TOP_LEVEL = ("horizon", "cutoff", "aggregates", "output")


def job_text(job: dict[str, Any], given: set[str], remarks: list[str]) -> str:
    """A key without a value is left out, or shown as a comment with an example."""
    lines = ["# Check each line marked GUESSED. Paths are relative to this file."]
    lines += [f"# {_printable(remark)}" for remark in remarks]
    data = {key: job["data"].get(key) for key in _MEANINGS if key not in _TOP_LEVEL} | {"missing": "zero"}
    lines += ["data:", *(f"  {line}" for line in _lines(data, given))]
    lines += _lines({key: job[key] for key in _TOP_LEVEL}, given)
    return "\n".join(lines) + "\n"


def _lines(section: dict[str, Any], given: set[str]) -> list[str]:
    lines = []
    for key, value in section.items():
        if value or key == "keys":
            guessed = key not in given and key not in _CERTAIN
            lines.append(f"{f'{key}: {_flow(value)}':<32}  # {'GUESSED: ' * guessed}{_MEANINGS[key]}")
        elif key in _EXAMPLES:
            lines.append(f"{f'# {key}: {_EXAMPLES[key]}':<32}  # {_MEANINGS[key]}")
    return lines


def _flow(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, str) or (
        re.fullmatch(r"[A-Za-z_][\w./-]*", value) and yaml.safe_load(value) == value
    ):
        return str(value)
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=math.inf).strip()


def _printable(text: str) -> str:
    """A line break in a name would otherwise end the comment."""
    return "".join(character if character.isprintable() else " " for character in text)


def relative(location: str, job_file: Path) -> str:
    if location.startswith("s3://"):
        return location
    path = os.path.relpath(location, os.path.abspath(job_file.parent))
    return f"./{path}" if path.startswith("~") else path
