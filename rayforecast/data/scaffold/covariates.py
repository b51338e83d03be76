"""The columns of a dated table: how far ahead each is known, and what fills its gaps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from rayforecast.data.scaffold import names
from rayforecast.panel.frequency import Frequency, FrequencyName

FOREVER = 1 << 20
_MOST_LABELS = 100
_WEEKDAYS = {"mon", "tue", "wed", "thu", "fri", "sat", "sun"}


@dataclass(frozen=True)
class DatedRows:
    rows: pd.DataFrame
    date: str
    on: list[str]
    """The keys and attributes that the table joins on."""
    frequency: FrequencyName
    last_sale: int
    kind: str
    """`sales`, or the kind of a side table's `SideDating`."""
    stem: str
    """The name of its file."""


@dataclass(frozen=True)
class CovariateGuess:
    """What the values of a dated column show of how to use it."""

    ahead: int
    """The periods that it runs past the last sale."""
    fill: str | int | None = None
    sparse: bool = False
    """Whether its table lists only changes or events."""
    is_flag: bool = False
    is_number: bool = True


def periods(days: float, frequency: FrequencyName) -> int:
    return round(days / Frequency.of(frequency).days)


def describe_covariates(table: DatedRows, columns: list[str]) -> dict[str, CovariateGuess]:
    rows = table.rows
    useful = [name for name in columns if rows[name].notna().any() and not _restates_date(table, name)]
    useful = [name for name in useful if not _is_labels(rows[name]) or rows[name].nunique() <= _MOST_LABELS]
    named = [name for name in useful if not names.is_incidental(name) and not names.is_identifier(name)]
    occasions = f"{names.EVENT}|{names.OFFER}"
    # In a list of holidays, the name is the value.
    titles = [name for name in useful if names.suggests(name, names.PROSE) and _is_labels(rows[name])]
    named += [name for name in titles if names.suggests(name, names.EVENT)]
    if table.kind != "sales" and (not table.on or names.suggests(table.stem, occasions)):
        named = named or titles[:1] or [name for name in useful if _is_labels(rows[name])][:1]
    chosen = [name for name in useful if name in named]
    if table.kind == "dated" and rows.duplicated([table.date, *table.on]).any():
        # Several events may share a date, but not several numbers.
        dates = rows.groupby([table.date, *table.on], observed=True)
        chosen = [n for n in chosen if _is_labels(rows[n]) or dates[n].nunique().max() <= 1] or chosen
    spacing = _spacing(table)
    return {name: _describe(table, name, spacing) for name in chosen}


def _is_labels(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _restates_date(table: DatedRows, name: str) -> bool:
    """Whether a column only says which day, week or month it is."""
    column = table.rows[name]
    if names.is_calendar(name):
        return True
    if _is_labels(column) and {label[:3].lower() for label in column.cat.categories} == _WEEKDAYS:
        return True
    if table.on or table.kind != "dated" or column.isna().any() or names.suggests(name, names.NOT_SALES):
        return False
    ordered = column.iloc[np.argsort(table.rows[table.date].to_numpy(), kind="stable")]
    if _is_labels(column):
        ordered = pd.to_numeric(ordered.astype(str).str.extract(r"(\d+)$")[0])
    steps = np.diff(ordered.to_numpy(float))
    steps = steps[steps != 0]
    return bool(len(steps) > 2 and (steps == 1).mean() > 0.7)


def _spacing(table: DatedRows) -> Literal["dense", "coarse", "irregular"]:
    """Whether the table has a row for most periods, for each week or month, or only now and then."""
    rows = table.rows
    days = np.unique(rows[table.date].to_numpy(np.int64))
    if table.kind != "dated" or not len(days):
        return "dense"
    gaps, period = np.diff(days), Frequency.of(table.frequency).days
    if len(gaps) > 2 and gaps.max() < 1.3 * gaps.min() and gaps.min() > 1.5 * period:
        return "coarse"
    groups = rows.groupby(table.on or np.zeros(len(rows)), observed=True)[table.date]
    spans = (groups.max() - groups.min()) / period + 1
    return "irregular" if len(rows) < 0.5 * spans.sum() or groups.size().max() == 1 else "dense"


def _describe(table: DatedRows, name: str, spacing: str) -> CovariateGuess:
    column, labels = table.rows[name], _is_labels(table.rows[name])
    flag = not labels and set(column.dropna().unique()) <= {0, 1}
    offer = not labels and names.suggests(name, names.OFFER)
    price = not labels and names.suggests(name, names.PRICE) and not (flag and offer)
    if table.kind == "effective":
        return CovariateGuess(FOREVER, is_flag=flag, is_number=not labels)
    fill: str | int | None = None
    if price:
        # Outside a promotion there is no promotional price.
        fill = (
            None
            if offer or (table.kind == "range" and names.suggests(table.stem, names.OFFER))
            else "forward"
        )
    elif spacing == "coarse" and not labels:
        fill = "forward"
    elif flag or offer or (not labels and table.kind == "range"):
        fill = 0
    elif labels and (spacing == "irregular" or table.kind == "range" or _is_occasional(column, name)):
        fill = "none"
    if table.kind == "range":
        return CovariateGuess(FOREVER, fill, is_flag=flag, is_number=not labels)
    if spacing == "irregular" and fill is not None and _lists_changes(table, name, fill):
        return CovariateGuess(FOREVER, fill, sparse=True, is_flag=flag, is_number=not labels)
    blanks_count = labels or (fill == 0 and table.kind != "sales" and not flag)
    covered = table.rows[table.date] if blanks_count else table.rows.loc[column.notna(), table.date]
    return CovariateGuess(
        periods(covered.max() - table.last_sale, table.frequency), fill, False, flag, not labels
    )


def _is_occasional(column: pd.Series, name: str) -> bool:
    """Whether an empty cell means that nothing happened."""
    blanks = column.isna().mean()
    return bool(blanks > 0.5 or (blanks and names.suggests(name, f"{names.EVENT}|{names.OFFER}")))


def _lists_changes(table: DatedRows, name: str, fill: str | int) -> bool:
    """False for a table that repeats prices or lists zeros: nothing is known beyond its last row."""
    rows = table.rows.sort_values(table.date)
    if fill == "forward":
        before = rows.groupby(table.on or np.zeros(len(rows)), observed=True)[name].shift()
        return bool((rows[name] == before).mean() < 0.3)
    return fill == "none" or not table.on or bool((rows[name] == 0).mean() < 0.3)
