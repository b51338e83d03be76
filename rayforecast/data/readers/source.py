"""One table of the job, in however many files: its columns, their kinds, and pieces to read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.readers.columns import PieceCells, read_cells, to_labels
from rayforecast.data.readers.conventions import (
    decide_kinds,
    key_type,
    needs_all_rows,
    pooled,
    suggest_decimals,
)
from rayforecast.data.readers.date_columns import decide_order, decide_weeks, to_dates, zone_warnings
from rayforecast.data.readers.date_parts import dates_by_code
from rayforecast.data.readers.files import look_at
from rayforecast.data.readers.header import TOTAL, tidy, totals_among
from rayforecast.data.readers.memo import FileMemo
from rayforecast.data.readers.numbers import to_numbers
from rayforecast.data.readers.parts import BadCell, CellColumn, Kind, Part, Piece, Request, place_in, trimmed
from rayforecast.data.readers.survey import FormatClues, PartSurvey, gather_clues, survey_files
from rayforecast.data.readers.totals import PERIODS_COMPARED, find_totals
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.job.formats import DateOrder
from rayforecast.platform.runtime.workers import Workers

__all__ = ["Kind", "Piece", "Rows", "Source", "open_source", "open_table", "request_for"]

_FILES_PER_TASK = 32
_SHOWN = 5
_MOST_TYPOS = 200
"""A column with more different faults than this holds something else altogether."""
_TYPES = {"date": pa.date32(), "text": pa.dictionary(pa.int32(), pa.string()), "number": pa.float64()}


@dataclass(frozen=True)
class Rows:
    table: pa.Table
    """Dates are `date32`, numbers `float64`, and text a dictionary of strings. An empty cell is null."""
    warnings: list[str]
    piece: Piece
    numbers: np.ndarray | range
    faults: dict[int, str] = field(default_factory=dict)
    """For a lenient request: what could not be read, by row of `table`."""

    def where(self, index: int) -> str:
        return str(place_in(self.piece, int(self.numbers[index])))


@dataclass(frozen=True)
class Source:
    location: str
    header: list[str]
    columns: list[str]
    """The job's columns that the table has, under the job's names."""
    kinds: dict[str, Kind]
    key_types: dict[str, str]
    pieces: list[Piece]
    request: Request
    date_order: DateOrder | None

    def read(self, piece: Piece) -> Rows:
        texts: dict[str, Kind] = {name: kind for name, kind in self.kinds.items() if kind == "text"}
        cells = read_cells(piece, replace(self.request, kinds=self.request.kinds | texts))
        arrays, problems, faults = {}, [], dict[int, str]()
        for name in self.columns:
            try:
                column = cells.columns.get(name)
                arrays[name] = (
                    self._typed_or_noted(column, faults)
                    if column
                    else pa.nulls(len(cells.rows), _TYPES[self.kinds[name]])
                )
            except DataError as error:
                problems.append(str(error))
        _refuse(problems)
        warnings = piece.warnings + cells.warnings
        if dates := cells.columns.get(self.request.date):
            warnings += [f"{self.location}: {text}" for text in zone_warnings(dates, self.request)]
        rows = Rows(pa.table(arrays), warnings, piece, cells.rows, faults)
        return self._without_totals(rows, cells) if self.request.target in arrays else rows

    def _typed_or_noted(self, column: CellColumn, faults: dict[int, str]) -> pa.Array:
        for _ in range(_MOST_TYPOS if self.request.lenient else 0):
            try:
                return self._typed(column)
            except BadCell as error:
                values = column.values if column.is_text else column.values.dictionary_encode()
                bad = values.indices.fill_null(-1).to_numpy() == error.entry
                faults.update(dict.fromkeys(np.flatnonzero(bad).tolist(), error.fault))
                kept = values.take(pa.array(np.arange(len(bad)), mask=bad))
                column = replace(column, values=trimmed(kept) if column.is_text else kept.dictionary_decode())
        return self._typed(column)

    def _typed(self, column: CellColumn) -> pa.Array:
        request = self.request
        if self.kinds[column.name] == "date":
            return to_dates(column, request, self.date_order)
        if self.kinds[column.name] == "number":
            return to_numbers(column, request)
        return to_labels(column.values, [] if column.name in request.keys else request.format.empty)

    def _without_totals(self, rows: Rows, cells: PieceCells) -> Rows:
        """Leaves out the sales that the job calls totals, and the rows of a wide table that sum others."""
        request, warnings = self.request, list(rows.warnings)
        single = request.format.layout == "single_series"
        keys = {key: rows.table[key].combine_chunks() for key in request.keys if key in self.columns}
        totals = np.zeros(len(rows.table), bool)
        if cells.periods is not None and len(totals):
            amounts = rows.table[str(request.target)].to_numpy()
            named = [_mentions(labels) for labels in keys.values() if not single]
            totals = _wide_totals(np.asarray(cells.rows), cells.periods, amounts, named)
        if count := len(np.unique(np.asarray(cells.rows)[totals])) if totals.any() else 0:
            more = f", and so are {count - 1:,} more" * (count > 1)
            place = place_in(rows.piece, int(np.asarray(cells.rows)[totals].min()))
            warnings.append(f"{place} is left out as a total{more}: it is the sum of other rows.")
        for labels in keys.values() if request.format.totals else []:
            listed = pc.is_in(labels.dictionary, pa.array(request.format.totals, pa.string()))
            totals |= listed.take(labels.indices).fill_null(False).to_numpy(zero_copy_only=False)
        if totals.any():
            kept = np.flatnonzero(~totals)
            table = pa.table(
                {name: trimmed(rows.table[name].combine_chunks().take(kept)) for name in self.columns}
            )
            rows = Rows(table, warnings, rows.piece, np.asarray(rows.numbers)[kept])
        warnings += [
            f"{self.location}: {key!r} has the value {total!r}, which is read as a series. "
            "If its rows are sums of the others, list it in data.format.totals."
            for key in ([] if single else keys)
            for total in totals_among(rows.table[key].combine_chunks().dictionary)[:1]
        ]
        return replace(rows, warnings=warnings)


def _mentions(labels: pa.Array) -> np.ndarray:
    """Whether each label speaks of a total."""
    found = pc.match_substring_regex(labels.dictionary, rf"(?i)(^|\PL)(?:{TOTAL})($|\PL)")
    return found.take(labels.indices).fill_null(False).to_numpy(zero_copy_only=False)


def _wide_totals(
    rows: np.ndarray, periods: np.ndarray, amounts: np.ndarray, named: list[np.ndarray]
) -> np.ndarray:
    """Whether each cell is in a row that sums others."""
    step = -(-(periods.max() + 1) // PERIODS_COMPARED)
    rows, compared = rows - rows.min(), np.flatnonzero(periods % step == 0)
    values, labelled = np.zeros((rows.max() + 1, periods.max() // step + 1)), np.zeros(rows.max() + 1, bool)
    values[rows[compared], periods[compared] // step] = amounts[compared]
    for mentions in named:
        labelled[rows[mentions]] = True
    return find_totals(values, labelled)[rows]


def request_for(location: str, spec: DataSpec) -> Request:
    target = spec.target if location == spec.sales else None
    wanted = [spec.date, *spec.keys, *([target] if target else []), *spec.covariates, *spec.attributes]
    labels = {*spec.keys, *spec.group, *spec.categories, spec.brand, *spec.format.labels}
    kinds: dict[str, Kind] = {name: "text" for name in wanted if name in labels}
    kinds |= {name: "number" for name in wanted if name in (target, spec.weight, *spec.location)}
    kinds[spec.date] = "date"
    monthly = spec.frequency in ("month", "quarter")
    weekly = spec.frequency == "week" or (spec.format.weeks is not None and not monthly)
    return Request(wanted, kinds, spec.keys, spec.date, target, spec.format, monthly, weekly)


def open_source(location: str, spec: DataSpec, workers: Workers, memo: FileMemo | None = None) -> Source:
    """Reads Parquet footers and the start of other files; all rows only if those leave something open."""
    request = request_for(location, spec)
    if spec.format.date_code and request.is_sales:
        request = replace(request, codes=_calendar_codes(spec, workers))
    return open_table(location, request, workers, memo)


def _calendar_codes(spec: DataSpec, workers: Workers) -> dict[str, str]:
    """From the first of the job's tables that has both the date and the code."""
    code = str(spec.format.date_code)
    for location in spec.tables:
        kinds: dict[str, Kind] = {spec.date: "date", code: "text"}
        request = replace(request_for(location, spec), columns=list(kinds), kinds=kinds)
        calendar = open_table(location, request, workers)
        if calendar.columns == request.columns:
            return workers.call("Reading the calendar", partial(_first_dates, calendar, code))
    raise DataError(
        f"No table has both {spec.date!r} and {code!r}, which data.format.date_code names. "
        "Add the calendar to data.tables."
    )


def _first_dates(calendar: Source, code: str) -> dict[str, str]:
    tables = [calendar.read(piece).table for piece in calendar.pieces]
    return dates_by_code(pa.concat_tables(tables), calendar.request.date, code, calendar.location)


def open_table(location: str, request: Request, workers: Workers, memo: FileMemo | None = None) -> Source:
    """As `open_source`, for any columns."""
    memo = memo or FileMemo()
    surveys, warnings = _survey(location, request, workers, memo)
    parts = [survey.part for survey in surveys]
    held = {name for part in parts for name in part.columns(request)}
    columns = [name for name in request.columns if name in held]
    warnings += _check_columns(parts, columns, request)
    if needs_all_rows(surveys, request):
        work = [(survey, piece) for survey in surveys if not survey.clues.complete for piece in survey.pieces]
        keys = [memo.key(piece.file, "clues", request, piece) for _, piece in work]
        scan = partial(workers.tasks, "Scanning files", partial(gather_clues, request))
        found: list[FormatClues] = memo.each([piece for _, piece in work], keys, FormatClues, scan)
        for (survey, _), clues in zip(work, found, strict=True):
            survey.clues.add(clues)
    kinds = decide_kinds(surveys, columns, request, warnings)
    order = decide_order(pooled(surveys).dates, request)
    request = replace(request, week_numbers=decide_weeks(pooled(surveys).dates, request, warnings))
    numbers = [name for name in columns if kinds[name] == "number"]
    pieces = [
        replace(piece, decimals=decimals)
        for survey, decimals in zip(surveys, suggest_decimals(surveys, numbers), strict=True)
        for piece in survey.pieces
    ]
    pieces[0] = replace(pieces[0], warnings=warnings + pieces[0].warnings)
    key_types = {key: key_type(parts, key) for key in request.keys if key in columns}
    return Source(location, _header(parts), columns, kinds, key_types, pieces, request, order)


_Surveyed = tuple[list[PartSurvey], list[str], list[str]]
"""A file's parts, problems and warnings."""


def _survey_each(request: Request, files: list[Any]) -> list[_Surveyed]:
    return [survey_files(request, [file]) for file in files]


def _survey(
    location: str, request: Request, workers: Workers, memo: FileMemo
) -> tuple[list[PartSurvey], list[str]]:
    listing = look_at(location)
    files, warnings = listing.files, list(listing.warnings)
    memo.note(files)

    def survey(new: list[Any]) -> list[_Surveyed]:
        batches = [new[start : start + _FILES_PER_TASK] for start in range(0, len(new), _FILES_PER_TASK)]
        done = workers.tasks("Opening files", partial(_survey_each, request), batches)
        return [found for batch in done for found in batch]

    keys = [memo.key(file.uri, "survey", request) for file in files]
    surveys, problems = [], []
    for found, faults, remarks in memo.each(files, keys, _Surveyed, survey, lambda found: not found[1]):
        surveys += found
        problems += faults
        warnings += remarks
    _refuse(problems)
    return surveys, warnings


def _refuse(problems: list[str]) -> None:
    if problems:
        more = [f"And {len(problems) - _SHOWN:,} more."] if len(problems) > _SHOWN else []
        raise DataError("\n  ".join(problems[:_SHOWN] + more))


def _check_columns(parts: list[Part], columns: list[str], request: Request) -> list[str]:
    """Files may differ in their covariates, but not in what places a row."""
    problems, warnings = [], []
    held = [set(part.columns(request)) for part in parts]
    for name in columns:
        lacking = [part for part, names in zip(parts, held, strict=True) if name not in names]
        if not lacking:
            continue
        others = f" (and {len(lacking) - 1:,} more)" if len(lacking) > 1 else ""
        text = f"{lacking[0].address}{others} has no column {name!r}, though other files of the table do."
        if name in (request.date, request.target, *request.keys):
            found = ", ".join(map(repr, lacking[0].header[:10]))
            problems.append(f"{text} It has {found}. Rename the column, or leave the file out with a glob.")
        else:
            warnings.append(f"{text} It is read as empty there.")
    _refuse(problems)
    return warnings


def _header(parts: list[Part]) -> list[str]:
    names: dict[str, None] = {}
    for part in parts:
        wanted = {position: name for name, position in part.positions.items()}
        names |= dict.fromkeys(wanted.get(i) or tidy(name) for i, name in enumerate(part.header))
        names |= dict.fromkeys(part.constants)
    return list(names)
