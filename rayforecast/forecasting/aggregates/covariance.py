"""How the logarithm of a level's sales co-varies between periods: a sum of named patterns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import toeplitz

from rayforecast.forecasting.aggregates.calendar import Calendar
from rayforecast.panel.frequency import YEAR_DAYS

Variances = dict[str, float]

VARIANCES = {
    "noise": 1.0,
    "days": 0.6,
    "weeks": 1.0,
    "months": 1.0,
    "years": 2.0,
    "trend": 200.0,
    "annual_wave": 12.0,
    "season": 3.0,
    "time_of_year": 0.6,
    "time_of_month": 0.3,
    "day_of_month": 0.04,
    "weekday": 30.0,
    "weekday_drift": 0.4,
    "weekday_of_month": 0.05,
    "date": 0.12,
    "weekday_of_year": 0.2,
    "marked": 1.5,
    "marked_anniversary": 3.0,
    "label": 0.8,
    "near_label": 0.2,
}
"""Each pattern's variance, in units of a day's noise. Only their ratios matter."""
MEMORY = {"noise": 0.5, "days": 3, "weeks": 15, "months": 90, "years": 900}
"""The days over which each kind of drift fades."""
TREND_DAYS = 2000
UNKNOWN_LEVEL = 1e3
NEARBY = 0.3
"""A holiday acts on the periods around it with this share of its own variance."""
ALTERNATIVES = [
    VARIANCES
    | {name: VARIANCES[name] * peaks for name in ("time_of_year", "date")}
    | {name: VARIANCES[name] * noise for name in ("noise", "days")}
    for peaks in (1, 4, 16)
    for noise in (1, 6)
]
"""For weeks and longer periods. A jagged history may be peaks that return each year, or only noise."""


def covariance(calendar: Calendar, periods: np.ndarray, variances: Variances = VARIANCES) -> np.ndarray:
    """[periods, periods], for consecutive periods."""
    frequency = calendar.timeline.frequency
    gaps = np.arange(len(periods)) * frequency.days
    fading = np.exp(-gaps / (8 * YEAR_DAYS))
    matrix = toeplitz(_by_gap(gaps, fading, frequency.days, variances))
    if frequency.has_days_of_month:
        _add_month(matrix, calendar, periods, fading, variances)
    _add_special_days(matrix, calendar, periods, variances)
    _add_holidays(matrix, calendar, periods, variances)
    return matrix


def _by_gap(gaps: np.ndarray, fading: np.ndarray, days: float, variances: Variances) -> np.ndarray:
    """The patterns that depend only on the days between two periods."""
    in_year = YEAR_DAYS / np.pi * np.abs(np.sin(np.pi * gaps / YEAR_DAYS))
    # Drift that fades within a period mostly cancels in the period's sum.
    found = {name: min(1, 2 * memory / days) * np.exp(-gaps / memory) for name, memory in MEMORY.items()}
    found["noise"] = (gaps == 0) / days
    found["trend"] = (1 + gaps / TREND_DAYS) * np.exp(-gaps / TREND_DAYS)
    found["annual_wave"] = np.exp(-0.5 * (in_year / 70) ** 2)
    found["season"] = np.exp(-0.5 * (in_year / 30) ** 2) * fading
    found["time_of_year"] = np.exp(-in_year / 7) * fading
    if days == 1:
        found["weekday"] = (gaps % 7 == 0) * fading
        found["weekday_drift"] = (gaps % 7 == 0) * np.exp(-gaps / 90)
    return UNKNOWN_LEVEL + np.sum([variances[name] * pattern for name, pattern in found.items()], axis=0)


def _add_month(
    matrix: np.ndarray, calendar: Calendar, periods: np.ndarray, fading: np.ndarray, variances: Variances
) -> None:
    _, since, until = (part[periods] for part in calendar.month_days)
    # The last days are counted from the month's end, so that every month's last day is the same day.
    day = np.where(until < 7, 30 - until, since)
    near = np.exp(-31 / np.pi * np.sin(np.pi * np.arange(31) / 31) / 5)
    any_weekday = variances["time_of_month"] * near
    if calendar.timeline.frequency.has_weekdays:
        any_weekday[0] += variances["day_of_month"]
        same_weekday = variances["weekday_of_month"] * fading * (np.arange(len(periods)) % 7 == 0)
        matrix += toeplitz(near)[day][:, day] * toeplitz(same_weekday)
    matrix += toeplitz(any_weekday)[day][:, day] * toeplitz(fading)


def _add_special_days(
    matrix: np.ndarray, calendar: Calendar, periods: np.ndarray, variances: Variances
) -> None:
    # One month of the year differs from the next more reliably than one date does.
    gain = calendar.timeline.frequency.days**0.5
    for name, names in zip(("date", "weekday_of_year"), calendar.anniversaries, strict=False):
        matrix[names[periods, None] == names[periods]] += gain * variances[name]
    if len(calendar.labels):
        on, near = calendar.labels[:, periods], shifted(calendar.labels, (-1, 1))[:, periods]
        matrix += variances["label"] * (on.T @ on) + variances["near_label"] * (near.T @ near)


def _add_holidays(matrix: np.ndarray, calendar: Calendar, periods: np.ndarray, variances: Variances) -> None:
    """A marked period, and each of those around it, is like its counterpart in other years."""
    marked, frequency = np.flatnonzero(calendar.marks[periods]), calendar.timeline.frequency
    alike, *same = (
        names[periods[marked], None] == names[periods[marked]]
        for names in (calendar.marks, *calendar.anniversaries)
    )
    recurring = alike * np.mean(same[:2], axis=0)
    pattern = variances["marked"] / frequency.days * np.eye(len(marked))
    pattern += variances["marked_anniversary"] * recurring
    for lag in range(-frequency.holiday_reach, frequency.holiday_reach + 1):
        inside = (marked + lag >= 0) & (marked + lag < len(periods))
        among = marked[inside] + lag
        matrix[np.ix_(among, among)] += (NEARBY if lag else 1) * pattern[np.ix_(inside, inside)]


def shifted(values: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """[..., columns, periods] to [..., lags * columns, periods]. The ends are repeated."""
    periods = np.arange(values.shape[-1])
    return np.concatenate([values[..., np.clip(periods - lag, 0, periods[-1])] for lag in lags], axis=-2)
