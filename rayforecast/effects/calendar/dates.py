"""Names for a period's place in the month and in the year. Each is an integer for each date."""

from __future__ import annotations

from collections import defaultdict
from datetime import date

import numpy as np

from rayforecast.panel.holidays import DAY_OFF, holiday_days
from rayforecast.panel.timeline import Timeline

NONE = -1
"""The name of a period that belongs to no class."""
FEAST_SEASON = 30, 7
"""The days before and after a moving feast that go by it. Ramadan is the longest run-up."""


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


def working_days(dates: np.ndarray) -> np.ndarray:
    """A day as "the 2nd working day of the month", or "the last but one". Weekends are `NONE`."""
    months = dates.astype("datetime64[M]")
    since = np.busday_count(months.astype("datetime64[D]"), dates)
    until = np.busday_count(dates, (months + 1).astype("datetime64[D]")) - 1
    return np.where(np.is_busday(dates), np.where(until < 8, 22 - until, since), NONE)


def period_bounds(timeline: Timeline) -> np.ndarray:
    """The first day of each of the T + H periods, and of the one after."""
    return timeline.first_days(np.arange(timeline.length + timeline.horizon + 1))


def solar_calendars(timeline: Timeline) -> list[np.ndarray]:
    """Ways to number each of the T + H periods within its year. The first is the usual one.

    Days are grouped in quarters of a month. A week goes by its number, or by any of its seven days: a peak
    on 23 December falls in the week that holds that date.
    """
    frequency, days = timeline.frequency, period_bounds(timeline)[:-1]
    if frequency.has_weekdays:
        month, since, until = month_days(days)
        return [month * 4 + 4 * since // (since + until + 1)]
    numbered = np.arange(len(days)) % frequency.year
    if frequency.days > 7:
        return [numbered]
    # Counted from 1 March, so that a leap day moves no date. The 53rd week joins its neighbour.
    march = ((days.astype("datetime64[M]") - 2).astype("datetime64[Y]").astype("datetime64[M]") + 2).astype(
        days.dtype
    )
    return [numbered, *(np.minimum(((days - march).astype(int) + day) % 365 // 7, 51) for day in range(7))]


def days_held(timeline: Timeline) -> np.ndarray:
    """bool [ways, T + H]: the periods that hold each day of the month, and each working day."""
    bounds = period_bounds(timeline)
    days = np.arange(bounds[0], bounds[-1])
    held = [
        names == name for names in (day_of_month(days), working_days(days)) for name in range(names.max() + 1)
    ]
    return np.logical_or.reduceat(held, (bounds[:-1] - bounds[0]).astype(int), axis=1)


def moving_feasts(timeline: Timeline, regions: list[str], events: list[np.ndarray]) -> list[np.ndarray]:
    """For each yearly feast that moves, such as Easter: the weeks, or longer periods, of its season.

    They are numbered from the start of its run-up, and other periods are `NONE`. A feast is a holiday of one
    of the `regions`, or an event of a known column, as `events.event_numbers` gives it.
    """
    bounds, frequency = period_bounds(timeline), timeline.frequency
    named: dict[object, list[date]] = defaultdict(list)
    for region in regions:
        for day, name in holiday_days(region, range(bounds[0].item().year, bounds[-1].item().year + 2)):
            named[name].append(day)
    for place, numbers in enumerate(events):
        for row, period in zip(*np.nonzero(numbers >= 0), strict=True):
            named[place, numbers[row, period]].append(bounds[period].item())
    feasts: list[np.ndarray] = []
    for days in (np.unique(np.array(each, bounds.dtype)) for name, each in named.items() if name != DAY_OFF):
        days = days[np.diff(days.astype(int), prepend=-(10**6)) > 31]
        drift = np.abs(np.diff(days).astype(int) - 365)
        # Feasts that keep their distance, as Good Friday does from Easter, are one.
        same = any(len(other) == len(days) and np.ptp((other - days).astype(int)) < 4 for other in feasts)
        if len(days) > 2 and 8 < drift.max() < 62 and not same:
            feasts.append(days)
    periods, step = np.arange(len(bounds) - 1)[:, None], frequency.days * frequency.week
    before, after = (int(np.ceil(each / step)) for each in FEAST_SEASON)
    found = []
    for days in feasts:
        beyond = np.maximum((days - bounds[-1]).astype(int), 0) // frequency.days
        places = (np.searchsorted(bounds, days, side="right") - 1 + beyond)[days >= bounds[0]]
        parts = (periods - places).astype(int) // frequency.week + before
        found.append(
            np.where((parts >= 0) & (parts <= before + after), parts, NONE).max(axis=1, initial=NONE)
        )
    return found
