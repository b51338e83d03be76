"""The job's `lead_times`, `rollups`, `explain` and `overrides`, and what can be wrong with them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator

from rayforecast.job.columns import ACTUAL, BASE, OVERRIDE, OVERRIDES, PERIODS, REVENUE, UNADJUSTED
from rayforecast.job.data import DataSpec
from rayforecast.job.problems import shown
from rayforecast.panel.frequency import Frequency
from rayforecast.panel.roles import HOLIDAYS, RIVALS
from rayforecast.section import suggestion

AMOUNTS, NOTES = ("units", "add", "percent"), ("author", "reason")
"""The columns of the overrides, beside those that choose."""
ROLLUP_MONTHS = {"week": 0, "month": 1, "quarter": 3, "year": 12}
"""The calendar months in each of the periods that a forecast can be rolled up to."""


def _as_lead_times(value: Any) -> list[int | str]:
    given = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    for each in given:
        if isinstance(each, bool) or not (isinstance(each, str) or hasattr(each, "__index__")):
            raise ValueError(f"takes whole numbers of periods, or a column's name, but has {shown(each)}.")
    return [each if isinstance(each, str) else int(each) for each in given]


LeadTimes = Annotated[list[int | str], BeforeValidator(_as_lead_times)]


def lead_time_problems(given: list[int | str], horizon: int | None, spec: DataSpec | None) -> Iterator[str]:
    for each in dict.fromkeys(given):
        if given.count(each) > 1:
            yield f"lead_times: {each!r} is listed twice. Keep one."
        if isinstance(each, int) and not 1 <= each <= (horizon or each):
            yield f"lead_times: {each} should be from 1 to the horizon, {horizon}. Change it, or the horizon."
        if isinstance(each, str) and spec and each not in (fixed := [*spec.attributes, *spec.keys]):
            yield (
                f"lead_times: {each!r} is not a static column. {suggestion(each, fixed)} "
                "If it is fixed for a series, list it in data.static."
            )
    if given and spec and PERIODS in (*spec.keys, spec.date):
        yield f"lead_times: they add a column {PERIODS!r} of their own. Rename yours, in the files too."


def rollup_problems(given: list[str], levels: list[list[str]], spec: DataSpec | None) -> Iterator[str]:
    for name in dict.fromkeys(given):
        if given.count(name) > 1:
            yield f"rollups: {name!r} is listed twice. Keep one."
        if name not in ROLLUP_MONTHS:
            yield f"rollups: there is no period {shown(name)}. {suggestion(name, list(ROLLUP_MONTHS))}"
        elif spec and 2 * Frequency.of(spec.frequency).days > (31 * ROLLUP_MONTHS[name] or 7):
            yield (
                f"rollups: a {name} does not hold several periods of data.frequency, {spec.frequency}. "
                "Remove it, or choose a longer period."
            )
    if given and spec:
        added = (ACTUAL, PERIODS, *[REVENUE] * bool(spec.price))
        for name in dict.fromkeys([*spec.keys, spec.date, *(each for level in levels for each in level)]):
            if name.casefold() in added:
                yield f"rollups: they add a column {name!r} of their own. Rename yours, in the files too."


def explain_problems(given: list[str], spec: DataSpec | None) -> Iterator[str]:
    for name in dict.fromkeys(given):
        if given.count(name) > 1:
            yield f"explain: {name!r} is listed twice. Keep one."
        if spec and name == HOLIDAYS and name not in spec.known:
            yield f"explain: {name!r} needs data.holidays, to say which country's they are."
        elif spec and name not in (*spec.known, RIVALS):
            yield (
                f"explain: {name!r} is not a known column. {suggestion(name, spec.known)} "
                "If it is known ahead, list it in data.known."
            )
    if spec and RIVALS in given and RIVALS in (*spec.keys, spec.date):
        yield f"explain: the drivers add a column {RIVALS!r} of their own. Rename yours, in the files too."
    if given and spec and BASE in (*spec.keys, spec.date, *given):
        yield f"explain: the drivers add a column {BASE!r} of their own. Rename yours, in the files too."


def override_problems(spec: DataSpec | None, explained: list[str]) -> Iterator[str]:
    """A static column called `author` could not choose series, so its row would change them all."""
    for name in [*spec.keys, spec.date, *spec.attributes, *explained] if spec else []:
        own = (OVERRIDES,) if name in explained else (*AMOUNTS, *NOTES, UNADJUSTED, OVERRIDE, OVERRIDES)
        if name.casefold() in own:
            yield f"overrides: they have a column {name!r} of their own. Rename yours, in the files too."
