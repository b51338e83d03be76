"""Reading the first and last day of rows that hold for a range of dates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import compact
from rayforecast.data.ingest.findings import as_date, counted
from rayforecast.data.readers.date_columns import DateClues, date_clues, decide_order, to_dates
from rayforecast.data.readers.parts import CellColumn
from rayforecast.data.readers.source import Request, Rows
from rayforecast.errors import DataError

ALWAYS, FOREVER = -100_000, 2_000_000
"""The days that stand for an empty start and an empty end. They lie outside every timeline."""
NO_DATE = "\0date"
"""Given to the reader as the date column of a table whose dates are read here."""

_DISTANT = r"(2[2-9]\d\d|[3-9]\d\d\d|10000)"
"""The last second of 9999 in New York is in the year 10000 in UTC."""
_ANCIENT = r"(000[01]|1753|1899)"


def read_spans(
    rows: Rows, start: str | None, end: str | None, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first and last day, from columns that were read as text. Raises `DataError`."""
    columns = {
        name: CellColumn(name, _without_placeholders(rows.table[name], years), rows.piece, rows.numbers)
        for name, years in ((start, _ANCIENT), (end, f"({_DISTANT}|0000)"))
        if name
    }
    clues = DateClues()
    for column in columns.values():
        clues.add(date_clues(column, request))
    order = decide_order(clues, replace(request, date=start or end or ""))

    def days(name: str | None, empty: int) -> np.ndarray:
        if name is None or columns[name].values.null_count == len(rows.table):
            return np.full(len(rows.table), empty, np.int32)
        return to_dates(columns[name], request, order).cast(pa.int32()).fill_null(empty).to_numpy()

    first, last = days(start, ALWAYS), days(end, FOREVER)
    if len(bad := np.flatnonzero(last < first)):
        others = f" (and {counted(len(bad) - 1, 'more row')})" if len(bad) > 1 else ""
        raise DataError(
            f"{rows.where(int(bad[0]))}: {end!r} is {as_date(last[bad[0]])}, before {start!r}, "
            f"{as_date(first[bad[0]])}{others}. Correct one of them."
        )
    return first, last


def _without_placeholders(column: pa.ChunkedArray, years: str) -> pa.Array:
    """Databases write 9999-12-31 for no end, and 0001-01-01 for no start."""
    array = compact(column)
    pattern = rf"^\s*{years}([-/.]\d\d?[-/.]\d|\d{{4}}\s*$)|^\s*\d\d?[-/. ]\w+[-/. ]{years}\b"
    placeholder = pc.match_substring_regex(array.dictionary, pattern)
    if not pc.any(placeholder).as_py():
        return array
    indices = pc.if_else(placeholder.take(array.indices), None, array.indices)
    return compact(pa.DictionaryArray.from_arrays(indices, array.dictionary))


def span_text(first: int, last: int) -> str:
    parts = [f"from {as_date(first)}"] * bool(first > ALWAYS) + [f"to {as_date(last)}"] * bool(last < FOREVER)
    return " ".join(parts) or "at all times"
