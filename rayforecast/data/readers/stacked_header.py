"""A header that spans several rows, such as years above months, as one row of names."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import pairwise

from rayforecast.data.readers.access import FileAddress
from rayforecast.data.readers.dates import month_number, read_date
from rayforecast.data.readers.header import filled, folded, mentions_total, tidy
from rayforecast.data.readers.layouts import UNIT_NAMES, names_unit
from rayforecast.data.readers.numbers import read_number
from rayforecast.data.readers.parts import UNNAMED, Request
from rayforecast.data.readers.weeks import is_week_name
from rayforecast.errors import DataError

_MOST_ROWS = 4
_BODY_ROWS = 6
"""The rows below a row that show what each column holds."""
_JUDGED_COLUMNS = 60
_YEAR = re.compile(r"(19|2[01])\d\d")
_QUARTER = re.compile(r"(?i)(?:q|qtr|qrtl|quarter)\.? ?([1-4])")
_NO_VALUE = re.compile(r"(?i)\W*(n\W?a|nan|null|none|n)?\W*")


@dataclass(frozen=True)
class Header:
    names: list[str]
    first: int
    last: int
    """The indices of its first and last rows."""
    measures: list[str] = field(default_factory=list)
    """Where each date has several columns, what they hold. Only one of them is left with dates as names."""


def stack_header(address: FileAddress, rows: list[list[str]], index: int, request: Request) -> Header:
    """The header that row `index` is part of. A row above is taken in only if the names need it."""
    if request.format.header and request.is_sales:
        return Header(rows[index], index, index)
    if _is_first_data(rows, index, request):
        index -= 1
    # The job's names may be in any of its rows. `init` has none, and must come to the same header.
    full = (
        top
        for top in range(max(index - _MOST_ROWS + 1, 0), index)
        if filled(rows[top]) >= filled(rows[index])
    )
    index = next((top for top in full if _last_row(rows, top, top) >= index), index)
    last = _last_row(rows, index, index)
    is_enough = last == index or not _faults(_columns(rows[last : last + 1]), rows[last + 1 :])
    first = _first_row(rows, last if is_enough else index, last)
    last = _last_row(rows, first, last)
    if first == last:
        return Header(_with_label_column(rows[last]), first, last)
    names, measures = _names(address, _columns(rows[first : last + 1]), request)
    return Header(_with_label_column(names), first, last, measures)


def _last_row(rows: list[list[str]], first: int, last: int) -> int:
    while last - first + 1 < _MOST_ROWS and _continues(rows, first, last):
        last += 1
    return last


def _first_row(rows: list[list[str]], first: int, last: int) -> int:
    body = rows[last + 1 :]
    for top in range(first - 1, max(last - _MOST_ROWS, -1), -1):
        if not filled(rows[top]) or not (faults := _faults(_columns(rows[first : last + 1]), body)):
            break
        # A title has its text on the left, and a heading above the columns that it heads.
        if filled(rows[top][1:]) and _faults(_columns(rows[top : last + 1]), body) < faults:
            first = top
    return first


def _kind(cell: str) -> str | None:
    if _NO_VALUE.fullmatch(cell):
        return None
    if read_number(cell) != (None, None):
        return "number"
    return "date" if read_date(cell, monthly=True) else "text"


def _value_cells(row: list[str], body: list[list[str]]) -> list[tuple[str | None, str]]:
    """The kind of each cell that is above numbers or dates, with the kind of those."""
    cells = []
    for position, cell in enumerate(row[:_JUDGED_COLUMNS]):
        kinds = [kind for r in body[:_BODY_ROWS] if position < len(r) and (kind := _kind(r[position]))]
        if kinds and (usual := max(("text", "number", "date"), key=kinds.count)) != "text":
            cells.append((_kind(cell), usual))
    return cells


def _is_heading(row: list[str], body: list[list[str]]) -> bool:
    """Whether a row has words where those below have values, and no value of their kind."""
    cells = [(kind, usual) for kind, usual in _value_cells(row, body) if kind]
    return bool(cells) and all(kind != usual and kind != "number" for kind, usual in cells)


def _is_first_data(rows: list[list[str]], index: int, request: Request) -> bool:
    """Where no row of the header is nearly full, the first that is full is the first of the data."""
    row, wanted = rows[index], {folded(name) for name in request.columns}
    if index < 2 or wanted & set(map(folded, row)) or not _is_heading(rows[index - 1], rows[index:]):
        return False
    above = _columns([*rows[max(index - _MOST_ROWS, 0) : index], [""] * len(row)])
    covered = all(any(cells) for cell, cells in zip(row, above, strict=False) if cell.strip())
    return covered and any(kind == usual for kind, usual in _value_cells(row, rows[index + 1 :]))


def _continues(rows: list[list[str]], first: int, last: int) -> bool:
    """Whether the next row is part of the header too."""
    if last + 2 >= len(rows) or not filled(row := rows[last + 1]):
        return False
    body, columns = rows[last + 2 :], _columns(rows[first : last + 1])
    if _is_heading(row, body):
        return not row[0].strip() or (last > first and filled(row) == 1) or bool(_faults(columns, [row]))
    if not any(kind for kind, _ in _value_cells(row, body)):
        # pandas names the rows' labels in a row of their own, below the names of the levels of the columns.
        levels = [cell for cell in columns[0] if cell]
        dated = bool(levels) and all(_kind(cell) == "date" for cell in rows[last][1:3])
        return (last > first or dated) and all(map(_is_unit, levels))
    # The numbers of months, weeks or days count up under the year or the month that they are part of.
    numbers = [int(cell) for cell in row if re.fullmatch(r"\d\d?", cell.strip(), re.ASCII)]
    counting = len(numbers) > 2 and all(b == a + 1 or b == 1 < a for a, b in pairwise(numbers))
    return counting and _faults(_columns(rows[first : last + 2]), body) < _faults(columns, body)


def _is_unit(cell: str) -> bool:
    return folded(cell) == "date" or any(names_unit(cell, unit) for unit in UNIT_NAMES)


def _columns(rows: list[list[str]]) -> list[list[str]]:
    """Each column's cells from the top. A merged cell is saved in its first column, and is spread again."""
    width = max(map(len, rows))
    columns = [[tidy(row[i]) if i < len(row) else "" for row in rows] for i in range(width)]
    for position, (before, cells) in enumerate(pairwise(columns)):
        for level in range(len(rows) - 1):
            if cells[level] and cells[level] != before[level]:
                break
            is_label = position == 0 and _is_unit(before[level])
            if any(cells[level + 1 :]) and any(before[level + 1 :]) and not is_label:
                cells[level] = before[level]
    return columns


def _faults(columns: list[list[str]], body: list[list[str]]) -> int:
    """The columns whose name is missing, is another's too, or is a month or a week without its year."""
    used = {i for row in body[:_BODY_ROWS] for i, cell in enumerate(row) if cell.strip()}
    names = [tuple(filter(None, cells)) for cells in columns]
    repeats = len(list(filter(None, names))) - len(set(filter(None, names)))
    yearless = sum(any(map(_is_yearless, cells)) and not _period(cells, False)[0] for cells in columns)
    missing = sum(i >= len(names) or not names[i] for i in used)
    return repeats + missing + yearless * (yearless > 2)


def _is_yearless(cell: str) -> bool:
    return bool(
        month_number(cell) or is_week_name(cell) or _QUARTER.fullmatch(cell) or re.fullmatch(r"\d\d?", cell)
    )


def _period(cells: list[str], weekly: bool) -> tuple[str, str]:
    """The date that a column's cells make, if any, and its other words. `weekly` is for a bare number."""
    parts: dict[str, str] = {}
    words = []
    for cell in filter(None, cells):
        if _YEAR.fullmatch(cell):
            parts["year"] = cell
        elif month := month_number(cell):
            parts["month"] = f"{month:02}"
        elif is_week_name(cell):
            parts["week"] = re.sub(r"\D", "", cell).zfill(2)
        elif quarter := _QUARTER.fullmatch(cell):
            parts["quarter"] = quarter[1]
        elif re.fullmatch(r"\d\d?", cell):
            parts["number"] = cell.zfill(2)
        elif read_date(cell, monthly=True):
            parts["date"] = cell
        else:
            words.append(cell)
    year, number, rest = parts.get("year"), parts.get("number"), " ".join(words)
    if mentions_total(cells[-1]) or not (year or "date" in parts):
        return "", rest
    if "date" in parts:
        is_month = number and len(re.findall(r"[^\W_]+", parts["date"])) == 2
        return f"{number} {parts['date']}" if is_month else parts["date"], rest
    if "week" in parts or (number and weekly and "month" not in parts):
        return f"{year}-W{parts.get('week', number)}", rest
    if "month" in parts or number:
        return "-".join(filter(None, [year, parts.get("month"), number])), rest
    return f"{year}-Q{parts['quarter']}" if "quarter" in parts else "", rest


def _names(address: FileAddress, columns: list[list[str]], request: Request) -> tuple[list[str], list[str]]:
    """Each column's name, and the measures if each date has several."""
    weekly = any(
        re.fullmatch(r"1[3-9]|[2-5]\d", cells[-1]) or names_unit(cells[-1], "week") for cells in columns
    )
    periods = [_period(cells, weekly) for cells in columns]
    dates = [date for date, _ in periods if date]
    measures = list(dict.fromkeys(rest for date, rest in periods if date)) * (len(set(dates)) < len(dates))
    measures = measures if len(measures) > 1 else []
    chosen = _measure(address, measures, request)
    wanted = {folded(name) for name in request.columns}
    names = []
    for cells, (date, rest) in zip(columns, periods, strict=True):
        own = [c for c in cells if folded(c) in wanted and sum(c in other for other in columns) == 1]
        if date and len(dates) > 1:
            names.append(date if chosen in (None, rest) else f"{date} {rest}")
        elif cells[-1] and len(cells) > 2 and sum(bool(other[-1]) for other in columns) == 1:
            names.append(cells[-1])
        elif dates and not any(map(_kind_of_period, cells)):
            # Above the labels of a pivot's rows are the names of its levels, and of what it sums.
            names.append(next((cell for cell in reversed(cells) if cell and not _is_unit(cell)), ""))
        else:
            names.append(own[-1] if own else " ".join(dict.fromkeys(filter(None, cells))))
    _check_order(address, [name for name in names if re.fullmatch(r"\d{4}-W?\d\d", name)])
    return names, measures


def _kind_of_period(cell: str) -> bool:
    return _is_yearless(cell) or bool(_YEAR.search(cell))


def _measure(address: FileAddress, measures: list[str], request: Request) -> str | None:
    wanted = {folded(name) for name in ([request.target] if request.target else request.columns)}
    fitting = [name for name in measures if folded(name) in wanted]
    if measures and not fitting and wanted - {UNNAMED}:
        raise DataError(
            f"{address} has several columns for each date: {', '.join(map(repr, measures[:8]))}. "
            "Name one of those in data.target, or save one row for each series and date."
        )
    return next(iter(fitting or measures), None)


def _check_order(address: FileAddress, dates: list[str]) -> None:
    """A fiscal 2024 that runs from April to March is not the calendar's."""
    dates = [date for date in dates if ("W" in date) == any("W" in other for other in dates[:1])]
    if dates not in (sorted(dates), sorted(dates, reverse=True)):
        for before, after in pairwise(dates):
            if before[:4] == after[:4] and before[-2:] >= "12" and after[-2:] == "01":
                raise DataError(
                    f"{address}: the headings go from {before} to {after} within one year, which may be a "
                    "fiscal year. Write each heading as one date, such as 2024-01."
                )


def _with_label_column(names: list[str]) -> list[str]:
    """A pivot may have no heading above the labels of its rows."""
    dated = len(names) > 2 and not names[0].strip() and all(_kind(name) == "date" for name in names[1:3])
    return ["series", *names[1:]] if dated else names
