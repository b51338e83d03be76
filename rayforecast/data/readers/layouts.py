"""How a table is laid out: where its dates, its series and its values are, judged from its header."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Literal
from urllib.parse import unquote

from rayforecast.data.readers.access import FileAddress
from rayforecast.data.readers.date_parts import code_key, coded_date
from rayforecast.data.readers.dates import month_number, read_date
from rayforecast.data.readers.header import folded, is_total, tidy
from rayforecast.data.readers.parts import Part, Request
from rayforecast.data.readers.weeks import is_week_name, read_week
from rayforecast.errors import DataError
from rayforecast.job.formats import SINGLE_KEY

ROW_NUMBERS = {"", "index", "unnamed: 0", "index level 0"}
"""What pandas and R call the row numbers that they save, folded."""
UNIT_NAMES = {
    "year": r"year|yr|yyyy|jahr|ann[eé]e|a[nñ]o|anno|jaar|年",
    "month": r"month|mth|mm|monat|mois|mes|mese|maand|月",
    "day": r"day|dd|day ?of ?month|tag|jour|d[ií]a|giorno|dag|日",
    "week": r"week|wk|kw|cw|week ?of ?year|woche|kalenderwoche|semaine|semana|settimana",
    "quarter": r"quarter|qtr|quartal|trimestre",
}
_SHOWN = 5


def names_unit(name: str, unit: str) -> bool:
    """Whether a column is named for a part of a date, as `ISO week no` is."""
    return bool(
        re.fullmatch(rf"(iso|cal|calendar)? ?({UNIT_NAMES[unit]}) ?(no|nr|num|number|name)?\.?", folded(name))
    )


def describe(
    address: FileAddress,
    form: Literal["parquet", "text", "xlsx"],
    header: list[str],
    request: Request,
    partitioned: bool = True,
) -> Part:
    """`partitioned` is whether folders named `column=value` give columns."""
    folders = _partitions(address) if partitioned else {}
    positions = _positions(address, header, request.columns)
    given = _positions(address, list(folders), request.columns)
    renamed = {list(folders)[position]: name for name, position in given.items()}
    constants = {renamed.get(name, name): value for name, value in folders.items()}
    constants = {name: value for name, value in constants.items() if name not in positions}
    part = _with_date_fields(Part(address, form, header, positions, constants), request)
    layout = request.format.layout if request.target else None
    if layout == "column_per_series":
        return _with_series_columns(part, request)
    if layout:
        part = _with_constant(part, request, layout)
    return _with_date_columns(part, request)


def _with_date_fields(part: Part, request: Request) -> Part:
    """Finds the columns that make up the date, or the code that stands for it."""
    stated, date = request.format.date_parts, request.date
    undated = date not in {*part.positions, *part.constants}
    if undated and (other := _positions(part.address, part.header, request.format.date_names)):
        return replace(part, positions={**part.positions, date: next(iter(other.values()))})
    if request.codes and undated:
        return _with_fields(part, {"code": str(request.format.date_code)}) or part
    if stated and (undated or folded(date) in map(folded, stated.values())):
        found = _with_fields(part, dict(stated.items()))
        return found if found and (len(stated) > 1 or period_headings(part.header)) else part
    # A column named `week` or `month` may hold only the number, beside a column for the year.
    unit = next((unit for unit in ("week", "month", "quarter") if names_unit(date, unit)), None)
    years = [name for name in [*part.header, *part.constants] if names_unit(name, "year")]
    if unit and date in part.positions and len(years) == 1:
        return _with_fields(part, {"year": years[0], unit: date}) or part
    return part


def _with_fields(part: Part, names: dict[str, str]) -> Part | None:
    """None unless the header or the folders give every one of `names`."""
    positions = _positions(part.address, part.header, list(names.values()))
    folders = {folded(name): value for name, value in part.constants.items()}
    fields = {unit: positions.get(name, folders.get(folded(name))) for unit, name in names.items()}
    found = {unit: field for unit, field in fields.items() if field is not None}
    return replace(part, date_fields=found) if len(found) == len(names) else None


def _with_constant(part: Part, request: Request, layout: str) -> Part:
    """The one series is named after the target, and a row of one unit is worth 1."""
    name, value = (request.keys[-1], request.target) if layout == "single_series" else (request.target, "1")
    if name in part.positions:
        raise DataError(
            f"{part.address} has a column {name!r}, which the layout {layout} would replace. "
            "Give the job's column another name, or leave out data.format.layout."
        )
    constants = {**part.constants, str(name): str(value)}
    if request.keys == [SINGLE_KEY] and SINGLE_KEY not in part.positions:
        constants.setdefault(SINGLE_KEY, str(request.target))
    return replace(part, constants=constants)


def _with_series_columns(part: Part, request: Request) -> Part:
    key, ignored = request.keys[-1], {folded(name) for name in request.format.ignore} | ROW_NUMBERS
    positions = {name: i for name, i in part.positions.items() if name not in (key, request.target)}
    taken = set(replace(part, positions=positions).needed)
    series = [
        position
        for position, name in enumerate(part.header)
        if position not in taken and folded(name) not in ignored and not is_total(name)
    ]
    names = [tidy(part.header[position]) for position in series]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"{part.address}: two columns are named {twice!r}. Rename one.")
    if not series:
        raise DataError(f"{part.address} has no column left to be a series. Check data.format.layout.")
    return replace(part, positions=positions, spread=request.target, across=key, spread_positions=series)


def _with_date_columns(part: Part, request: Request) -> Part:
    """A wide table, with a column for each period."""
    spread = request.target or _named_by_file(part.address, request)
    by_year = list(part.date_fields) == ["year"]
    held = {*part.positions, *part.constants}
    if not spread or {request.date, spread} & held or (part.date_fields and not by_year):
        return part
    if by_year:
        dates = period_headings(part.header)
    elif request.codes:
        dates = _code_headings(part, request)
    else:
        dates = date_headings(part.header, request.monthly, request.weekly)
    dates = sorted(set(dates) - set(part.needed))
    return replace(part, spread=spread, across=request.date, spread_positions=dates) if dates else part


def date_headings(header: list[str], monthly: bool, weekly: bool = False) -> list[int]:
    """Weeks among days, months among weeks, and quarters among any are subtotals, and are not listed."""
    weeks = [i for i, name in enumerate(header) if (week := read_week(name)) and (week.labelled or weekly)]
    readings = {i: read_date(header[i], monthly) for i in sorted(set(range(len(header))) - set(weeks))}
    forms = {i: reading.form for i, reading in readings.items() if reading}
    others = [i for i, form in forms.items() if form != "quarter"]
    if weeks and not any(_is_labelled_week(header[i]) for i in weeks):
        # These may be months, and a spreadsheet may have turned some of them into dates.
        return sorted(weeks + others)
    return weeks if weeks and len(weeks) >= len(others) else others or list(forms)


def _is_labelled_week(name: str) -> bool:
    week = read_week(name)
    return bool(week and week.labelled)


def period_headings(header: list[str]) -> list[int]:
    """Headings such as `Jan` or `W01`, for a table with a row for each series and year."""
    weeks = [i for i, name in enumerate(header) if is_week_name(name)]
    months = [i for i, name in enumerate(header) if month_number(name)]
    quarters = [i for i, name in enumerate(header) if re.fullmatch(r"q[1-4]", folded(name))]
    return next((found for found in (weeks, months, quarters) if len(found) > 2), [])


def _code_headings(part: Part, request: Request) -> list[int]:
    dated = [i for i, name in enumerate(part.header) if coded_date(name, request.codes)]
    shapes = {re.sub(r"\d+", "0", code_key(part.header[i])) for i in dated}
    taken = {*dated, *part.positions.values()}
    others = (name for i, name in enumerate(part.header) if i not in taken)
    if undated := [name for name in others if re.sub(r"\d+", "0", code_key(name)) in shapes]:
        raise DataError(
            f"{part.address}: the calendar has no date for the heading {undated[0]!r}"
            f"{f' or for {len(undated) - 1:,} more' * (len(undated) > 1)}. Add the missing rows to it."
        )
    return dated


def wide_warnings(part: Part, request: Request) -> list[str]:
    """A heading among the dates that is not a date may be a mistyped one."""
    if not part.spread:
        return []
    needed, ignored = set(part.needed), {folded(name) for name in request.format.ignore}
    left = [
        (i, name) for i, name in enumerate(part.header) if i not in needed and folded(name) not in ignored
    ]
    if part.across == request.date:
        first, what = part.spread_positions[0], "columns that are not dates"
        left = [(i, name) for i, name in left if not name.endswith(tuple(part.measures))]
        others = [name for i, name in left if name.strip() and (i > first or re.search(r"\d\d", name))]
    else:
        others, what = [name for _, name in left if is_total(name)], "columns of totals"
    shown = ", ".join(map(repr, others[:_SHOWN]))
    return [f"{part.address}: {what} are left out: {shown}."] if others else []


def file_stem(location: str) -> str:
    return PurePosixPath(location).name.split(".")[0]


def _named_by_file(address: FileAddress, request: Request) -> str | None:
    """A wide side table has no heading for its values, so `price.csv` or `prices.csv` holds `price`."""
    stem = folded(file_stem(address.member or address.file))
    open_kinds = (name for name in request.columns if name not in request.kinds)
    return next((name for name in open_kinds if stem in (folded(name), folded(name) + "s")), None)


def _positions(address: FileAddress, header: list[str], wanted: list[str]) -> dict[str, int]:
    positions, plain, neat = {}, [folded(cell) for cell in header], [tidy(cell) for cell in header]
    for name in wanted:
        key = folded(name)
        found = [i for i, cell in enumerate(header) if name in (neat[i], cell)]
        found = found or [i for i, cell in enumerate(plain) if cell == key and neat[i] not in wanted]
        if len(found) > 1:
            raise DataError(
                f"{address}: columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Rename one."
            )
        if found:
            positions[name] = found[0]
    return positions


def _partitions(address: FileAddress) -> dict[str, str]:
    folders = [*address.file.split("/")[:-1], *(address.member or "").split("/")[:-1]]
    pairs = [folder.split("=", 1) for folder in folders if "=" in folder]
    return {unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for name, value in pairs}
