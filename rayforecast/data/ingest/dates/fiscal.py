"""Fiscal calendars: periods of whole weeks, such as 4-4-5, with a 53rd week every five or six years."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayforecast.data.ingest.findings import as_date, as_day
from rayforecast.panel.frequency import Frequency

_PATTERNS: dict[str, list[tuple[int, ...]]] = {
    "four_week": [(4,)],
    "month": [(4, 4, 5), (4, 5, 4), (5, 4, 4)],
    "quarter": [(13,), (12, 12, 12, 16), (12, 12, 16, 12), (12, 16, 12, 12), (16, 12, 12, 12)],
}
"""The weeks in each period, from any period on."""
_FEWEST_DATES = {"four_week": 2, "month": 5, "quarter": 3}


@dataclass(frozen=True)
class FiscalCalendar:
    days: np.ndarray
    """The date of each period so far."""
    weeks: np.ndarray
    """The length of each period of an ordinary year, from the first date on."""
    long: np.ndarray
    """The periods that had a 53rd week."""

    def extended(self, count: int) -> tuple[int, ...]:
        """The dates of the first `count` periods.

        A year of 52 weeks ends a day or two earlier each time. A week is added, where one was added before,
        when the year would otherwise end over six days before the latest date that it has ended on.
        """
        days, year = self.days.tolist(), len(self.weeks)
        after = int(self.long[0] + 1) % year if len(self.long) else None
        while len(days) < count:
            day = days[-1] + 7 * int(self.weeks[(len(days) - 1) % year])
            if len(days) % year == after and _needs_a_week(day, days[after::year]):
                day += 7
            days.append(day)
        return tuple(days)


def _needs_a_week(day: int, earlier: list[int]) -> bool:
    offsets = [_earlier_by(day, other) for other in earlier]
    if min(offsets) != -6 or max(offsets) == 0:
        return min(offsets) < -6
    # The years so far allow both. Most years end on a weekday that is nearest to a month's end, or its last.
    later = as_date(day + 7)
    starts_week = later.weekday() in (0, 6)
    return later.day in (3, 7) or as_date(day + 8).day == 1 or (starts_week and later.day in (1, 4))


def _earlier_by(day: int, other: int) -> int:
    """The days from the nearest anniversary of `other` to `day`."""
    then, years = as_date(other), round((day - other) / 365.25)
    return day - as_day(then.replace(year=then.year + years, day=1)) - (then.day - 1)


def fiscal_calendar(days: np.ndarray, frequency: Frequency) -> FiscalCalendar | None:
    """The calendar that has exactly these sorted dates, if any has."""
    gaps, year = np.diff(days), frequency.year
    if frequency.name not in _PATTERNS or len(days) < _FEWEST_DATES[frequency.name] or (gaps % 7).any():
        return None
    fits = []
    for pattern in _PATTERNS[frequency.name]:
        extra = gaps // 7 - np.resize(pattern, len(gaps))
        long = np.flatnonzero(extra)
        apart = np.diff(long)
        if (extra[long] == 1).all() and not (apart % year).any() and (apart >= 4 * year).all():
            fits.append(FiscalCalendar(days, np.resize(pattern, year), long))
    return min(fits, key=lambda calendar: len(calendar.long), default=None)
