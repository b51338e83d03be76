"""A first look at each file: its tables, their pieces, and clues to how dates and numbers are written."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from rayforecast.data.readers.access import FileAddress, form_of, seekable
from rayforecast.data.readers.columns import read_cells
from rayforecast.data.readers.date_columns import DateClues, date_clues
from rayforecast.data.readers.delimited import text_pieces
from rayforecast.data.readers.files import SourceFile, is_litter, litter_warnings
from rayforecast.data.readers.lakehouse.detect import refuse_tables_among
from rayforecast.data.readers.lakehouse.snapshot import SnapshotFile
from rayforecast.data.readers.layouts import wide_warnings
from rayforecast.data.readers.numbers import NumberClues, number_clues
from rayforecast.data.readers.parquet import TEXT_TYPES, parquet_pieces, snapshot_pieces
from rayforecast.data.readers.parts import Part, Piece, Request
from rayforecast.data.readers.workbook import sheet_pieces
from rayforecast.errors import DataError


@dataclass
class FormatClues:
    dates: DateClues = field(default_factory=DateClues)
    numbers: dict[str, NumberClues] = field(default_factory=dict)
    complete: bool = True

    def add(self, other: FormatClues) -> None:
        self.dates.add(other.dates)
        for name, clues in other.numbers.items():
            self.numbers.setdefault(name, NumberClues()).add(clues)


@dataclass
class PartSurvey:
    """The pieces of one part, and what its first rows show."""

    pieces: list[Piece]
    clues: FormatClues

    @property
    def part(self) -> Part:
        return self.pieces[0].part


def survey_files(
    request: Request, files: Sequence[SourceFile | SnapshotFile]
) -> tuple[list[PartSurvey], list[str], list[str]]:
    """The parts of the files, the problems of those that cannot be read, and warnings."""
    surveys, problems = [], []
    warnings: list[str] = []
    for file in files:
        try:
            parts = parts_of_file(file, request, warnings)
            surveys += [PartSurvey(pieces, gather_clues(request, pieces[0], sample=True)) for pieces in parts]
        except DataError as error:
            problems.append(str(error))
    return surveys, problems, warnings


def parts_of_file(
    file: SourceFile | SnapshotFile, request: Request, warnings: list[str]
) -> list[list[Piece]]:
    """The pieces of each table in a file."""
    if isinstance(file, SnapshotFile):
        pieces = snapshot_pieces(file, request)
        warnings += wide_warnings(pieces[0].part, request)
        return [pieces]
    return _find_parts(FileAddress(file.uri), request, warnings)


def _find_parts(address: FileAddress, request: Request, warnings: list[str]) -> list[list[Piece]]:
    form = form_of(address)
    if form == "zip":
        names = address.read(lambda stream: zipfile.ZipFile(seekable(stream)).namelist())
        if "xl/workbook.xml" not in names:
            members = _members(address, names, warnings)
            return [part for member in members for part in _find_parts(member, request, warnings)]
        parts = [[piece] for piece in sheet_pieces(address, request)]
    else:
        pieces = parquet_pieces(address, request) if form == "parquet" else text_pieces(address, request)
        parts = [pieces] if pieces else []
    if not parts:
        raise DataError(f"{address} is empty: it has not even a header. Export it again, or remove it.")
    warnings += [text for pieces in parts for text in wide_warnings(pieces[0].part, request)]
    return parts


def _members(address: FileAddress, names: list[str], warnings: list[str]) -> list[FileAddress]:
    if address.member or {"mimetype", "[Content_Types].xml"} & set(names):
        raise DataError(
            f"{address} is a nested archive or another kind of document. Save it as CSV or .xlsx."
        )
    files = sorted(name for name in names if not name.endswith("/"))
    members = [name for name in files if not is_litter(name.split("/"))]
    refuse_tables_among(address.file, files, members)
    if not members or len(set(members)) < len(members):
        raise DataError(f"{address} holds {'one name twice' if members else 'no data files'}. Pack it again.")
    warnings += litter_warnings(address.file, [name for name in files if name not in members])
    return [replace(address, member=name) for name in members]


def gather_clues(request: Request, piece: Piece, sample: bool = False) -> FormatClues:
    """Of a Parquet file, only the columns that hold dates or numbers as text are read."""
    part = piece.part
    names = [name for name in part.columns(request) if request.kinds.get(name) != "text"]
    if part.form == "parquet" and not part.spread:
        numbered = request.weekly and not part.stored.get(request.date, "").startswith(("date", "time"))
        texts = [name for name in names if part.stored.get(name, "string") in TEXT_TYPES]
        names = [name for name in names if name in texts or (name == request.date and numbered)]
        positions = {name: position for name, position in part.positions.items() if name in names}
        fields = part.date_fields if request.date in names else {}
        piece = replace(piece, part=replace(part, positions=positions, date_fields=fields))
    if not names:
        return FormatClues()
    cells = read_cells(piece, request, sample)
    clues = FormatClues(complete=cells.complete)
    for name in names:
        if name == request.date or request.kinds.get(name) == "date":
            clues.dates.add(date_clues(cells.columns[name], request))
        else:
            clues.numbers[name] = number_clues(cells.columns[name], request)
    return clues
