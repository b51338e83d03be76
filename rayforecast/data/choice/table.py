"""Reads a table whose rows choose series and periods, and names its rows in messages. C is its rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.choice.rows import FOR_EVER, SINCE_EVER, Choices
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.readers.columns import read_cells, to_labels
from rayforecast.data.readers.header import folded, tidy
from rayforecast.data.readers.layouts import ROW_NUMBERS
from rayforecast.data.readers.parts import place_in
from rayforecast.data.readers.source import Kind, Piece, Rows, Source, open_table, request_for
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.section import suggestion

STARTS, ENDS = ["start", "from", "start_date", "date_from"], ["end", "to", "end_date", "date_to"]
"""The names of a range's first and last date, beside those of the job's `data.ranges`."""
_SHOWN = 5


@dataclass(frozen=True)
class TableRows:
    """A table that has been read whole, and whose rows messages can name."""

    title: str
    """What messages call it, such as `The changes`."""
    pieces: list[Rows]

    @property
    def warnings(self) -> list[str]:
        """Of what was left out, such as a title or a row of totals."""
        return list(dict.fromkeys(text for rows in self.pieces for text in rows.warnings))

    def where(self, row: int) -> str:
        """The file, and the row's number as an editor or a spreadsheet shows it."""
        for rows in self.pieces:
            if row < len(rows.table):
                break
            row -= len(rows.table)
        return rows.where(row)

    def describe(self, faulty: np.ndarray, fault: Callable[[int], str]) -> list[str]:
        """A line for each of the first few rows that `faulty`, bool [C], marks, and a count of the rest."""
        rows = np.flatnonzero(faulty).tolist()
        lines = [f"{self.where(row)}: {fault(row)}" for row in rows[:_SHOWN]]
        return lines + [f"And {len(rows) - _SHOWN:,} more."] * (len(rows) > _SHOWN)

    def refuse(self, faulty: np.ndarray, fault: Callable[[int], str]) -> None:
        """Raises `DataError` if `faulty` marks any row."""
        if faulty.any():
            _refuse(self.title, self.describe(faulty, fault))


@dataclass(frozen=True)
class ChoiceTable(TableRows):
    chosen: pa.Table
    """The keys and attributes that it has, as text or float64."""
    first_day: np.ndarray
    last_day: np.ndarray
    """datetime64[D] [C], both included. NaT leaves that side open."""
    values: dict[str, pa.Array]
    """Those of the caller's own columns that it has, as text, float64 or date32. An empty cell is null."""
    source: Source
    faults: dict[int, str] = field(default_factory=dict)
    """If it was read leniently: what is wrong, by row. The caller must leave those rows out."""

    def __len__(self) -> int:
        return len(self.first_day)

    def choices(self, periods: Periods) -> Choices:
        """A day chooses the whole period that it falls in."""
        first, last = np.full(len(self), SINCE_EVER), np.full(len(self), FOR_EVER)
        for found, days in ((first, self.first_day), (last, self.last_day)):
            found[~np.isnat(days)] = periods.of(days[~np.isnat(days)].astype(np.int32))
        return Choices(self.chosen, first, last)

    def written(self, name: str) -> pa.Array:
        """The cells of one of `values` as text: `+10%`, where `values` has 0.1."""
        request = replace(self.source.request, percentages=True)
        source = replace(self.source, columns=[name], kinds={name: "text"}, request=request)
        return joined_column([source.read(piece) for piece in source.pieces], name)

    def series_of(self, row: int) -> str:
        """Such as `store 'S1' and brand 'Acme'`."""
        cells = self.chosen.slice(row, 1).to_pylist()[0] if self.chosen.num_columns else {}
        return " and ".join(f"{name} {value!r}" for name, value in cells.items() if value is not None)

    def dates_of(self, row: int) -> str:
        days = self.first_day[row], self.last_day[row]
        return " to ".join(dict.fromkeys(str(day) for day in days if not np.isnat(day)))

    def refuse_unmatched(self, matched: np.ndarray) -> None:
        self.refuse(~matched, lambda row: f"no series of the run has {self.series_of(row)}.")


def _refuse(title: str, problems: list[str]) -> NoReturn:
    raise DataError("\n  ".join([f"{title} cannot be used:", *problems, "Mend or remove those."]))


def read_choices(
    location: str,
    spec: DataSpec,
    values: dict[str, Kind],
    labels: Collection[str],
    title: str,
    lenient: bool = False,
) -> ChoiceTable:
    """`values` are the columns that it may have beside those that choose, and `labels` the attributes that
    hold text. It may have no rows. Raises `DataError`, which names the row; if `lenient`, only for a
    fault of a whole file.
    """
    choosing = [name for name in (*spec.keys, *spec.attributes) if name not in values]
    kinds: dict[str, Kind] = {
        name: "text" if name in (*spec.keys, *labels) else "number" for name in choosing
    }
    kinds |= values
    taken = {folded(name) for name in (*kinds, spec.date)}
    starts = _spare([*(each.start for each in spec.ranges), *STARTS], taken)
    ends = _spare([*(each.end for each in spec.ranges if each.end), *ENDS], taken)
    kinds |= dict.fromkeys([spec.date, *starts, *ends], "date")
    request = replace(
        request_for(location, spec), target=None, columns=list(kinds), kinds=kinds, lenient=lenient
    )
    source = open_table(location, request, InlineWorkers())
    allowed = [*values, *choosing, spec.date, *starts[:1], *ends[:1]]
    if problems := [text for piece in source.pieces for text in _other_columns(source, piece, allowed)]:
        _refuse(title, problems[:_SHOWN])
    pieces = [source.read(piece) for piece in source.pieces]
    columns = {name: joined_column(pieces, name) for name in source.columns}
    starts, ends = ([name for name in names if name in columns] for names in (starts, ends))
    count = sum(len(rows.table) for rows in pieces)
    (first, firsts), (last, lasts) = (_days(columns, side, count) for side in ([spec.date, *starts], ends))
    # With a column for the end and none for the start, the date is the start. Otherwise it is one day.
    if starts or not ends:
        day, dated = _days(columns, [spec.date], count)
        last = np.where((dated > 0) & (lasts == 0), day, last)
    chosen = pa.table({name: columns[name] for name in choosing if name in columns})
    own = {name: columns[name] for name in values if name in columns}
    table = ChoiceTable(title, pieces, chosen, first, last, own, source)
    checks: list[tuple[np.ndarray, Callable[[int], str]]] = [
        ((firsts > 1) | (lasts > 1), lambda _: "it is dated twice. Give a date, or a start and an end."),
        (first > last, lambda row: f"{table.dates_of(row)} ends before it starts."),
    ]
    for faulty, fault in checks:
        if not lenient:
            table.refuse(faulty, fault)
        table.faults.update({row: fault(row) for row in np.flatnonzero(faulty).tolist()})
    for before, rows in zip(
        accumulate((len(rows.table) for rows in pieces), initial=0), pieces, strict=False
    ):
        table.faults.update({before + row: text for row, text in rows.faults.items()})
    return table


def _spare(names: list[str], taken: set[str]) -> list[str]:
    return list({folded(name): name for name in names if folded(name) not in taken}.values())


def joined_column(pieces: list[Rows], name: str) -> pa.Array:
    column = pa.concat_tables(rows.table.select([name]) for rows in pieces)[name]
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    return (column.cast(pa.string()) if pa.types.is_dictionary(column.type) else column).combine_chunks()


def _days(columns: dict[str, pa.Array], names: list[str], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The day that each row has in any of these columns, and how many of them it fills."""
    days, filled = np.full(count, "NaT", "datetime64[D]"), np.zeros(count, int)
    for name in columns.keys() & set(names):
        own = columns[name].to_numpy(zero_copy_only=False)
        days, filled = np.fmax(days, own), filled + ~np.isnat(own)
    return days, filled


def _other_columns(source: Source, piece: Piece, allowed: list[str]) -> Iterator[str]:
    """A misspelt `store` would otherwise choose every store. A spreadsheet's empty columns are harmless."""
    part = piece.part
    for position in sorted(set(range(len(part.header))) - set(part.needed)):
        name, key = tidy(part.header[position]), f"\0{position}"
        stored = part.stored | {key: part.stored.get(name, "")}
        alone = replace(part, positions=part.positions | {key: position}, stored=stored)
        cells = read_cells(replace(piece, part=alone), source.request)
        nested = pa.types.is_nested(cells.columns[key].values.type)
        texts = [] if nested else to_labels(cells.columns[key].values, []).to_pylist()
        filled = [row for row, text in enumerate(texts) if text is not None]
        numbered = position == 0 or name.startswith("__")
        if (not name and not filled) or (
            numbered and folded(name) in ROW_NUMBERS and all(texts[row].isdigit() for row in filled)
        ):
            continue
        place = place_in(piece, int(cells.rows[filled[0]])) if filled else part.address
        yield (
            f"{place}: {name!r} is not a column that this table can have. {suggestion(name, allowed)}"
            if name
            else f"{place}: column {position + 1} has values but no name. Choose from: {', '.join(allowed)}."
        )
