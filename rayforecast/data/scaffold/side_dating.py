"""How a side table is dated: by a date, by a range, by a calendar's codes, or as the assortment."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from rayforecast.data.readers.header import folded
from rayforecast.data.readers.layouts import file_stem
from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.dating import date_columns
from rayforecast.data.scaffold.preview import TablePreview
from rayforecast.data.scaffold.sample import read_sample
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec

_LONGEST_CODE = 98
"""The days that one code of a calendar may span."""
_PERIOD = "week|month|period|quarter"


@dataclass(frozen=True)
class CalendarCodes:
    location: str
    codes: list[str]
    last_days: pd.DataFrame
    """The codes as text, and the last date of each."""


@dataclass(frozen=True)
class SideDating:
    kind: Literal["undated", "dated", "coded", "range", "effective", "assortment"]
    """A row of a `range` has a start and an end, and an `effective` one holds until the next."""
    columns: dict[str, str] = field(default_factory=dict)
    """By role: `start`, `end` and `like`. The `start` of a dated table is its date."""
    calendar: CalendarCodes | None = None

    @property
    def used(self) -> list[str]:
        return self.calendar.codes if self.calendar else list(self.columns.values())


def find_dating(side: TablePreview, sides: list[TablePreview], spec: DataSpec) -> SideDating:
    parts = [side.find(name) for name in spec.format.date_parts.values()]
    if side.headings or (parts and all(parts) and not side.find(spec.date)):
        return SideDating("dated")
    others = [name for name in side.values if folded(name) not in map(folded, spec.keys)]
    if not side.find(spec.date) and (calendar := _calendar_for(side, others, sides, spec)):
        return SideDating("coded", calendar=calendar)
    start, end = _start_and_end(side, spec)
    columns = {role: name for role, name in (("start", start), ("end", end)) if name}
    keyed, others = len(others) < len(side.values), [name for name in others if name not in (start, end)]
    like = [name for name in others if _is_like(name)][:1]
    if keyed and _is_assortment(side, columns, [name for name in others if name not in like]):
        return SideDating("assortment", columns | dict(zip(["like"], like, strict=False)))
    own = start == side.find(spec.date)
    if not start or not (own or _dates_rows(side, start, others, keyed)):
        return SideDating("undated")
    if end:
        return SideDating("range", columns | ({"start": spec.date} if own else {}))
    effective = not own and names.suggests(start, names.START) and not names.suggests(start, _PERIOD)
    return SideDating("effective" if effective else "dated", {"start": spec.date if own else start})


def _calendar_for(
    side: TablePreview, columns: list[str], sides: list[TablePreview], spec: DataSpec
) -> CalendarCodes | None:
    """A table with one row for each date, in which the columns shared with `side` name a short period."""
    for other in sides:
        dates = [other.find(spec.date) or "", *date_columns(other)]
        date = next(filter(None, dates), None)
        codes = [name for name in columns if set(side.values[name]) & set(other.values.get(name, []))]
        if other is side or not date or not codes or date in codes or any(map(other.find, spec.keys)):
            continue
        try:
            rows = read_sample(other.location, spec.model_copy(update={"date": date}), codes, codes).rows
        except DataError:
            continue
        rows = rows.dropna().astype(dict.fromkeys(codes, str))
        gaps, days = np.diff(np.sort(rows[date].to_numpy())), rows.groupby(codes)[date]
        regular = len(gaps) > 1 and gaps.min() > 0 and np.quantile(gaps, 0.9) <= max(1.3 * gaps.min(), 3)
        if regular and days.ngroups > 1 and (days.max() - days.min()).max() <= _LONGEST_CODE:
            return CalendarCodes(other.location, codes, days.max().rename(spec.date).reset_index())
    return None


def _start_and_end(side: TablePreview, spec: DataSpec) -> tuple[str | None, str | None]:
    """The column of first days, or else the date; and the column of last days."""
    dates = date_columns(side)
    # An end may be empty in every row, or hold a mark for `never` such as 9999-12-31.
    open_ended = [name for name in side.values if _holds_ends(side, name)]
    starts = [name for name in dates if names.suggests(name, f"{names.START}|{names.LISTED}")]
    ends = [name for name in dates + open_ended if names.suggests(name, f"{names.END}|{names.DELISTED}")]
    ends = [name for name in ends if name not in starts]
    # A calendar may give the last day of each date's week, and a weekly table may be dated by it.
    periodic = [name for name in ends if names.suggests(name, _PERIOD)]
    if own := side.find(spec.date):
        is_range = ends and set(starts) <= {own} and own not in ends and not periodic
        return own, ends[0] if is_range else None
    if periodic and not starts:
        return periodic[0], None
    return next(iter(starts + [name for name in dates if name not in ends]), None), next(iter(ends), None)


def _holds_ends(side: TablePreview, name: str) -> bool:
    never = side.share(name, lambda text: "9999" in text or "2999" in text)
    return not side.values[name] or (never > 0 and never + side.dates(name) > 0.9)


def _is_like(name: str) -> bool:
    return names.suggests(name, names.LIKE) and names.consists_of(
        name, f"{names.LIKE}|{names.ITEM}|{names.CODE}|to"
    )


def _is_assortment(side: TablePreview, columns: dict[str, str], others: list[str]) -> bool:
    """Whether a table with keys says when each series is on sale. `others` is its remaining columns."""
    stem = file_stem(side.location)
    if names.suggests(
        stem, f"{names.OFFER}|{names.EVENT}|{names.PRICE}|closures?|closed|stock(outs?)?|outages?"
    ):
        return False
    by_file = names.suggests(stem, names.ASSORTMENT)
    by_columns = any(names.suggests(name, f"{names.LISTED}|{names.DELISTED}") for name in columns.values())
    if all(map(names.is_incidental, others)):
        # A start and an end alone may be promotions. As an assortment, they would zero all other days.
        return by_file or by_columns
    return by_file and by_columns


def _dates_rows(side: TablePreview, start: str, others: list[str], keyed: bool) -> bool:
    """False for a list of items or stores that only mentions a date, such as when each was launched."""
    if names.suggests(start, rf"{names.LISTED}|open|created|updated|modified|built|birth\w*"):
        return False
    plans = f"{names.PRICE}|{names.OFFER}"
    attributes = f"{names.TREE}|{names.BRAND}|{names.LATITUDE}|region|city|state|size"
    planned = names.suggests(file_stem(side.location), plans) or any(names.suggests(n, plans) for n in others)
    listing = names.suggests(file_stem(side.location), f"({names.ITEM}|{names.STORE})s?|master")
    if keyed and any(names.suggests(name, attributes) for name in others):
        return planned and not listing
    return True
