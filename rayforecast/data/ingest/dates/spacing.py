"""What the spacing of the sales' dates says: their frequency, and the day that periods are stamped with.

Every function takes sorted, distinct days since 1970.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayforecast.data.ingest.dates.fiscal import fiscal_calendar
from rayforecast.panel.frequency import FREQUENCIES, Frequency, FrequencyName

MONTH_END = 31
_MOVE_DAYS = {"week": 3, "month": 4, "quarter": 4}
"""The furthest that a holiday moves a date."""


@dataclass(frozen=True)
class Stamps:
    """The dates are one for each period, on a fixed weekday or day of the month."""

    days: np.ndarray
    """Each date, with those that a holiday moved put back."""
    month_day: int = 1


def frequency_of(days: np.ndarray) -> FrequencyName:
    """The longest period that the dates are one for each of; `day` if there is none."""
    if len(days) < 2:
        return "day"
    for name in ("quarter", "month", "four_week", "week"):
        frequency = FREQUENCIES[name]
        if name == "four_week" and find_stamps(days, FREQUENCIES["month"]):
            continue
        if fiscal_calendar(days, frequency) and (name != "four_week" or len(days) > 2):
            return frequency.name
        if name != "four_week" and (find_stamps(days, frequency, loosely=True) or one_each(days, frequency)):
            return frequency.name
    return "day"


def months_of(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int32)


def month_starts(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int32)


def on_day(months: np.ndarray, day: int) -> np.ndarray:
    """That day of each month, or the last of a shorter one."""
    return np.minimum(month_starts(months) + day, month_starts(months + 1)) - 1


def are_totals(days: np.ndarray, frequency: Frequency) -> bool:
    """Whether the dates are about a period apart, or more, and so are not days to be summed."""
    return len(days) >= 4 and bool(np.quantile(np.diff(days), 0.2) >= 0.7 * frequency.days)


def one_each(days: np.ndarray, frequency: Frequency) -> bool:
    """Whether calendar periods have a date each, on no fixed day: the first working day, say."""
    if not are_totals(days, frequency):
        return False
    steps = np.diff(months_of(days) // frequency.months if frequency.months else (days + 3) // 7)
    return bool(steps.min() >= 1 and (steps == 1).mean() >= 0.8)


def find_stamps(days: np.ndarray, frequency: Frequency, loosely: bool = False) -> Stamps | None:
    """A tenth of the dates may have been moved, or `loosely` under half if each leaves its own day free."""
    if frequency.months:
        months = months_of(days)
        numbers = (days - month_starts(months) + 1).astype(int)
        # Of equals, the month's end goes first, and then the latest day.
        options = sorted({MONTH_END, *numbers.tolist()}, reverse=True)
        month_day = max(options, key=lambda day: int((on_day(months, day) == days).sum()))
        near = on_day(months + np.arange(-1, 2)[:, None], month_day)
        stamps = near[np.abs(near - days).argmin(axis=0), np.arange(len(days))]
        if (np.diff(months_of(stamps)) % frequency.months).any():
            return None
    else:
        month_day, weekday = 1, int(np.bincount(days % 7).argmax())
        stamps = days + (weekday - days + 3) % 7 - 3
    moved = int((stamps != days).sum())
    if moved:
        free = len(np.unique(stamps)) == len(days)
        most = max(0.1 * len(days), free * (0.45 * len(days) if loosely else 1))
        if moved > most or np.abs(stamps - days).max() > _MOVE_DAYS[frequency.name]:
            return None
        if not are_totals(np.unique(stamps), frequency):
            return None
    return Stamps(stamps.astype(np.int32), month_day)
