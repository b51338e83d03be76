"""The page as one file: its template, styles and scripts, and how it writes numbers and dates."""

from __future__ import annotations

from datetime import date
from functools import cache, partial
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

_UNKNOWN = "n/a"


@cache
def _environment(frequency: str) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rayforecast.outputs.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        amount=_amount, percent=_percent, signed=_signed, counted=_counted, day=partial(_day, frequency)
    )
    return environment


def render(content: dict[str, Any], frequency: str) -> bytes:
    assets = files("rayforecast.outputs.report") / "assets"
    inlined = {
        name: Markup((assets / name).read_text("utf-8"))
        for name in ("report.css", "plot.js", "charts.js", "report.js")
    }
    # A file's name, quoted in a warning, may hold bytes that are not UTF-8.
    template = _environment(frequency).get_template("report.html")
    return template.render(content, inlined=inlined).encode(errors="replace")


def _amount(value: float | None) -> str:
    if value is None:
        return _UNKNOWN
    return f"{value:,.0f}" if value >= 10 else f"{round(value, 2):g}"


def _percent(share: float | None) -> str:
    return _UNKNOWN if share is None else f"{share:,.0%}"


def _signed(share: float | None) -> str:
    if share is None:
        return _UNKNOWN
    return "0%" if abs(share) <= 0.005 else f"{share:+,.0%}".replace("-", "\N{MINUS SIGN}")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _day(frequency: str, iso: str) -> str:
    day = date.fromisoformat(iso)
    return f"{day:%b %Y}" if frequency == "month" else f"{day.day} {day:%b %Y}".replace(" ", "\xa0")
