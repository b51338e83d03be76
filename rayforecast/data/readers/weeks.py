"""Dates given as a year and a week's number."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache

from rayforecast.job.formats import WeekNumbering

_WORD = r"(?:week|wk|w|kw|cw|woche|semaine|semana)\.? ?"
_YEAR = r"(?:(?P<fiscal>fy ?(?:\d\d|\d{4}))|(?P<year>\d{4}))"
_GAP = r"[-_/., ]{1,3}"
_LABELLED = [
    re.compile(rf"{_YEAR}(?:{_GAP})?{_WORD}(?P<number>\d\d?)"),
    re.compile(rf"{_YEAR}-?w(?P<number>\d\d)-?(?P<weekday>[1-7])"),
    re.compile(rf"{_WORD}(?P<number>\d\d?){_GAP}{_YEAR}"),
]
_BARE = [
    # A spreadsheet shortens 2020.10 to 2020.1, so one digit after a point is no week.
    re.compile(r"(?P<year>(?:19|2[01])\d\d)(?:[-_/ ]|\.(?=\d\d))?(?P<number>\d\d?)(?:\.0)?"),
    re.compile(r"(?P<number>\d\d?)[-_/. ](?P<year>(?:19|2[01])\d\d)"),
]


@dataclass(frozen=True)
class NumberedWeek:
    year: int
    number: int
    weekday: int
    """1 for the week's first day."""
    labelled: bool
    """Whether the text says that it is a week. `2024-05` may as well be a month."""
    fiscal: bool

    def day(self, numbering: WeekNumbering) -> date | None:
        """None if the year has no such week."""
        if not 1900 <= self.year < 2200 or not self.number:
            return None
        start = _first_week(self.year, numbering) + timedelta(weeks=self.number - 1)
        # In the US, the week that holds the new year is both the last of one year and the first of the next.
        end = date(self.year + 1, 1, 1) if numbering == "us" else _first_week(self.year + 1, numbering)
        return start + timedelta(self.weekday - 1) if start < end else None


def _first_week(year: int, numbering: WeekNumbering) -> date:
    if numbering == "iso":
        return date.fromisocalendar(year, 1, 1)
    # The retail year starts on the Sunday nearest to 1 February.
    within = date(year, 2, 4) if numbering == "retail" else date(year, 1, 1)
    return within - timedelta(within.isoweekday() % 7)


@lru_cache(maxsize=1 << 16)
def read_week(text: str) -> NumberedWeek | None:
    """None if the text does not have the shape of a year and a week."""
    text = text.strip().lstrip("'").lower()
    for shape in [*_LABELLED, *_BARE]:
        if found := shape.fullmatch(text):
            fields = found.groupdict()
            year = int(fields["year"] or fields["fiscal"][2:])
            weekday, fiscal = int(fields.get("weekday") or 1), not fields["year"]
            year += 2000 * (fiscal and year < 100)
            return NumberedWeek(year, int(fields["number"]), weekday, shape in _LABELLED, fiscal)
    return None


def is_week_name(text: str) -> bool:
    """`W01` or `Week 1`, without a year."""
    return re.fullmatch(rf"{_WORD}_?\d\d?", text.strip().lower()) is not None
