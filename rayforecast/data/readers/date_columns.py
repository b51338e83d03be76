"""A column of dates: the order of day and month that all its values agree on, and their days."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.readers.dates import EPOCH, ORDERS, TIME, YEARS, DateReading, read_date, week_reading
from rayforecast.data.readers.parts import CellColumn, CellExample, Request
from rayforecast.data.readers.weeks import read_week
from rayforecast.errors import DataError
from rayforecast.job.formats import DateOrder

_FIRST, _LAST = (date(year, 1, 1).toordinal() - EPOCH for year in (YEARS.start, YEARS.stop))
_RANGE = f"the years {YEARS[0]} to {YEARS[-1]}"
_ISO_WEEK = re.compile(r"\s*\d{4}-?[Ww]\d\d(-?[1-7])?\s*")
_INSTANT = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$"


@dataclass
class DateClues:
    """What a column shows of how to read dates such as 03/04/2024 and 2024-05."""

    against: dict[DateOrder, CellExample] = field(default_factory=dict)
    spans: dict[DateOrder, tuple[int, int]] = field(default_factory=dict)
    doubt: CellExample | None = None
    numbered: set[tuple[int, int]] = field(default_factory=set)
    """In a weekly job, the year and the number of each date such as `2024-05`: a month, or a week."""
    month_like: CellExample | None = None
    """One of those that is a date if it is read as a month."""

    def add(self, other: DateClues) -> None:
        self.numbered |= other.numbered
        self.month_like = self.month_like or other.month_like
        self.against = other.against | self.against
        self.doubt = self.doubt or other.doubt
        for order, days in other.spans.items():
            self.cover(order, *days)

    def cover(self, order: DateOrder, *days: int) -> None:
        both = (*self.spans.get(order, ()), *days)
        self.spans[order] = (min(both), max(both))

    @property
    def orders(self) -> list[DateOrder]:
        """The orders that every date allows."""
        lengths = {o: last - first for o, (first, last) in self.spans.items() if o not in self.against}
        # Nearly any 13/04/24 could be in 2013. That is a rival only if it brings the dates closer together.
        rivals = [length for order, length in lengths.items() if order != "year_first"]
        if rivals and lengths.get("year_first", -1) >= min(rivals):
            del lengths["year_first"]
        return [order for order in ORDERS if order in lengths]

    @property
    def beyond_twelve(self) -> bool:
        return any(number > 12 for _, number in self.numbered)

    @property
    def undecided(self) -> bool:
        return len(self.orders) > 1


def date_clues(column: CellColumn, request: Request) -> DateClues:
    clues = DateClues()
    if pa.types.is_temporal(column.values.type):
        return clues
    column = _as_text(column)
    for entry, reading in _readings(column, request)[0]:
        week = read_week(column.values.dictionary[entry].as_py()) if request.weekly else None
        if week and not week.labelled and not (reading and reading.form == "serial"):
            clues.numbered.add((week.year, week.number))
            clues.month_like = clues.month_like or (column.example(entry) if reading else None)
        if reading is None or reading.form != "ordered" or set(reading.days) == {None}:
            continue
        for order, day in zip(ORDERS, reading.days, strict=True):
            if day is not None:
                clues.cover(order, day)
            elif order not in clues.against:
                clues.against[order] = column.example(entry)
        if clues.doubt is None and len(set(reading.days) - {None}) > 1:
            clues.doubt = column.example(entry)
    return clues


def decide_order(clues: DateClues, request: Request) -> DateOrder | None:
    """The job's word binds the sales. A side table may come from elsewhere, so its own proof goes first."""
    stated, orders = request.format.date_order, clues.orders
    if stated and (request.target or len(orders) != 1):
        return stated
    if request.lenient and len(orders) != 1:
        return None
    if clues.spans and not orders:
        day_first, month_first = clues.against["month_first"], clues.against["day_first"]
        raise DataError(
            f"{request.date!r} mixes two orders: {day_first} cannot have the month first, and {month_first} "
            "cannot have the day first. Write all dates one way; data.format.date_order says which."
        )
    if len(orders) > 1 and clues.doubt:
        raise DataError(
            f"{clues.doubt.place}: {request.date!r} is {clues.doubt.value!r}, {_ambiguous(orders)}"
        )
    return orders[0] if len(orders) == 1 else None


def decide_weeks(clues: DateClues, request: Request, warnings: list[str]) -> bool:
    """Whether dates such as `2024-05` are weeks. Numbers that stop at 12 and start again are months."""
    if clues.beyond_twelve or len({year for year, _ in clues.numbered}) != 1:
        return clues.beyond_twelve
    if request.is_sales or not clues.month_like:
        return True
    warnings.append(f"{request.date!r} is read as months: {clues.month_like}. Write weeks as 2024-W05.")
    return False


def _as_text(column: CellColumn) -> CellColumn:
    if column.is_text:
        return column
    numbers = column.values.dictionary_encode()
    texts = pa.array([str(value) for value in numbers.dictionary.to_pylist()], pa.string())
    return replace(column, values=pa.DictionaryArray.from_arrays(numbers.indices, texts))


def _reading(text: str, request: Request) -> DateReading | None:
    week = read_week(text)
    if week and (week.labelled or request.week_numbers):
        return week_reading(week, request.format.weeks or "iso")
    return read_date(text, request.monthly)


def _ambiguous(orders: Sequence[DateOrder]) -> str:
    return (
        "and no date in the column shows which part is the day. "
        f"Set data.format.date_order to {' or '.join(orders)}."
    )


def _readings(
    column: CellColumn, request: Request
) -> tuple[list[tuple[int, DateReading | None]], np.ndarray]:
    """Each distinct date, with an entry of the dictionary that has it; and each entry's place among those."""
    dates = pc.replace_substring_regex(column.values.dictionary, TIME, "").dictionary_encode()
    places = dates.indices.to_numpy()
    entries = np.unique(places, return_index=True)[1].tolist()
    blank = DateReading("plain", ())
    texts = dates.dictionary.to_pylist()
    readings = [_reading(text, request) if text.strip() else blank for text in texts]
    return list(zip(entries, readings, strict=True)), places


def to_dates(column: CellColumn, request: Request, order: DateOrder | None) -> pa.Array:
    kind = column.values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _stored_dates(column, request.format.timezone)
    column = _as_text(column)
    if request.format.timezone:
        column = _in_zone(column, request.format.timezone)
    readings, places = _readings(column, request)
    _check_weeks(column, readings, request)
    _check_one_period(column, readings)
    if not request.format.date_order:
        _check_one_form(column, readings)
    days = [_day(column, entry, reading, order) for entry, reading in readings]
    return pa.array(days, pa.int32()).cast(pa.date32()).take(places).take(column.values.indices)


def _day(column: CellColumn, entry: int, reading: DateReading | None, order: DateOrder | None) -> int | None:
    if reading is None:
        remedy = "Write it as 2024-01-31, or remove the row; data.date names the column."
        raise column.refusal(entry, f"which is not a date. {remedy}")
    if not reading.days:
        return None
    if set(reading.days) == {None}:
        raise column.refusal(entry, f"which is no date in {_RANGE}. Correct it in the file.")
    if order is None and reading.days[0] != reading.days[1]:
        raise column.refusal(entry, _ambiguous(ORDERS[:2]))
    day = reading.days[ORDERS.index(order or "day_first")]
    if day is None:
        remedy = "Correct it, or set data.format.date_order."
        raise column.refusal(entry, f"but the column is read as {order or 'day_first'}. {remedy}")
    return day


def _check_weeks(
    column: CellColumn, readings: list[tuple[int, DateReading | None]], request: Request
) -> None:
    numbering = request.format.weeks
    for entry, reading in readings:
        is_date = reading is not None and set(reading.days) != {None}
        if is_date and reading and reading.form != "week":
            continue
        week = read_week(column.values.dictionary[entry].as_py())
        if week is None or (is_date and (numbering or not week.fiscal)):
            continue
        choices = (
            "Set data.format.weeks to iso, retail or us; for another calendar, see data.format.date_code."
        )
        if is_date:
            complaint = f"a week of a fiscal year, and nothing shows when that year starts. {choices}"
        elif reading and reading.form == "week":
            complaint = f"but {week.year} has no week {week.number} in {numbering or 'ISO'} weeks. "
            complaint += choices if week.number == 53 else "Correct it in the file."
        elif not request.weekly and 0 < week.number < 54:
            complaint = "which is not a date. If the column holds week numbers, set data.frequency: week."
        else:
            continue
        raise column.refusal(entry, complaint)


def _check_one_period(column: CellColumn, readings: list[tuple[int, DateReading | None]]) -> None:
    """A row for `Q1 2024` among rows for months is most likely their sum."""
    entries: dict[str, int] = {}
    for entry, reading in readings:
        # 2024-W05 is a standard way to write a Monday, so it may stand among dates.
        if reading and reading.days:
            standard = reading.form == "week" and _ISO_WEEK.fullmatch(column.values.dictionary[entry].as_py())
            if not standard:
                entries.setdefault(reading.form if reading.form in ("week", "quarter") else "date", entry)
    if len(entries) > 1:
        period = "quarter" if "quarter" in entries else "week"
        other = column.example(next(entry for form, entry in entries.items() if form != period))
        complaint = f"a whole {period}, among dates such as {other}. If the row is a subtotal, remove it."
        raise column.refusal(entries[period], complaint)


def _check_one_form(column: CellColumn, readings: list[tuple[int, DateReading | None]]) -> None:
    """A spreadsheet in the wrong locale converts only the dates that it can, with day and month exchanged."""
    dated = [(entry, r.form) for entry, r in reversed(readings) if r and set(r.days) - {None}]
    dated = [(entry, "plain" if form == "week" else form) for entry, form in dated]
    forms, counts = {form: entry for entry, form in dated}, Counter(form for _, form in dated)
    if len(forms) > 1:
        usual, odd = (
            forms[form] for form in sorted(forms, key=lambda form: (-counts[form], forms[form]))[:2]
        )
        remedy = "Write all dates one way, or set data.format.date_order if both forms are right."
        raise column.refusal(odd, f"in another form than {column.example(usual)}. {remedy}")


def _in_zone(column: CellColumn, zone: str) -> CellColumn:
    texts = column.values.dictionary
    instants = pc.match_substring_regex(texts, _INSTANT)
    tidy = pc.replace_substring_regex(texts.filter(instants), r"(\.\d+)? ?(Z|UTC|[+-][\d:]{2,5})$", r"\2")
    try:
        moments = pc.replace_substring(tidy, "UTC", "Z").cast(pa.timestamp("s", zone))
    except pa.ArrowInvalid as error:
        raise DataError(f"{column.piece.part.address}: {column.name!r}: {error}. Correct it.") from error
    local = pc.replace_with_mask(texts, instants, pc.local_timestamp(moments).cast(pa.string()))
    return replace(column, values=pa.DictionaryArray.from_arrays(column.values.indices, local))


def zone_warnings(column: CellColumn, request: Request) -> list[str]:
    """Spark stores a day as the instant of its local midnight. In Berlin, that is the day before in UTC."""
    kind = column.values.type
    if request.format.timezone or not pa.types.is_timestamp(kind) or kind.tz != "UTC":
        return []
    seconds = column.values.drop_null().cast(pa.timestamp("s", "UTC"), safe=False).cast(pa.int64()).to_numpy()
    times = np.unique(seconds % 86_400)
    # One time of day, or two for summer and winter, that is midnight in a zone up to UTC+13.
    fixed = len(times) == 1 or np.diff(times).tolist() == [3600]
    if not fixed or times[0] < 11 * 3600 or times[0] % 900:
        return []
    return [
        f"{column.name!r} is always at the same time of the day in UTC, and is read as that day. If that is "
        "midnight where the shops are, every date is a day early: set data.format.timezone."
    ]


def _stored_dates(column: CellColumn, zone: str | None) -> pa.Array:
    values = column.values
    if pa.types.is_timestamp(values.type) and values.type.tz:
        values = pc.local_timestamp(values.cast(pa.timestamp(values.type.unit, zone or values.type.tz)))
    dates = values.cast(pa.date32(), safe=False)
    days = dates.view(pa.int32())
    first, last = (bound.as_py() for bound in pc.min_max(days).values())
    if first is not None and (first < _FIRST or last >= _LAST):
        day = first if first < _FIRST else last
        place = column.place(pc.index(days, day).as_py())
        raise DataError(
            f"{place}: {column.name!r} is {np.datetime64(day, 'D')}, which is no date in {_RANGE}. "
            "Correct it in the file."
        )
    return dates
