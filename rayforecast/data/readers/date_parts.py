"""Dates that no one cell holds: those spread over several columns, and codes that a calendar dates.

Each becomes a column of text in an ordinary form, which is then read like any other column of dates.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from rayforecast.data.readers.dates import month_number
from rayforecast.data.readers.numbers import read_number
from rayforecast.data.readers.parts import CellColumn, Request
from rayforecast.data.readers.weeks import is_week_name
from rayforecast.errors import DataError

_LONGEST_PERIOD = 98
"""The days in a quarter of 14 weeks."""


def code_key(text: str) -> str:
    """What `d_1`, `D1` and `d 001` have in common."""
    return re.sub(r"^([^\W\d_]+)[\s_-]*0*(?=\d+$)", r"\1", text.strip().casefold())


def coded_date(text: str, codes: dict[str, str]) -> str | None:
    """A calendar may number its days 1, 2, 3 where the headings are `d_1`, `d_2`, `d_3`."""
    key = code_key(text)
    return codes.get(key) or codes.get(re.sub(r"^(d|day|w|wk|week|t|p)(?=\d+$)", "", key))


def dates_by_code(calendar: pa.Table, date: str, code: str, location: str) -> dict[str, str]:
    """The first date of each code. A code may have several, as a week's has in a calendar of days."""
    rows = pa.table({"code": calendar[code].cast(pa.string()), "date": calendar[date]}).drop_null()
    spans = rows.group_by("code").aggregate([("date", "min"), ("date", "max")]).sort_by("code").to_pylist()
    if repeated := [span for span in spans if (span["date_max"] - span["date_min"]).days > _LONGEST_PERIOD]:
        first, last = repeated[0]["date_min"], repeated[0]["date_max"]
        raise DataError(
            f"{location}: {code!r} is {repeated[0]['code']!r} on both {first} and {last}, so it does not "
            "name one period. Choose another column for data.format.date_code."
        )
    return {code_key(span["code"]): span["date_min"].isoformat() for span in spans}


def decoded(column: CellColumn, request: Request) -> CellColumn:
    """`column` holds the codes as labels."""
    dates = [coded_date(text, request.codes) for text in column.values.dictionary.to_pylist()]
    if None in dates:
        complaint = "which the calendar does not date. Add it there, or remove the row."
        raise column.refusal(dates.index(None), complaint)
    values = pa.DictionaryArray.from_arrays(column.values.indices, pa.array(dates, pa.string()))
    return replace(column, name=request.date, values=values)


def joined(fields: dict[str, pa.Array]) -> pa.Array:
    """`fields` has each part of the date as labels, by its unit. A `heading` names a month or a week."""
    combined = np.zeros(len(fields["year"]), np.int64)
    for labels in fields.values():
        combined = combined * (len(labels.dictionary) + 1) + labels.indices.fill_null(-1).to_numpy() + 1
    _, firsts, indices = np.unique(combined, return_index=True, return_inverse=True)
    rows = pa.table({unit: labels.take(firsts) for unit, labels in fields.items()}).to_pylist()
    texts = [_date_text({unit: (cell or "").strip() for unit, cell in row.items()}) for row in rows]
    return pa.DictionaryArray.from_arrays(indices.astype(np.int32), pa.array(texts, pa.string()))


def _date_text(cells: dict[str, str]) -> str:
    """Cells that make no date are listed as they are, for the message."""
    if "heading" in cells:
        heading = cells.pop("heading")
        unit = "week" if is_week_name(heading) else "month" if month_number(heading) else "quarter"
        cells[unit] = heading
    numbers = {unit: _number(unit, cell) for unit, cell in cells.items()}
    year = numbers.pop("year")
    if len(numbers) == 1 and None in numbers.values() and re.search(r"\d", own := cells[min(numbers)]):
        # A column named `week` that holds whole dates needs no year.
        return own
    if year is None or None in numbers.values():
        return ", ".join(f"{unit} {cell or 'empty'}" for unit, cell in cells.items()) * any(cells.values())
    year += 2000 * (year < 69) + 1900 * (69 <= year < 100)
    fiscal = "FY" * cells["year"].lower().startswith("fy")
    if "week" in numbers:
        return f"{fiscal}{year}-W{numbers['week']:02}"
    if "quarter" in numbers:
        return f"{fiscal}{year}-Q{numbers['quarter']}"
    return f"{fiscal}{year}-{numbers['month']:02}-{numbers.get('day', 1):02}"


def _number(unit: str, cell: str) -> int | None:
    if re.fullmatch(r"[\d.]+[eE][-+]?\d\d?", cell) and (value := read_number(cell)[0]):
        cell = f"{value:g}"
    digits = r"\d\d|\d{4}" if unit == "year" else r"\d\d?"
    found = re.fullmatch(rf"([^\W\d_]*)[ ._-]*({digits})(?:\.0*)?[年月日]?", cell)
    if found and not month_number(found[1]):
        return int(found[2])
    return month_number(cell) if unit == "month" else None
