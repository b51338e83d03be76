"""Names for a period's place in the month and in the year. Each is an integer for each date."""

from __future__ import annotations

import numpy as np

from rayforecast.panel.frequency import YEAR_DAYS
from rayforecast.panel.timeline import Timeline

NONE = -1
"""The name of a period that belongs to no class."""


def month_days(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The month of the year, the days since its start, and the days to its end; all from zero."""
    months = dates.astype("datetime64[M]")
    since, until = dates - months, (months + 1).astype("datetime64[D]") - dates - 1
    return months.astype(int) % 12, since.astype(int), until.astype(int)


def day_of_month(dates: np.ndarray) -> np.ndarray:
    """The last three days are counted from the month's end, so that every month has a last day."""
    _, since, until = month_days(dates)
    return np.where(until < 3, 30 - until, since)


def weekday_of_month(dates: np.ndarray) -> np.ndarray:
    """A day as "the first Saturday" or "the last Friday" of any month."""
    _, since, until = month_days(dates)
    return dates.astype(int) % 7 * 5 + np.where(until < 7, 4, since // 7)


def anniversaries(dates: np.ndarray) -> list[np.ndarray]:
    """A day as "14 May", as "the second Monday of May", and as "the last Monday of May" or `NONE`."""
    month, since, until = month_days(dates)
    weekday = month * 7 + dates.astype(int) % 7
    return [month * 31 + since, weekday * 5 + since // 7, np.where(until < 7, weekday, NONE)]


def part_of_year(timeline: Timeline) -> tuple[np.ndarray, int]:
    """For each of the T + H periods, the part of the year that it falls in; and how many parts there are.

    Days are grouped in quarters of a month. A longer period goes by the date of its middle, and not by its
    number, so a year of 53 weeks does not shift the next.
    """
    frequency, dates = timeline.frequency, timeline.dates(np.arange(timeline.length + timeline.horizon))
    if frequency.has_weekdays:
        month, since, until = month_days(dates)
        return month * 4 + 4 * since // (since + until + 1), 48
    if frequency.days > 7:
        return np.arange(len(dates)) % frequency.year, frequency.year
    middles = dates + 3
    share = (middles - middles.astype("datetime64[Y]")).astype(int) / YEAR_DAYS
    return (share * frequency.year).astype(int), frequency.year
