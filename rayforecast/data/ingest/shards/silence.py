"""Which groups of series have had no rows for longer than their own history explains.

G is the groups of one level, such as the stores, and W the last periods of history.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayforecast.data.ingest.dates.gaps import CHANCE, FEAST_DAYS, gap_chance, runs_of, usual_weekdays
from rayforecast.panel.frequency import Frequency

_PATIENCE_DAYS = 56
"""A feed is mended within this time. A longer silence is a closure, and an older one is history."""
_PRODUCT_PATIENCE_DAYS = 14
"""Feeds come by store or by date. A product that is still missing everywhere has more likely been dropped."""
_TRICKLE = 0.1
"""A group with at most this share of its usual rows has none but strays."""
_ON_SALE = 0.25
"""With less than this share of it open, listed and in stock, a group may well sell nothing."""
_HOLIDAY_DAYS = 6
"""Gaps up to this long can be a habit. Longer ones are outages or seasons."""
_RESTLESS_STOPS, _RESTLESS_SHARE = 4, 0.02
"""Products sell out and are dropped. Where so many have, at so many times, a stop says nothing of a feed."""
_FEW_ROWS = 2
"""A group with no more rows a period than this comes and goes as a product does."""


@dataclass(frozen=True)
class Silence:
    group: int
    periods: np.ndarray
    """Those of the W in which rows were due and did not come."""
    closed: bool
    """Whether it has outlasted `patience`, so that its periods stay as they are."""


def patience(frequency: Frequency, products: bool = False) -> int:
    return max(round((_PRODUCT_PATIENCE_DAYS if products else _PATIENCE_DAYS) / frequency.days), 2)


def window(frequency: Frequency) -> int:
    """W: enough to compare any silence that is reported with the same time a year before."""
    return frequency.year + 3 * patience(frequency)


def _due(idle: np.ndarray, expected: np.ndarray, frequency: Frequency) -> np.ndarray:
    """bool [G, W]: the group could sell, usually does on that weekday, and was not shut a year before."""
    due = expected > _ON_SALE * np.maximum.accumulate(expected, axis=1)
    weekday = np.arange(idle.shape[1]) % frequency.week
    sold, days = (cells @ np.eye(frequency.week, dtype=np.float32)[weekday] for cells in (due & ~idle, due))
    due &= usual_weekdays(sold, days)[:, weekday]
    shut = due & idle
    for lag in (364, 365, 366) if frequency.has_weekdays else (frequency.year,):
        due[:, lag:] &= ~(idle[:, lag:] & shut[:, :-lag])
    return due


def find_silences(
    rows: np.ndarray, expected: np.ndarray, surprise: np.ndarray, frequency: Frequency, products: bool = False
) -> tuple[list[Silence], np.ndarray]:
    """The recent silences, and bool [G, W] of where a group had no rows, whatever the cause.

    `rows` [G, W] counts the series that have a row, and `expected` those that would at their usual rate.
    `surprise` is minus the log of the chance that none would, if each went its own way.
    """
    idle = rows <= _TRICKLE * expected
    due = _due(idle, expected, frequency)
    limit, width = patience(frequency), rows.shape[1]
    stops, found, cells, empty = [], [], due.sum(), (due & idle).sum()
    # A group must have traded for a while to be missed.
    for group in np.flatnonzero((due & idle).any(axis=1) & ((due & ~idle).sum(axis=1) > limit / 4)):
        periods = np.flatnonzero(due[group])
        starts, lengths = runs_of(idle[group, periods])
        restless = products or expected[group].max() <= _FEW_ROWS
        # What bounds the odds for a group with no other gap: its series' own rates, and its peers' record.
        bound = np.minimum(np.exp(-surprise[group, periods[starts]]), (empty - lengths + 1) / (cells + 1))
        chances = _chances(lengths, bound, len(periods), frequency)
        for gap in np.flatnonzero(chances < CHANCE / len(rows)):
            own = periods[starts[gap] :][: lengths[gap]]
            stops += [(group, own[0])] * bool(restless)
            year_ago = np.abs(periods[starts] + frequency.year - own[0]) <= FEAST_DAYS / frequency.days + 1
            young = restless and _is_young(periods, own, frequency)
            before = periods[: starts[gap]][-limit:]
            # A feed stops at once. Rows that had already dwindled to half are demand that ran out.
            faded = len(before) and np.median(rows[group, before] / expected[group, before]) < 0.5
            if young or faded or _is_yearly(own, lengths[year_ago], frequency):
                continue
            span, lasts = own[-1] - own[0] + 1, own[-1] == periods[-1]
            if own[-1] >= width - limit and span <= limit * (1 + lasts):
                closed = span > patience(frequency, products and bool(lasts))
                found.append((Silence(int(group), own, bool(closed)), restless))
    groups, times = ({stop[part] for stop in stops} for part in (0, 1))
    ordinary = len(times) >= _RESTLESS_STOPS and len(groups) >= _RESTLESS_SHARE * len(rows)
    return [silence for silence, restless in found if not (ordinary and restless)], idle


def _chances(lengths: np.ndarray, bound: np.ndarray, periods: int, frequency: Frequency) -> np.ndarray:
    """How likely each gap is by the group's other gaps, less the longest, which may have been an outage."""
    third, second, first = np.sort(np.append(lengths, [0, 0]))[-3:]
    longest, precedent = np.where(lengths == first, second, first), np.where(lengths >= second, third, second)
    others, count = lengths.sum() - lengths - longest, periods - lengths - longest
    smoothed = gap_chance(lengths, others, count)
    chances = np.where(others > 0, smoothed, np.minimum(smoothed, bound**lengths))
    habit = np.minimum(precedent, max(_HOLIDAY_DAYS / frequency.days, 1))
    return np.where(lengths > habit, chances, 1)


def _is_yearly(own: np.ndarray, year_ago: np.ndarray, frequency: Frequency) -> bool:
    """Whether about as long a gap began at about this time last year: a holiday, or the end of a season."""
    return bool(year_ago.max(initial=0) >= min(len(own), patience(frequency)) / 2 + 0.5)


def _is_young(periods: np.ndarray, own: np.ndarray, frequency: Frequency) -> bool:
    """Whether it came and went within half a year, as a product does in its first season."""
    return bool(periods[0] >= frequency.week and own[0] - periods[0] < frequency.year / 2)
