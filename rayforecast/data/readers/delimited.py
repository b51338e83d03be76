"""Delimited text. Arrow parses each block that holds nothing but data, and Python's `csv` the others."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from rayforecast.data.readers.access import FileAddress, Stream, is_plain
from rayforecast.data.readers.encoding import to_utf8, wide_encoding
from rayforecast.data.readers.header import HEAD_ROWS, filled, find_header, stated_header, title_warnings
from rayforecast.data.readers.layouts import describe
from rayforecast.data.readers.parts import Dialect, Piece, Request, RowPlace, StoredColumns, place_in
from rayforecast.data.readers.row_filter import Row, RowFilter, anchors, odd_pattern
from rayforecast.data.readers.stacked_header import stack_header
from rayforecast.errors import DataError

PIECE_BYTES = 64 << 20
BLOCK_BYTES = 8 << 20
SAMPLE_BYTES = 256 << 10
_WINDOW = 64 << 10
_END = "\ue000"
"""Put after the last line: it is a row of its own unless a quote is still open."""
_TEXT = pa.dictionary(pa.int32(), pa.string())


def text_pieces(address: FileAddress, request: Request) -> list[Piece]:
    """A file without any text has no pieces."""
    head = address.read(lambda stream: stream.read(SAMPLE_BYTES))
    encoding = wide_encoding(head)
    if encoding:
        head = head.decode(encoding, errors="replace").encode()
    if head[:1000].count(0) > 3 or re.match(rb'\s*(<[?!a-zA-Z]|\[?\s*\{\s*")', head):
        raise DataError(
            f"{address} is not a table. Give CSV, Parquet or .xlsx, or move it out of the folder."
        )
    dialect = Dialect(encoding=encoding, bare_returns=head.count(b"\r") > 2 * head.count(b"\n") + 1)
    lines = head.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    head = b"".join(lines[: min(2 * HEAD_ROWS, len(lines) - (len(head) >= SAMPLE_BYTES and len(lines) > 1))])
    text = to_utf8(head, request.format.encoding, RowPlace(address, 1))[0].decode()
    if not text.strip():
        return []
    dialect, rows, index = _sniff(text, dialect, request)
    if not filled(rows[index][1]):
        return []
    grid = [cells for _, cells in rows]
    header = stack_header(address, grid, index, request)
    stated = stated_header(address, [header.names, *grid[header.last + 1 :]], request)
    part = describe(address, "text", stated or header.names, request)
    above = rows[index - 1][0] if index else 0
    header_row = above if stated else rows[header.last][0]
    part = replace(part, header_row=header_row, dialect=dialect, measures=header.measures)
    bounds = address.read(lambda stream: _bounds(stream, dialect, PIECE_BYTES // (8 if part.spread else 1)))
    pieces = [Piece(part, start, stop) for start, stop in pairwise(bounds)] or [Piece(part)]
    titles = title_warnings(address, grid[: header.first])
    return [replace(pieces[0], warnings=titles), *pieces[1:]]


def _reader(text: str, dialect: Dialect) -> Iterator[Row]:
    """Rows, each with the number of its last line."""
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=dialect.spaced)
    return ((reader.line_num, cells) for cells in reader)


def _head_rows(text: str, dialect: Dialect) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(islice(_reader(text, dialect), HEAD_ROWS))
    except csv.Error:
        return rows or [(1, [text[:100]])]
    return rows


def _sniff(text: str, dialect: Dialect, request: Request) -> tuple[Dialect, list[Row], int]:
    """The delimiter under which the header names most wanted columns, and then most rows match it."""
    best = []
    for delimiter in dict.fromkeys((request.format.delimiter or "") + "\t;,|"):
        rows = _head_rows(text, replace(dialect, delimiter=delimiter))
        index, named = find_header([cells for _, cells in rows], request)
        width = len(rows[index][1])
        matching = sum(len(cells) >= width for _, cells in rows[index:]) if width > 1 else 0
        best.append(((named, matching, width), delimiter, rows, index))
    _, delimiter, rows, index = max(best, key=lambda candidate: candidate[0])
    unquoted = re.sub(r'"[^"]*"', '"', "\n".join(text.splitlines()[rows[index][0] :]))
    followers = set(re.findall(rf"{re.escape(delimiter)}(?=(.))", unquoted)) - {delimiter, '"'}
    dialect = replace(dialect, delimiter=delimiter, spaced=followers == {" "})
    if dialect.spaced:
        rows = _head_rows(text, dialect)
        index = find_header([cells for _, cells in rows], request)[0]
    data = [cells for _, cells in rows[index + 1 :] if filled(cells) > 1]
    widths = {len(cells) for cells in data[:-1] or data}
    return replace(dialect, width=widths.pop() if len(widths) == 1 else len(rows[index][1])), rows, index


def _bounds(stream: Stream, dialect: Dialect, step: int) -> list[int]:
    if not is_plain(stream) or dialect.encoding or dialect.bare_returns:
        return []
    size, bounds = stream.size(), [0]
    for offset in range(step, size - step // 4, step):
        cut = _row_start(stream.read_at(_WINDOW, offset), dialect)
        if cut and bounds[-1] < offset + cut < size:
            bounds.append(offset + cut)
    return [*bounds, size]


def _row_start(window: bytes, dialect: Dialect) -> int | None:
    """An offset between two lines that are each a whole row, and so not within a quoted cell."""
    lines, delimiter = window.split(b"\n"), dialect.delimiter.encode()

    def whole(line: bytes) -> bool:
        return (
            not line.count(b'"') % 2 and b"".join(line.split(b'"')[::2]).count(delimiter) >= dialect.width - 1
        )

    offset = len(lines[0]) + 1
    for before, after in pairwise(lines[1:-1]):
        offset += len(before) + 1
        if whole(before) and whole(after):
            return offset
    return None


def _chunks(stream: Stream, piece: Piece, size: int) -> Iterator[bytes]:
    dialect, position = piece.part.dialect, piece.start
    decoder = codecs.getincrementaldecoder(dialect.encoding)() if dialect.encoding else None
    if position:
        stream.seek(position)
    try:
        while chunk := stream.read(size if piece.stop is None else min(size, piece.stop - position)):
            position += len(chunk)
            chunk = decoder.decode(chunk).encode() if decoder else chunk
            yield chunk.replace(b"\r", b"\n") if dialect.bare_returns else chunk
        if decoder:
            decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise piece.part.address.damaged(error) from error


def _blocks(stream: Stream, piece: Piece, size: int) -> Iterator[tuple[bytes, bool]]:
    """Runs of whole rows, each with whether it is the last."""
    held: list[bytes] = []
    dialect = piece.part.dialect
    for chunk in _chunks(stream, piece, size):
        if held and (cut := _row_start(chunk[:_WINDOW], dialect) or _row_start(chunk, dialect)):
            yield b"".join([*held, chunk[:cut]]), False
            held = [chunk[cut:]]
        else:
            held.append(chunk)
    yield b"".join(held).rstrip(b"\x1a"), True


def read_text(piece: Piece, request: Request, sample: bool) -> StoredColumns:
    return piece.part.address.read(lambda stream: _read(stream, piece, request, sample))


def _read(stream: Stream, piece: Piece, request: Request, sample: bool) -> StoredColumns:
    grids: list[StoredColumns] = []
    warnings: list[str] = []
    before = 0
    for block, last in _blocks(stream, piece, SAMPLE_BYTES if sample else BLOCK_BYTES):
        if not grids and not piece.start:
            before = piece.part.header_row
            block = block[_line_end(block, before) :].removeprefix(codecs.BOM_UTF8)
        block, guessed = to_utf8(block, request.format.encoding, place_in(piece, before + 1))
        warnings = warnings or guessed
        if (zero := block.find(0)) >= 0:
            place = place_in(piece, before + 1 + block.count(b"\n", 0, zero))
            raise DataError(f"{place} has a zero byte, so the file may be damaged. Export it again.")
        lines = block.count(b"\n") + (not block.endswith(b"\n"))
        grid = _parse_clean(block, lines, piece, request, before)
        grids.append(grid or RowFilter(piece, request).apply(_rows(block.decode(), piece, before)))
        before += lines
        if sample:
            return replace(grids[0], complete=last and piece.start == 0)
    columns = {i: pa.concat_arrays([grid.columns[i] for grid in grids]) for i in piece.part.needed}
    rows = np.concatenate([grid.rows for grid in grids])
    return StoredColumns(columns, rows, warnings + [text for grid in grids for text in grid.warnings])


def _line_end(block: bytes, lines: int) -> int:
    ends = list(islice(re.finditer(rb"\r\n|\r|\n", block), lines))
    return len(block) if len(ends) < lines else ends[-1].end() if ends else 0


def _parse_clean(
    block: bytes, lines: int, piece: Piece, request: Request, before: int
) -> StoredColumns | None:
    """None unless each line is one row of data."""
    part = piece.part
    if part.dialect.spaced or block[block.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2:
        return None
    names = [str(position) for position in range(len(part.header))]
    needed = [str(position) for position in part.needed]
    try:
        table = pacsv.read_csv(
            pa.BufferReader(block),
            pacsv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            pacsv.ParseOptions(
                delimiter=part.dialect.delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pacsv.ConvertOptions(column_types=dict.fromkeys(needed, _TEXT), include_columns=needed),
        )
    except pa.ArrowInvalid:
        return None
    columns = {int(name): table[name].combine_chunks() for name in needed}
    pattern = odd_pattern(part, request)
    odd = (pc.match_substring_regex(columns[i].dictionary, pattern) for i in anchors(part, request))
    if len(table) != lines or any(pc.any(found).as_py() for found in odd):
        return None
    return StoredColumns(columns, np.arange(before + 1, before + 1 + lines))


def _rows(text: str, piece: Piece, before: int) -> Iterator[Row]:
    dialect, previous = piece.part.dialect, 0
    ended = text if text.endswith("\n") else text + "\n"
    try:
        for line, cells in _reader(ended + _END, dialect):
            if cells == [_END]:
                return
            if line > previous + 1 and any(_swallows_rows(cell, dialect) for cell in cells):
                break
            yield before + previous + 1, cells
            previous = line
    except csv.Error:
        pass
    start = next(islice(io.StringIO(text, newline=""), previous, None), "").strip()
    raise DataError(
        f"{place_in(piece, before + previous + 1)} opens a quote that it does not close: {start[:120]!r}. "
        "Mend the row, or export the file again if it is truncated."
    )


def _swallows_rows(cell: str, dialect: Dialect) -> bool:
    """Whether a cell of several lines holds what looks like other rows."""
    later = cell.splitlines()[1:]
    cells = max(dialect.width, 2)
    if _END in cell or any(
        line.count(dialect.delimiter) >= cells - 1 and line[:1].isdigit() for line in later
    ):
        return True
    # Prose has a space after its commas.
    return len(re.findall(rf"{re.escape(dialect.delimiter)}\S", "\n".join(later))) >= max(cells - 2, 1)
