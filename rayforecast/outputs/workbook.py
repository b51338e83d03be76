"""Tables as an Excel workbook, in which text stays text: `007` keeps its zeros, and `=A1` is no formula."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Collection, Iterable
from typing import Any

import pyarrow as pa
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.utils import get_column_letter

from rayforecast.outputs.delimited import with_text

SHEET_ROWS = 1_048_576
"""Excel's limit, the header included. Further rows go on further sheets."""
_EXACT = 10**15
"""Excel keeps 15 digits, so a longer whole number, such as a barcode, is written as text."""
_WIDTHS = 12, 50
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
"""What XML cannot hold is written as `_x001B_`, so text of that form has its own `_` written likewise."""


def as_xlsx(tables: Iterable[pa.Table], title: str, keys: Collection[str] = ()) -> bytes:
    """The rows of one or more tables that have the same columns, under one header, on the sheet `title`.

    The columns `keys` are text even if they were read as numbers.
    """
    book = Workbook(write_only=True)
    sheet, room = None, 0
    for table in (with_text(each, keys) for each in tables):
        if sheet is None:
            sheet, room = _sheet(book, title, table), SHEET_ROWS - 1
        for batch in table.to_batches(max_chunksize=10_000):
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                if not room:
                    sheet, room = _sheet(book, f"{title} {len(book.worksheets) + 1}", table), SHEET_ROWS - 1
                sheet.append([_cell(sheet, value) for value in row])
                room -= 1
    book.save(sink := io.BytesIO())
    return sink.getvalue()


def _sheet(book: Workbook, title: str, table: pa.Table) -> Any:
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for place, name in enumerate(table.column_names):
        texts = [name, *(value for value in table.column(place)[:100].to_pylist() if isinstance(value, str))]
        width = min(max(_WIDTHS[0], *(len(text) + 2 for text in texts)), _WIDTHS[1])
        sheet.column_dimensions[get_column_letter(place + 1)].width = width
    sheet.append([_cell(sheet, name) for name in table.column_names])
    return sheet


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if not isinstance(value, str) and not (isinstance(value, int) and abs(value) >= _EXACT):
        return value
    cell = WriteOnlyCell(sheet, _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value)))
    # The format keeps it text even after someone edits the cell.
    cell.data_type, cell.number_format = "s", "@"
    return cell
