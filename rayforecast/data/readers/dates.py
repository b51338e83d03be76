"""One date, as text, to the days that it may mean."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Literal

from rayforecast.data.readers.weeks import NumberedWeek, read_week
from rayforecast.job.formats import DateOrder, WeekNumbering

ORDERS: tuple[DateOrder, ...] = ("day_first", "month_first", "year_first")
YEARS = range(1900, 2200)
EPOCH = date(1970, 1, 1).toordinal()
TIME = (
    r"(?i)(?:T|,?\s+(?:at\s+)?)(?:[01]?\d|2[0-3]):[0-5]\d(?::[0-6]\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?"
    r"\s*(?:[A-Z]{1,4})?\s*(?:[+-]\d\d(?::?\d\d)?)?\s*$"
)
"""The time of day that may follow a date, in the syntax that Arrow and Python share."""

# 1954 to 2119. A smaller number is more likely a year or a count than one of Excel's days.
_SERIALS = range(20_000, 80_000)
_EXCEL_1970 = 25_569
_MONTHS = [
    "january januar janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_QUARTER_LAST = re.compile(r"(?P<year>\d{4})[-_/ ]?q(?P<number>[1-4])")
_QUARTER_FIRST = re.compile(r"(?:q|(?=\dq))(?P<number>[1-4])(?:q[-_/ ]?|[-_/ ']+)(?P<year>\d\d|\d{4})")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b")


@dataclass(frozen=True)
class DateReading:
    form: Literal["plain", "ordered", "serial", "week", "quarter"]
    days: tuple[int | None, ...]
    """Days since 1970 in each of `ORDERS`; None where there is no such date."""


def _day(year: str, month: str | int, day: str | int) -> int | None:
    number = int(year) if len(year) != 2 else int(year) + (2000 if int(year) < 69 else 1900)
    with suppress(ValueError):
        return date(number, int(month), int(day)).toordinal() - EPOCH if number in YEARS else None
    return None


def _plain(day: int | None) -> DateReading:
    return DateReading("plain", (day,) * len(ORDERS))


def week_reading(week: NumberedWeek, numbering: WeekNumbering) -> DateReading:
    day = week.day(numbering)
    return DateReading("week", _plain(_day(f"{day.year:04}", day.month, day.day) if day else None).days)


def _unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).lower()


def month_number(name: str) -> int | None:
    """Of a month's name, or of three letters or more that begin it."""
    word = _unaccented(name).strip().rstrip(".")
    months = [n for n, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) >= 3 and word.isalpha() else None


@lru_cache(maxsize=1 << 16)
def read_date(text: str, monthly: bool = False) -> DateReading | None:
    """None if the text does not have the shape of a date. `Jan-24` and `202401` have it only if `monthly`."""
    text = _WEEKDAY.sub("", _unaccented(re.sub(TIME, "", text.strip())).lstrip("'"))
    if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.0+|t?\d{6}z?)?", text):
        return _plain(_day(*found.groups()))
    if (found := re.fullmatch(r"(\d{5})(?:[.,]\d+)?", text)) and int(found[1]) in _SERIALS:
        return DateReading("serial", (int(found[1]) - _EXCEL_1970,) * len(ORDERS))
    if (week := read_week(text)) and week.labelled:
        return week_reading(week, "iso")
    if found := _QUARTER_LAST.fullmatch(text) or _QUARTER_FIRST.fullmatch(text):
        return DateReading("quarter", _plain(_day(found["year"], 3 * int(found["number"]) - 2, 1)).days)
    if monthly and (found := re.fullmatch(r"(\d{4})(\d\d)", text)):
        return _plain(_day(found[1], found[2], 1))
    if re.fullmatch(r"\d{1,5}(?:(?:[-/年月 ]|\. ?)\d{1,5}){1,2}[.日月]?", text):
        return _numeric(re.findall(r"\d+", text), text)
    return _named(_FILLER.sub("", text), monthly)


def _numeric(fields: list[str], text: str) -> DateReading | None:
    if len(fields) == 2:
        month, year = sorted(fields, key=len)
        decimal = "." in text and not (text.startswith(month + ".") and len(month) == 2)
        return _plain(_day(year, month, 1)) if len(year) == 4 and len(month) < 3 and not decimal else None
    first, second, third = fields
    if len(first) > 2:
        return _plain(_day(first, second, third))
    year_first = _day(first, second, third) if len(third) <= 2 else None
    return DateReading("ordered", (_day(third, second, first), _day(third, first, second), year_first))


def _named(text: str, monthly: bool) -> DateReading | None:
    words, numbers = re.findall(r"[a-z]+", text), re.findall(r"\d+", text)
    month = month_number(words[0]) if len(words) == 1 else None
    if month is None or not re.fullmatch(r"[a-z0-9 ,./-]{5,30}", text):
        return None
    if len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) > 2 else numbers
        return _plain(_day(year, month, day))
    if len(numbers) == 1 and (len(numbers[0]) == 4 or (monthly and text[0].isalpha())):
        return _plain(_day(numbers[0], month, 1))
    return None
