"""A piece of any form as named columns, one row for each value of a wide table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.readers.date_parts import decoded, joined
from rayforecast.data.readers.delimited import read_text
from rayforecast.data.readers.header import tidy
from rayforecast.data.readers.parquet import read_parquet
from rayforecast.data.readers.parts import CellColumn, Piece, Request, StoredColumns, trimmed
from rayforecast.data.readers.workbook import read_sheet
from rayforecast.errors import DataError

_READERS = {"text": read_text, "parquet": read_parquet, "xlsx": read_sheet}


@dataclass(frozen=True)
class PieceCells:
    columns: dict[str, CellColumn]
    rows: np.ndarray | range
    warnings: list[str]
    complete: bool
    periods: np.ndarray | None = None
    """Where a table has a column for each date, the number of the one that each cell is in."""


def read_cells(piece: Piece, request: Request, sample: bool = False) -> PieceCells:
    part = piece.part
    grid = _READERS[part.form](piece, request, sample)
    arrays = {name: grid.columns[position] for name, position in part.positions.items()}
    fields = {unit: _field(field, grid) for unit, field in part.date_fields.items()}
    rows, periods = grid.rows, None
    if part.spread and part.across:
        sources, headings, values = _unpivot(grid, piece, keep_plans=part.across != request.date)
        arrays = {name: trimmed(array.take(sources)) for name, array in arrays.items()}
        fields = {unit: trimmed(array.take(sources)) for unit, array in fields.items()}
        arrays |= {part.across: headings, part.spread: values}
        rows = np.asarray(rows)[sources]
        periods = headings.indices.to_numpy() if part.across == request.date else None
        if part.across == request.date and (fields or request.codes):
            fields["heading" if fields else "code"] = headings
    for name in part.constants.keys() & set(request.columns):
        arrays[name] = _constant(part.constants[name], len(rows))
    columns = {name: CellColumn(name, array, piece, rows) for name, array in arrays.items()}
    if part.spread:
        columns[part.spread] = replace(columns[part.spread], headings=arrays[str(part.across)])
    if "code" in fields:
        codes = CellColumn(str(request.format.date_code), to_labels(fields["code"], []), piece, rows)
        columns[request.date] = decoded(codes, request)
    elif fields and not any(pa.types.is_temporal(array.type) for array in fields.values()):
        dates = joined({unit: to_labels(array, []) for unit, array in fields.items()})
        columns[request.date] = CellColumn(request.date, dates, piece, rows)
    elif fields and request.date not in columns:
        raise DataError(
            f"{part.address}: data.format.date_parts names a column of whole dates. Use data.date."
        )
    return PieceCells(columns, rows, grid.warnings, grid.complete, periods)


def _field(field: int | str, grid: StoredColumns) -> pa.Array:
    return grid.columns[field] if isinstance(field, int) else _constant(field, len(grid.rows))


def _constant(text: str, count: int) -> pa.Array:
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), pa.array([text][:count], pa.string()))


def _unpivot(grid: StoredColumns, piece: Piece, keep_plans: bool) -> tuple[np.ndarray, pa.Array, pa.Array]:
    """The row, heading and value of each cell that is not empty. An empty one is a period with no row.

    With `keep_plans`, the empty rows at the end are kept, since they hold the covariates of the horizon.
    """
    part, height = piece.part, max(len(grid.rows), 1)
    arrays = [grid.columns[position] for position in part.spread_positions]
    if any(pa.types.is_dictionary(array.type) or pa.types.is_temporal(array.type) for array in arrays):
        values = pa.concat_arrays([to_labels(array, []) for array in arrays])
    else:
        values = pa.concat_arrays([array.cast(pa.float64(), safe=False) for array in arrays])
    held = ~values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if keep_plans and len(held):
        held = held.reshape(-1, height)
        held[:, np.flatnonzero(held.any(axis=0)).max(initial=-1) + 1 :] = held.any(axis=1, keepdims=True)
    kept = np.flatnonzero(held)
    columns, rows = np.divmod(kept, height)
    names = pa.array([tidy(part.header[position]) for position in part.spread_positions], pa.string())
    headings = pa.DictionaryArray.from_arrays(columns.astype(np.int32), names)
    return rows, trimmed(headings), trimmed(values.take(kept))


def to_labels(array: pa.Array, empty: list[str]) -> pa.Array:
    """Text exactly as written, and null where it is blank. The numbers 7 and 7.0 both become '7'."""
    if pa.types.is_dictionary(array.type):
        # A spreadsheet's way to keep the zeros of 007.
        texts = pc.replace_substring_regex(array.dictionary, r'^="(.*)"$', r"\1")
    else:
        array = array.dictionary_encode()
        if pa.types.is_floating(array.dictionary.type):
            texts = pa.array([_float_label(value) for value in array.dictionary.to_pylist()], pa.string())
        else:
            texts = array.dictionary.cast(pa.string())
    blank = pc.is_in(pc.utf8_trim_whitespace(texts), pa.array(["", *empty], pa.string()))
    entries = pc.if_else(blank, None, texts).dictionary_encode()
    unchanged = len(entries.dictionary) == len(texts)
    indices = array.indices if unchanged else entries.indices.take(array.indices)
    return pa.DictionaryArray.from_arrays(indices, entries.dictionary, safe=False)


def _float_label(value: float) -> str:
    return "" if np.isnan(value) else str(int(value)) if value.is_integer() else repr(value)
