"""The sheets of an .xlsx workbook, as rows of text."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from itertools import islice
from typing import Any, TypeVar

from rayforecast.data.readers.access import FileAddress, Stream, seekable
from rayforecast.data.readers.header import HEAD_ROWS, filled, find_header, stated_header, title_warnings
from rayforecast.data.readers.layouts import describe
from rayforecast.data.readers.parts import Piece, Request, StoredColumns
from rayforecast.data.readers.row_filter import Row, RowFilter, StoredNumber
from rayforecast.data.readers.stacked_header import stack_header
from rayforecast.errors import DataError

R = TypeVar("R")
_SAMPLE_ROWS = 5000


def _with_book(address: FileAddress, reader: Callable[[Any], R]) -> R:
    # Imported here because it is slow to load, and most jobs have no workbook.
    import openpyxl

    def read(stream: Stream) -> R:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, never values.
            try:
                return reader(openpyxl.load_workbook(seekable(stream), read_only=True, data_only=True))
            except (KeyError, SyntaxError, ValueError, TypeError) as error:
                raise address.damaged(error) from error

    return address.read(read)


def _rows(sheet: Any, percentages: bool = False) -> Iterator[Row]:
    # Some programs record a smaller size than the sheet has, which would cut rows off.
    sheet.reset_dimensions()
    return enumerate(([_text(cell, percentages) for cell in row] for row in sheet.iter_rows()), 1)


def _text(cell: Any, percentages: bool) -> str:
    value = cell.value
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if percentages and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{100 * value:{'+' * ('+' in cell.number_format.split(';')[0])}g}%"
    if value != int(value):
        return repr(value) if "e" in repr(value) else StoredNumber(value)
    # A code such as 007 is often the number 7 with the format 000.
    padded = re.fullmatch(r"0+", cell.number_format or "")
    return str(int(value)).zfill(len(padded[0]) if padded else 0)


def sheet_pieces(address: FileAddress, request: Request) -> list[Piece]:
    heads = _with_book(
        address,
        lambda book: {s.title: [row for _, row in islice(_rows(s), HEAD_ROWS)] for s in book.worksheets},
    )
    heads = {name: rows for name, rows in heads.items() if any(map(filled, rows))}
    headers = {name: find_header(rows, request) for name, rows in heads.items()}
    chosen = _choose(address, {name: named for name, (_, named) in headers.items()}, request)
    others = ", ".join(repr(name) for name in heads if name not in [*chosen, *request.format.sheets])
    unread = [f"{address}: these sheets are not read: {others}. See data.format.sheets."] if others else []
    pieces = []
    for name in chosen:
        sheet, rows = replace(address, sheet=name), heads[name]
        header = stack_header(sheet, rows, headers[name][0], request)
        stated = stated_header(sheet, [header.names, *rows[header.last + 1 :]], request)
        part = describe(sheet, "xlsx", stated or header.names, request)
        part = replace(part, header_row=header.last + (not stated), measures=header.measures)
        pieces.append(Piece(part, warnings=unread + title_warnings(sheet, rows[: header.first])))
    return pieces


def _choose(address: FileAddress, named: dict[str, int], request: Request) -> list[str]:
    """`named` is how many wanted columns each sheet has."""
    listed = [name for name in named if name in request.format.sheets]
    fitting = [name for name in named if named[name] == max(named.values())]
    if not listed and len(fitting) > 1 and request.columns:
        raise DataError(
            f"{address} has several sheets that fit: {', '.join(map(repr, fitting))}. "
            "List those to read in data.format.sheets."
        )
    return listed or fitting


def read_sheet(piece: Piece, request: Request, sample: bool) -> StoredColumns:
    part = piece.part
    stop = part.header_row + _SAMPLE_ROWS if sample else None
    rows = _with_book(
        part.address,
        lambda book: list(
            islice(_rows(book[part.address.sheet], request.percentages), part.header_row, stop)
        ),
    )
    return replace(RowFilter(piece, request).apply(rows), complete=not sample or len(rows) < _SAMPLE_ROWS)
