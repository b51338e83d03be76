"""Rows of text, one at a time: the data is kept, and totals, notes and repeated headers are reported."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from rayforecast.data.readers.header import TOTAL, filled, folded, is_total, mentions_total, tidy
from rayforecast.data.readers.numbers import read_number
from rayforecast.data.readers.parts import UNNAMED, Part, Piece, Request, StoredColumns, place_in
from rayforecast.errors import DataError

Row = tuple[int, list[str]]
"""A row's number and its cells."""

RAGGED = "a row with too many or too few cells"
_COUNT = re.compile(r"\W*(\d[\d,.]* (rows?|records?)\b.*|end of (report|file))\W*", re.IGNORECASE)


class StoredNumber(str):
    """A spreadsheet's own number. Its point is a decimal point, whatever the text around it uses."""


def anchors(part: Part, request: Request) -> list[int]:
    """The columns that place a row: the date, or else the keys. Rows that are not data stand out there."""
    if (position := part.date_position(request)) is not None:
        return [position]
    return [part.positions[key] for key in request.keys if key in part.positions] or part.needed[:1]


def odd_pattern(part: Part, request: Request) -> str:
    """Matches an anchor that may not be data, in the syntax that Arrow and Python share."""
    names = [re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", tidy(part.header[i])) for i in anchors(part, request)]
    if part.date_position(request) is not None:
        return r"^\D*$|^\s*#|(?i:" + TOTAL + r"| rows?\b| records?\b)|" + names[0]
    return r"(?i)^\W*$|^\s*#|^\W*(?:" + "|".join([TOTAL, *names]) + r")\W*$"


class RowFilter:
    def __init__(self, piece: Piece, request: Request) -> None:
        self.piece, self.part, self.request = piece, piece.part, request
        self.anchors = anchors(self.part, request)
        self.dated = self.part.date_position(request) is not None
        self.odd = re.compile(odd_pattern(self.part, request))
        self.header = [folded(name) for name in self.part.header if name.strip()]
        named = max(i + 1 for i, name in enumerate(self.part.header) if name.strip())
        self.widths = range(named, len(self.part.header) + 1)
        self.left_out: list[tuple[int, str, list[str]]] = []

    def apply(self, rows: Iterable[Row]) -> StoredColumns:
        kept = [
            (number, cells) for number, cells in self._without_tail(list(rows)) if self._keeps(number, cells)
        ]
        if kept and self._is_bare_total(kept):
            number, cells = kept.pop()
            self.left_out.append((number, "a total", cells))
        texts = {
            self.part.positions.get(name) for name, kind in self.request.kinds.items() if kind != "number"
        }
        texts |= {field for field in self.part.date_fields.values() if isinstance(field, int)}
        columns = {i: _column(kept, i, verbatim=i in texts) for i in self.part.needed}
        return StoredColumns(columns, np.array([number for number, _ in kept], np.int64), self._warnings())

    def _without_tail(self, rows: list[Row]) -> list[Row]:
        """Notes may follow the table after an empty row. A series may be named Total, but not the last."""
        end = len(rows)
        while end and filled(rows[end - 1][1]) <= 1 < len(self.header):
            end -= 1
        blanks = (i for i in range(end, len(rows)) if not filled(rows[i][1]))
        start = next(blanks, len(rows))
        notes = [row for row in rows[start:] if re.search(r"[^\W\d_]{2}.*[ :]", "".join(row[1]).strip())]
        self.left_out += [(number, "a note", cells) for number, cells in notes]
        rows = rows[:start] + [row for row in rows[start:] if filled(row[1]) and row not in notes]
        if rows and not self.dated and is_total(_first(rows[-1][1])):
            number, cells = rows.pop()
            self.left_out.append((number, "a total", cells))
        return rows

    def _keeps(self, number: int, cells: list[str]) -> bool:
        fits = self._fits(cells)
        if (
            fits
            and len(cells) > max(self.anchors)
            and not any(self.odd.search(cells[i]) for i in self.anchors)
        ):
            return True
        if not filled(cells):
            return False
        if what := self._other_than_data(cells):
            self.left_out.append((number, what, cells))
            return False
        if not fits and self.request.lenient:
            self.left_out.append((number, RAGGED, cells))
            return False
        if not fits:
            short = len(cells) < self.widths[0]
            cause = "The file may be truncated" if short else "A value may hold the delimiter without quotes"
            raise DataError(
                f"{place_in(self.piece, number)} has {len(cells)} cells where the header has "
                f"{self.widths[0]}: {self.part.dialect.delimiter.join(cells)[:120]!r}. {cause}. "
                "Mend the row, or export it again."
            )
        return True

    def _fits(self, cells: list[str]) -> bool:
        if self.part.form == "xlsx" or len(cells) in self.widths:
            return True
        return len(cells) == self.part.dialect.width > self.widths[-1] and not filled(
            cells[self.widths[-1] :]
        )

    def _other_than_data(self, cells: list[str]) -> str | None:
        if [folded(cell) for cell in cells if cell.strip()] == self.header:
            return "a repeated header"
        if filled(cells) == 1 < len(self.header) and (cells[0].startswith("#") or _COUNT.fullmatch(cells[0])):
            return "a note"
        placed = [cells[i].strip() if i < len(cells) else "" for i in self.anchors]
        if self.dated and mentions_total(placed[0]):
            return "a total"
        labelled = any(map(is_total, cells)) or mentions_total(_first(cells))
        return "a total" if labelled and not all(placed) and self._names_no_series(cells) else None

    def _names_no_series(self, cells: list[str]) -> bool:
        """A sale of `Total Care Toothpaste` that lacks its date is a fault, and not a total."""
        keys = [self.part.positions[key] for key in self.request.keys if key in self.part.positions]
        return not keys or any(i >= len(cells) or not cells[i].strip() or is_total(cells[i]) for i in keys)

    def _is_bare_total(self, rows: list[Row]) -> bool:
        """A last row without a date is a total if it is the sum of the rows above, and names no series."""
        positions, last = self.part.positions, rows[-1][1]
        keys = [_cell(last, positions[key]).strip() for key in self.request.keys if key in positions]
        if any(keys) or (re.search(r"\d", _cell(last, self.anchors[0])) if self.dated else not keys):
            return False
        summed = positions.get(self.request.target or "", next(iter(self.part.spread_positions), None))
        # `init` reads the sales before it knows their target.
        unknown = range(len(last)) if self.request.target == UNNAMED else []
        return any(_ends_in_sum(rows, position) for position in (unknown if summed is None else [summed]))

    def _warnings(self) -> list[str]:
        warnings = []
        for kind in dict.fromkeys(what for _, what, _ in self.left_out):
            rows = [(number, cells) for number, what, cells in self.left_out if what == kind]
            more = f", and so are {len(rows) - 1:,} more" if len(rows) > 1 else ""
            text = tidy(" ".join(rows[0][1]))[:60]
            warnings.append(f"{place_in(self.piece, rows[0][0])} is left out as {kind}{more}: {text!r}.")
        return warnings


def _ends_in_sum(rows: list[Row], position: int) -> bool:
    readings = zip(*(read_number(_cell(cells, position)) for _, cells in rows), strict=True)
    return any(v[-1] and math.isclose(sum(filter(None, v[:-1])), v[-1], rel_tol=1e-6) for v in readings)


def _first(cells: list[str]) -> str:
    return next((cell for cell in cells if cell.strip()), "")


def _cell(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""


def _column(rows: list[Row], position: int, verbatim: bool) -> pa.Array:
    cells = [_cell(cells, position) for _, cells in rows]
    if not verbatim:
        # With an exponent, 1.234 cannot be taken for a thousand.
        cells = [cell + "e0" if type(cell) is StoredNumber else cell for cell in cells]
    return pa.array(cells, pa.string()).dictionary_encode()
