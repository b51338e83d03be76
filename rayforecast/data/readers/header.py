"""Finding the header among a file's first rows."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.readers.access import FileAddress
from rayforecast.data.readers.dates import read_date
from rayforecast.data.readers.parts import Request
from rayforecast.errors import DataError

HEAD_ROWS = 100
"""The header is sought in this many rows."""

TOTAL = (
    r"(?:grand |sub-? ?)?totals?|sum|overall|(?:gesamt|zwischen)?summe|gesamt(?:ergebnis)?|totaal|totale"
    r"|total g[eé]n[eé]ral|totalt|summa|suma|razem|итого|合计|合計"
    r"|total gene?ral|total geral|totale complessivo|eindtotaal|totalsumma|hovedtotal|suma końcowa"
    r"|общий итог|всего|(?:genel )?toplam|(?:vég)?összeg|összesen|celkem|yhteensä|总计|総計|총합계|합계"
)


def tidy(name: str) -> str:
    return " ".join(name.replace("\ufeff", "").replace("\u200b", "").split())


def folded(name: str) -> str:
    """What names have in common when they differ only by case, spaces or underscores."""
    return tidy(unicodedata.normalize("NFKC", name).replace("_", " ")).casefold()


def is_total(cell: str) -> bool:
    return re.fullmatch(rf"\W*(?:{TOTAL})\W*", cell, re.IGNORECASE) is not None


def mentions_total(cell: str) -> bool:
    return re.search(rf"\b(?:{TOTAL})\b", cell, re.IGNORECASE) is not None


def totals_among(texts: pa.Array) -> list[str]:
    return texts.filter(pc.match_substring_regex(texts, rf"(?i)^\s*(?:{TOTAL}):?\s*$")).to_pylist()


def filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def find_header(rows: list[list[str]], request: Request) -> tuple[int, int]:
    """The index of the header, and how many wanted columns it names.

    It is the first row that names most. Failing any, it is the first that is about as full as the rest.
    """
    if request.format.header and request.is_sales:
        # The data starts at the first row that is more than a title.
        return next((i for i, row in enumerate(rows) if filled(row) > 1), 0), 0
    dating = [*request.format.date_parts.values(), request.format.date_code]
    wanted = {folded(name) for name in [*request.columns, *dating] if name}
    named = [len(wanted & {folded(cell) for cell in row}) for row in rows]
    widths = Counter(filled(row) for row in rows if filled(row))
    usual = max(widths, key=lambda width: (widths[width] * width, width), default=0)
    full = [filled(row) >= max(0.75 * usual, 1) for row in rows]
    index = max(range(len(rows)), key=lambda i: (named[i], full[i], -i))
    return index, named[index]


def title_warnings(address: FileAddress, above: list[list[str]]) -> list[str]:
    titles = [tidy(" ".join(row)) for row in above if filled(row)]
    titles = [title for title in titles if not re.fullmatch(r"sep=.?", title)]
    if not titles:
        return []
    count = "1 row above the header is" if len(titles) == 1 else f"{len(titles)} rows above the header are"
    return [f"{address}: {count} left out, from {titles[0][:60]!r}."]


class MissingHeaderError(DataError):
    """The first row of a file is data."""

    def __init__(self, message: str, rows: list[list[str]] | None = None) -> None:
        super().__init__(message)
        self.rows = rows or []


def stated_header(address: FileAddress, rows: list[list[str]], request: Request) -> list[str] | None:
    """The job's names for the columns of the sales. `rows` starts at the first row of the table."""
    names = request.format.header if request.is_sales else []
    if names and not filled(rows[0]) <= len(names) <= max(map(len, rows)):
        raise DataError(
            f"{address} has {len(rows[0])} columns, but data.format.header names {len(names)}. Name each one."
        )
    if not names and _starts_with_data(rows):
        remedy = ", or name the columns in data.format.header" * request.is_sales
        raise MissingHeaderError(
            f"{address} seems to lack a header row: it starts with {', '.join(map(repr, rows[0][:8]))}. "
            f"Add one{remedy}.",
            rows,
        )
    return names or None


def _starts_with_data(rows: list[list[str]]) -> bool:
    """Under a heading that is a date, a wide table has numbers. A table without a header has more dates."""

    def is_date(cell: str) -> bool:
        reading = read_date(cell)
        return bool(reading and reading.form != "serial" and set(reading.days) != {None})

    below = [row for row in rows[1:6] if filled(row)]
    columns = [i for i, cell in enumerate(rows[0][:50]) if is_date(cell)] if below else []
    return len(columns) <= 3 and any(all(i < len(row) and is_date(row[i]) for row in below) for i in columns)
