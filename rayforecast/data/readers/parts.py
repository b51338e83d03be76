"""What the modules of this package hand to each other."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pyarrow as pa

from rayforecast.data.readers.access import FileAddress, Stream
from rayforecast.data.readers.lakehouse.snapshot import SnapshotFile
from rayforecast.errors import DataError
from rayforecast.job.formats import FileFormat

Kind = Literal["date", "text", "number"]
UNNAMED = "\0"
"""Stands for a column that `init` has yet to choose. No file has it."""


@dataclass(frozen=True)
class Request:
    """What the job wants of a table."""

    columns: list[str]
    kinds: dict[str, Kind]
    """For the columns whose role decides it."""
    keys: list[str]
    date: str
    target: str | None
    """None for a side table."""
    format: FileFormat
    monthly: bool
    weekly: bool = False
    """Whether `2024-05` may be a week."""
    week_numbers: bool = False
    """Whether it is one in this table."""
    codes: dict[str, str] = field(default_factory=dict)
    """The ISO date of each value of `data.format.date_code`."""
    percentages: bool = False
    """Whether a workbook's 0.1 that is shown as a percentage is read as the text `10%`."""
    lenient: bool = False
    """Whether a cell that cannot be read is left empty, and noted in `Rows.faults`."""

    @property
    def is_sales(self) -> bool:
        return self.target is not None


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    encoding: str | None = None
    """UTF-16 or UTF-32; None where ASCII is stored as itself."""
    bare_returns: bool = False
    """Whether lines end in a carriage return alone."""
    spaced: bool = False
    """Whether a space follows every delimiter."""
    width: int = 0
    """The cells in the first row, which may end in delimiters that the header lacks."""


@dataclass(frozen=True)
class Part:
    """One table as it is stored: a file, a member of an archive, or a sheet."""

    address: FileAddress
    form: Literal["parquet", "text", "xlsx"]
    header: list[str]
    positions: dict[str, int]
    """Where each wanted column is in the header."""
    constants: dict[str, str]
    """Columns given by folders named `column=value`."""
    spread: str | None = None
    """In a wide table, the column whose values lie under many headings."""
    across: str | None = None
    """The column that those headings are values of: the date, or a key."""
    spread_positions: list[int] = field(default_factory=list)
    measures: list[str] = field(default_factory=list)
    """Where each date has several columns, what they hold. One of them is read."""
    date_fields: dict[str, int | str] = field(default_factory=dict)
    """The date's parts by their unit, or its `code`: each a position in the header, or a folder's value."""
    header_row: int = 0
    dialect: Dialect = Dialect()
    stored: dict[str, str] = field(default_factory=dict)
    """The Parquet type of each column."""
    snapshot_file: SnapshotFile | None = None
    """How to read it, if it belongs to a Delta Lake or Iceberg table."""

    @property
    def needed(self) -> list[int]:
        fields = [position for position in self.date_fields.values() if isinstance(position, int)]
        return list(dict.fromkeys([*self.positions.values(), *fields, *self.spread_positions]))

    def date_position(self, request: Request) -> int | None:
        """The column that dates each row: the date itself, or else its year or its code."""
        position = self.positions.get(
            request.date, self.date_fields.get("year", self.date_fields.get("code"))
        )
        return position if isinstance(position, int) else None

    def columns(self, request: Request) -> list[str]:
        held = {*self.positions, *self.constants, self.spread, self.across}
        held |= {request.date} if self.date_fields else set()
        return [name for name in request.columns if name in held]


@dataclass(frozen=True)
class Piece:
    """The share of a part that one task reads: a range of bytes or of row groups, or all of it."""

    part: Part
    start: int = 0
    stop: int | None = None
    decimals: dict[str, str] = field(default_factory=dict)
    """By column, the decimal mark that the rest of the table suggests."""
    warnings: list[str] = field(default_factory=list)

    @property
    def file(self) -> str:
        return self.part.address.file


@dataclass(frozen=True)
class RowPlace:
    """A row of a file. The lines before a piece are counted only if a message needs them."""

    address: FileAddress
    row: int
    after_bytes: int = 0

    def __str__(self) -> str:
        before = self.address.read(self._lines_before) if self.after_bytes else 0
        return f"{self.address}, row {before + self.row}"

    def _lines_before(self, stream: Stream) -> int:
        step = 1 << 24
        sizes = (min(step, self.after_bytes - start) for start in range(0, self.after_bytes, step))
        return sum(stream.read(size).count(b"\n") for size in sizes)


@dataclass(frozen=True)
class StoredColumns:
    """The needed columns of a piece by position, as stored. Text is dictionary-encoded."""

    columns: dict[int, pa.Array]
    rows: np.ndarray | range
    """The number of each row, as an editor or a spreadsheet shows it."""
    warnings: list[str] = field(default_factory=list)
    complete: bool = True
    """False for a sample that left rows unread."""


@dataclass(frozen=True)
class CellExample:
    place: RowPlace
    value: str

    def __str__(self) -> str:
        return f"{self.value!r} ({self.place})"


class BadCell(DataError):
    """The cells that hold one entry of a column's dictionary cannot be read."""

    entry: int
    fault: str
    """The message, without the place."""


@dataclass(frozen=True)
class CellColumn:
    """The cells of one wanted column in one piece."""

    name: str
    values: pa.Array
    piece: Piece
    rows: np.ndarray | range
    headings: pa.Array | None = None
    """Where a table has a column for each series or date, the one that each cell is under."""

    @property
    def is_text(self) -> bool:
        return pa.types.is_dictionary(self.values.type)

    def place(self, index: int) -> RowPlace:
        return place_in(self.piece, int(self.rows[index]))

    def example(self, entry: int) -> CellExample:
        """The first cell that holds an entry of the dictionary."""
        index = self._first_index(entry)
        return CellExample(self.place(index), self.values.dictionary[entry].as_py())

    def refusal(self, entry: int, complaint: str) -> BadCell:
        example = self.example(entry)
        name = self.name if self.headings is None else self.headings[self._first_index(entry)].as_py()
        fault = f"{name!r} is {example.value[:80]!r}, {complaint}"
        error = BadCell(f"{example.place}: {fault}")
        error.fault, error.entry = fault, entry
        return error

    def _first_index(self, entry: int) -> int:
        return int(np.argmax(self.values.indices.fill_null(-1).to_numpy() == entry))


def place_in(piece: Piece, row: int) -> RowPlace:
    return RowPlace(piece.part.address, row, piece.start if piece.part.form == "text" else 0)


def trimmed(array: pa.Array) -> pa.Array:
    """Without the entries of a dictionary that no row has, so that each entry has a row to point at."""
    if not pa.types.is_dictionary(array.type):
        return array
    used = array.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(used.indices, array.dictionary.take(used.dictionary))
