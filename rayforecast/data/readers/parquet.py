"""Parquet files, split between their row groups."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq

from rayforecast.data.readers.access import FileAddress, Stream, seekable
from rayforecast.data.readers.header import tidy
from rayforecast.data.readers.int96 import open_parquet, with_zones
from rayforecast.data.readers.lakehouse.snapshot import SnapshotFile
from rayforecast.data.readers.layouts import describe
from rayforecast.data.readers.parts import Part, Piece, Request, StoredColumns, trimmed
from rayforecast.errors import DataError

PIECE_ROWS = 4_000_000
TEXT_TYPES = ("string", "large_string", "string_view", "binary", "large_binary")
_SAMPLE_ROWS = 20_000


def parquet_pieces(address: FileAddress, request: Request) -> list[Piece]:
    footer = address.read(lambda stream: pq.read_metadata(seekable(stream)))
    schema = footer.schema.to_arrow_schema()
    sizes = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
    return _pieces(describe(address, "parquet", schema.names, request), schema, sizes)


def snapshot_pieces(file: SnapshotFile, request: Request) -> list[Piece]:
    """The table's metadata gives the partition values, so the names of the file's folders are not read."""
    part = describe(FileAddress(file.uri), "parquet", file.schema.names, request, partitioned=False)
    return _pieces(replace(part, snapshot_file=file), file.schema, file.row_groups())


def _pieces(part: Part, schema: pa.Schema, sizes: list[int]) -> list[Piece]:
    """`sizes` has the rows in each row group."""
    types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in schema.types]
    for position in part.needed:
        if pa.types.is_nested(types[position]):
            name = schema.names[position]
            raise DataError(f"{part.address}: {name!r} holds {types[position]}. Give one value in each cell.")
    named = {tidy(name): position for position, name in enumerate(schema.names)} | part.positions
    stored = {name: str(types[position]) for name, position in named.items()}
    part = replace(part, stored=stored)
    pieces, start, rows = [], 0, 0
    for group, count in enumerate(sizes):
        size = count * max(len(part.spread_positions), 1)
        if rows and rows + size > PIECE_ROWS:
            pieces.append(Piece(part, start, group))
            start, rows = group, 0
        rows += size
    return [*pieces, Piece(part, start, len(sizes))]


def read_parquet(piece: Piece, request: Request, sample: bool) -> StoredColumns:
    if piece.part.snapshot_file:
        return _read_snapshot_file(piece.part.snapshot_file, piece, sample)
    return piece.part.address.read(lambda stream: _read(seekable(stream), piece, sample))


def _read_snapshot_file(file: SnapshotFile, piece: Piece, sample: bool) -> StoredColumns:
    part, stop = piece.part, piece.stop or 0
    names = [part.header[position] for position in part.needed] or part.header[:1]
    table = file.read(names, piece.start, stop, _SAMPLE_ROWS if sample else None)
    sizes = file.row_groups() if piece.start or sample else []
    first = 1 + sum(sizes[: piece.start])
    columns = {position: _simple(table[part.header[position]]) for position in part.needed}
    return StoredColumns(columns, range(first, first + len(table)), complete=len(table) == sum(sizes))


def _read(stream: Stream, piece: Piece, sample: bool) -> StoredColumns:
    part, footer = piece.part, pq.read_metadata(stream)
    names = [part.header[position] for position in part.needed]
    texts = [part.header[i] for name, i in part.positions.items() if part.stored[name] in TEXT_TYPES]
    file = open_parquet(stream, footer, texts)
    groups = list(range(piece.start, piece.stop or 0))
    if sample and groups:
        batches = file.iter_batches(_SAMPLE_ROWS, groups, names, use_threads=False)
        table = next((pa.table(batch) for batch in batches), None) or file.read_row_groups([], names)
    else:
        table = file.read_row_groups(groups, names, use_threads=False)
    table = with_zones(table, footer)
    first = 1 + sum(footer.row_group(group).num_rows for group in range(piece.start))
    columns = {position: _simple(table[part.header[position]]) for position in part.needed}
    return StoredColumns(columns, range(first, first + len(table)), complete=len(table) == footer.num_rows)


def _simple(column: pa.ChunkedArray) -> pa.Array:
    """Text as a dictionary of the strings that occur, and anything else as a plain array."""
    array = column.combine_chunks()
    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if str(kind) not in TEXT_TYPES and not pa.types.is_null(kind):
        return array.cast(kind)
    if not pa.types.is_dictionary(array.type):
        return array.cast(pa.string()).dictionary_encode()
    array = trimmed(array)
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary.cast(pa.string()), safe=False)
