"""How the sales are dated: by a column, by several, by their headings, or by the codes of a calendar."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from rayforecast.data.ingest.findings import quoted
from rayforecast.data.readers.date_parts import code_key, coded_date
from rayforecast.data.readers.dates import month_number, read_date
from rayforecast.data.readers.layouts import UNIT_NAMES, period_headings
from rayforecast.data.readers.numbers import read_number
from rayforecast.data.readers.weeks import is_week_name, read_week
from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.draft_job import JobDraft
from rayforecast.data.scaffold.preview import TablePreview, is_date, is_time
from rayforecast.data.scaffold.sample import read_sample
from rayforecast.errors import DataError

_RANGES = {"year": (1900, 2199), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31)}


def date_columns(preview: TablePreview) -> list[str]:
    """The likeliest first. Numbers such as 45322 or 202401 are dates only under a name that says so."""
    named = f"{names.DATE}|{names.START}|{names.END}|{names.LISTED}|{names.DELISTED}"
    dates = [name for name in preview.values if preview.dates(name) >= 0.6]
    dates = [
        name
        for name in dates
        if names.suggests(name, named)
        or preview.numbers(name) < 0.5
        or (
            preview.share(name, lambda text: len(text) >= 7 and is_date(text)) == 1
            and not preview.fractions(name)
        )
    ]

    def rank(name: str) -> tuple[bool, ...]:
        daily = preview.share(name, lambda text: not read_week(text) and read_date(text)) > 0.5
        other = names.suggests(name, names.OTHER_DATE)
        return other, not daily, not names.suggests(name, "date"), not names.suggests(name, names.DATE)

    return sorted(dates, key=rank)


def invented_header(rows: list[list[str]]) -> list[str]:
    """Names for the columns of a file that has none."""
    header: list[str] = []
    for number, cell in enumerate(rows[0], 1):
        is_day = read_date(cell) is not None and (len(cell) > 7 or not cell.isdigit())
        name = "date" if is_day else "time" if is_time(cell) else ""
        header.append(name if name and name not in header else f"column_{number}")
    return header


def guess_dating(draft: JobDraft, sales: TablePreview, sides: list[TablePreview]) -> list[str]:
    """Sets the date, and a frequency at which it can be read. Returns the columns that are used up in it."""
    columns = date_columns(sales)
    if given := sales.find(draft.data.get("date", "\0")):
        columns = [given]
    # Where each product has a column, its number may look like a date.
    wide = sales.headings and not (columns and all(heading.isdigit() for heading in sales.headings))
    stated = draft.format.keys() & {"date_parts", "date_code"}
    if columns and not wide and not stated:
        name = columns[0]
        draft.guess(date=name)
        _guess_period(draft, sales.values[name], name)
        return [name]
    name = next((found[0] for side in sides if (found := date_columns(side))), "date")
    draft.guess(date=f"{name}_value" if sales.find(name) else name)
    if wide:
        _guess_period(draft, sales.headings, "")
        return []
    if "date_code" not in stated and (parts := draft.format.get("date_parts") or _date_parts(sales)):
        return _by_parts(draft, sales, parts)
    if coded := _by_calendar(draft, sales, sides):
        return coded
    numbers = (name for name in sales.values if sales.share(name, lambda t: len(t) > 5 and is_date(t)) == 1)
    if name := next(numbers, ""):
        draft.guess(date=name)
        _guess_period(draft, sales.values[name], name)
        return [name]
    raise _undated(sales)


def _guess_period(draft: JobDraft, texts: list[str], name: str) -> None:
    """Some dates can be read only as weeks, and some only as months."""
    weeks = [week for text in texts if (week := read_week(text))]
    if len(weeks) < 0.6 * len(texts):
        draft.guess(frequency="day" if any(map(read_date, texts)) or not texts else "month")
        return
    draft.guess(frequency="week")
    sure = names.suggests(name, names.WEEK) or any(week.labelled or week.number > 12 for week in weeks)
    if not sure and "frequency" not in draft.given and not _passes_twelve(draft):
        draft.guess(frequency="month")
    elif draft.data["frequency"] == "week":
        _guess_numbering(draft, names.suggests(name, names.FISCAL) or any(week.fiscal for week in weeks))


def _passes_twelve(draft: JobDraft) -> bool:
    """Whether a later row has a number that no month has."""
    spec = draft.spec
    try:
        days = read_sample(spec.sales, spec, []).rows[spec.date].dropna()
    except DataError as error:
        return "has no week" in str(error)
    # Months are 28 days apart or more. Twelve weeks are at most 77.
    return bool(days.max() - days.min() > 77 and np.diff(np.unique(days)).min() < 28)


def _guess_numbering(draft: JobDraft, fiscal: bool) -> None:
    if "weeks" in draft.format:
        return
    chosen = "retail" if fiscal else "iso"
    for numbering in dict.fromkeys([chosen, "retail", "us"]):
        spec = draft.spec
        settings = spec.format.model_copy(update={"weeks": numbering})
        try:
            read_sample(spec.sales, spec.model_copy(update={"format": settings}), [])
        except DataError as error:
            if "has no week 53" in str(error):
                continue
        chosen = numbering
        break
    draft.guess_format(weeks=chosen)
    meaning = {
        "iso": "ISO weeks, from Monday",
        "retail": "retail weeks, from the Sunday nearest to 1 February",
        "us": "US weeks, from the Sunday on or before 1 January",
    }
    draft.remarks.append(f"Week numbers are read as {meaning[chosen]}. If not, set data.format.weeks.")


def _date_parts(sales: TablePreview) -> dict[str, str]:
    found: dict[str, str] = {}
    for unit, (low, high) in _RANGES.items():
        extra = rf"iso|cal|calendar|no|nr|num|number|name|of|order|sales?|{names.FISCAL}"
        for name in (name for name in sales.values if name not in found.values()):
            first = next((word for word in names.words(name) if not re.fullmatch(extra, word)), "")
            named = re.fullmatch(UNIT_NAMES[unit], first) or name.lower() == f"f{unit[0]}"
            numbers = [_part_number(text, unit) for text in sales.values[name]]
            fitting = [number for number in numbers if low <= number <= high]
            if named and len(fitting) >= 0.6 * len(numbers) > 0:
                found.setdefault(unit, name)
    # A fiscal month is no calendar month, and only a calendar can date it.
    fiscal = any(names.suggests(name, names.FISCAL) for name in found.values())
    choices = (
        [["year", "week"]]
        if fiscal
        else [["year", "month", "day"], ["year", "week"], ["year", "month"], ["year", "quarter"]]
    )
    choices += [["year"]] * bool(period_headings(list(sales.values)))
    return next(({unit: found[unit] for unit in units} for units in choices if set(units) <= set(found)), {})


def _part_number(text: str, unit: str) -> float:
    number = read_number(re.sub(r"^[^\W\d_]*[ ._-]*", "", text.strip()))[0]
    if number is None:
        return (month_number(text) or 0) * (unit == "month")
    return number + 2000 if unit == "year" and number < 100 else number


def _by_parts(draft: JobDraft, sales: TablePreview, parts: dict[str, str]) -> list[str]:
    draft.guess_format(date_parts=parts)
    columns = list(sales.values)
    headings = [columns[i] for i in period_headings(columns)] if len(parts) == 1 else []
    weekly = "week" in parts or any(map(is_week_name, headings))
    draft.guess(frequency="week" if weekly else "day")
    if weekly:
        texts = [*parts.values(), *sales.values.get(parts["year"], [])[:1]]
        _guess_numbering(draft, any(names.suggests(text, names.FISCAL) for text in texts))
    subtotals = [name for name in columns if headings and re.fullmatch(r"(?i)[qh][1-4]", name)]
    return [*(sales.find(name) or name for name in parts.values()), *headings, *subtotals]


def _by_calendar(draft: JobDraft, sales: TablePreview, sides: list[TablePreview]) -> list[str]:
    """The calendar's column that dates most of the sales' headings, or else the values of one column."""
    numbered, best, used = _numbered_headings(sales), 0, []
    for side in sides:
        dates = date_columns(side)[:1]
        for name in side.values if dates else []:
            if name in dates or draft.format.get("date_code", name) != name:
                continue
            codes = {code_key(text): text for text in side.values[name]}
            own = sales.find(name)
            if numbered:
                found = sum(coded_date(heading, codes) is not None for heading in numbered)
                found *= found >= 0.5 * min(len(numbered), len(side.values[dates[0]]))
            else:
                # A week's code has at most 7 days, and a period's 35. A store's has them all.
                found = len(codes) * bool(
                    own and len(codes) * 40 > len(side.values[dates[0]]) and not names.is_likely_key(name)
                )
            if found > best:
                best, used, calendar = found, numbered or [str(own)], (side.location, dates[0], name)
    if best:
        draft.guess(date=calendar[1], frequency="day")
        draft.data["tables"] = [calendar[0]]
        draft.guess_format(date_code=calendar[2])
    return used


def _numbered_headings(sales: TablePreview) -> list[str]:
    """The most headings that differ only in a number, such as `d_1`, if they are many."""
    shapes = {name: re.sub(r"\d+", "0", name) for name in sales.values if re.search(r"\d$", name)}
    for shape, count in Counter(shapes.values()).most_common(1):
        if count >= 7 and count > len(sales.values) / 2:
            return [name for name in shapes if shapes[name] == shape]
    return []


def _undated(sales: TablePreview) -> DataError:
    if not any(sales.values.values()):
        return DataError(f"{sales.location} has a header and no rows. Check the export.")
    if numbered := _numbered_headings(sales):
        return DataError(
            f"{sales.location} has {len(numbered):,} numbered columns, {numbered[0]!r} to {numbered[-1]!r}, "
            "and no dates. Name after it a calendar table, with a column of these headings and one of dates."
        )
    return DataError(
        f"{sales.location} has no column of dates, and no dates in its header. It has "
        f"{quoted(sales.values)}. Add a column with dates such as 2024-01-31, or name a calendar table "
        "that dates its codes."
    )
