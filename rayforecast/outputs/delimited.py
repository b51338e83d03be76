"""Rows as CSV that a spreadsheet will show, and not run."""

from __future__ import annotations

from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

BYTE_ORDER_MARK = b"\xef\xbb\xbf"
"""Without it, Excel does not read UTF-8."""
_FORMULA = r"^(\s*[=+\-@]|[\t\r\n])"


def _inert(texts: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """An apostrophe goes before what a spreadsheet would take for a formula."""
    return pc.replace_substring_regex(texts, _FORMULA, r"'\1", max_replacements=1)


def with_text(table: pa.Table, names: Collection[str]) -> pa.Table:
    return table.cast(pa.schema([x.with_type(pa.string()) if x.name in names else x for x in table.schema]))


def as_csv(table: pa.Table, header: bool) -> bytes:
    """Text is always quoted, so that `007` is written as `"007"`."""
    columns = [
        _inert(column) if pa.types.is_string(column.type) or pa.types.is_large_string(column.type) else column
        for column in table.columns
    ]
    sink, names = pa.BufferOutputStream(), _inert(pa.array(table.column_names)).to_pylist()
    pacsv.write_csv(pa.table(columns, names=names), sink, pacsv.WriteOptions(include_header=header))
    return BYTE_ORDER_MARK * header + sink.getvalue().to_pybytes()
