"""The start of a table of which nothing is known yet: its columns, and some values of each."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from rayforecast.data.readers.columns import read_cells, to_labels
from rayforecast.data.readers.dates import read_date
from rayforecast.data.readers.files import list_files
from rayforecast.data.readers.header import folded, tidy
from rayforecast.data.readers.layouts import date_headings
from rayforecast.data.readers.numbers import read_number
from rayforecast.data.readers.parts import UNNAMED, Request
from rayforecast.data.readers.survey import parts_of_file
from rayforecast.data.readers.weeks import read_week
from rayforecast.data.scaffold.names import is_attribute
from rayforecast.data.scaffold.people import is_personal
from rayforecast.errors import DataError
from rayforecast.job.formats import FileFormat

_KEPT, _JUDGED = 3000, 200
_TRUTHS = {"0", "1", "true", "false", "yes", "no", "y", "n", "wahr", "falsch", "vrai", "faux"}


@dataclass(frozen=True)
class TablePreview:
    """From the start of a table's first file."""

    location: str
    values: dict[str, list[str]]
    """Some distinct values of each column, as text."""
    headings: list[str]
    """The dates that head the columns of a wide table."""
    measures: list[str]
    """Where each of those has several columns, what they hold."""

    def share(self, name: str, test: Callable[[str], object]) -> float:
        """Of a column's values, those that pass the test."""
        values = self.values[name][:_JUDGED]
        return sum(bool(test(text)) for text in values) / max(len(values), 1)

    def dates(self, name: str) -> float:
        return self.share(name, is_date)

    def numbers(self, name: str) -> float:
        return self.share(name, lambda text: read_number(text) != (None, None))

    def fractions(self, name: str) -> bool:
        return self.share(name, lambda text: any(value % 1 for value in read_number(text) if value)) > 0

    def is_flag(self, name: str) -> bool:
        return self.share(name, lambda text: text.strip().lower() in _TRUTHS) == 1

    def is_short_code(self, name: str) -> bool:
        """Whether its few values mix digits and letters, as `0`, `a`, `b` do. It would be read as numbers."""
        short = self.share(name, lambda text: re.fullmatch(r"\d\d?|[A-Za-z]|X+[SL]", text))
        return short == 1 and 0 < self.numbers(name) < 1 and len(self.values[name]) <= 20

    def is_time(self, name: str) -> bool:
        return self.share(name, is_time) > 0.8

    def is_personal(self, name: str) -> bool:
        return is_personal(name, self.values[name][:_JUDGED])

    def find(self, name: str) -> str | None:
        alike = (column for column in self.values if folded(column) == folded(name))
        return name if name in self.values else next(alike, None)


def is_date(text: str) -> bool:
    """In some job: `202414` is one if the job is weekly."""
    reading, week = read_date(text, monthly=True), read_week(text)
    return bool(reading and set(reading.days) != {None}) or bool(week and 0 < week.number < 54)


def is_time(text: str) -> bool:
    return re.fullmatch(r"(?i)\s*\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?\s*", text) is not None


def read_preview(location: str, settled: FileFormat, is_sales: bool = False) -> TablePreview:
    as_saved = settled.model_copy(update={"layout": None, "date_parts": {}, "date_names": []})
    request = Request([], {}, [], "", UNNAMED if is_sales else None, as_saved, monthly=True)
    parts = parts_of_file(list_files(location)[0], request, [])
    piece = max((pieces[0] for pieces in parts), key=lambda piece: len(piece.part.header))
    part, names = piece.part, [tidy(name) for name in piece.part.header]
    dated = date_headings(part.header, monthly=True, weekly=True)
    dated = dated if len(dated) > 1 else []
    others = [name for name in names for measure in part.measures if name.endswith(f" {measure}")]
    left_out = {
        "",
        *others,
        *(names[i] for i in dated),
        *(name for name, kind in part.stored.items() if "<" in kind),
    }
    positions = {name: i for i, name in enumerate(names) if name not in left_out and names.count(name) == 1}
    if not positions and not part.constants and not dated:
        raise DataError(f"{part.address} has no named columns. Add a header row.")
    columns = [*positions, *part.constants]
    request = replace(request, columns=columns, kinds=dict.fromkeys(columns, "text"))
    plain = replace(part, positions=positions, spread=None, across=None, spread_positions=[])
    cells = read_cells(replace(piece, part=plain), request, sample=True).columns if columns else {}
    values = {name: to_labels(cells[name].values, []).dictionary[:_KEPT].to_pylist() for name in columns}
    preview = TablePreview(location, values, [names[i] for i in dated], part.measures)
    if is_sales and not all(heading.isdigit() for heading in preview.headings):
        # A number after the dates is most likely their sum or their mean, and so gives the future away.
        after = [name for name in names[dated[0] :] if name in values and preview.numbers(name) >= 0.5]
        values = {name: found for name, found in values.items() if name not in after or is_attribute(name)}
    return replace(preview, values=values)
