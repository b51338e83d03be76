"""The terms of the regression. Each has a value for every period of the history and the horizon."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rayforecast.effects.calendar.dates import day_of_month, period_bounds
from rayforecast.panel.arrays import departures
from rayforecast.panel.frequency import YEAR_DAYS
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline

FREE, LARGE, MODERATE, SMALL = 3.0, 0.3, 0.1, 0.03
"""Prior sizes of a term's effect, in logs."""
MOST_COLUMNS, MOST_LABELS, MOST_CROSSED = 12, 8, 3
RESTING = 0.5
"""A flag, such as a promotion, has one value in at least this share of the periods. A price does not."""


@dataclass(frozen=True)
class Regressor:
    values: np.ndarray
    """float32 [U, periods], with a row for each distinct plan, as in `Covariate`."""
    size: float
    family: str
    """Series differ equally in the terms of one family, such as the weekdays."""
    index: np.ndarray | None = None
    """[N]: each series' row of `values`. None if there is one row."""

    def of(self, rows: np.ndarray) -> np.ndarray:
        return self.values if self.index is None else self.values[self.index[rows]]


def _term(values: np.ndarray, size: float, family: str, index: np.ndarray | None = None) -> Regressor:
    values = np.atleast_2d(values).astype(np.float32)
    return Regressor(values, size, family, index if len(values) > 1 else None)


def _tents(place: np.ndarray, count: int) -> np.ndarray:
    """[count, days]: overlapping triangles around a cycle, for a `place` in it from 0 to 1."""
    distance = (place * count - np.arange(count)[:, None] + count / 2) % count - count / 2
    return np.maximum(1 - np.abs(distance), 0)


def calendar_terms(timeline: Timeline, first: int) -> Iterator[Regressor]:
    """The level and its changes, the weekday, and what the effects have left of the month and the year."""
    frequency, end = timeline.frequency, timeline.length
    periods, span = np.arange(first, end + timeline.horizon), 2 * frequency.recent
    yield _term(np.ones(len(periods)), FREE, "level")
    for last in range(end, first + 1, -span):
        yield _term(np.clip((periods - last) / span, -1, 0), MODERATE, "change")
    for weekday in range(7 * frequency.has_weekdays):
        yield _term(periods % 7 == weekday, LARGE, f"weekday {weekday}")
    bounds = period_bounds(timeline)[first:]
    days, starts = np.arange(bounds[0], bounds[-1]), (bounds[:-1] - bounds[0]).astype(int)
    lengths, cycles = np.diff(bounds).astype(int), []
    if frequency.has_days_of_month and (end - first) * frequency.days > 90:
        cycles.append(("month", SMALL, day_of_month(days) / 31, 6))
    if end - first > frequency.year:
        cycles.append(("year", SMALL, days.astype(int) / YEAR_DAYS % 1, min(frequency.year, 6)))
    for family, size, place, count in cycles:
        for values in np.add.reduceat(_tents(place, count), starts, axis=1) / lengths:
            yield _term(values, size, family)


def _around(flag: Covariate, name: str) -> Iterator[Regressor]:
    """The period before and the period after."""
    padded = np.pad(flag.values, ((0, 0), (1, 1)), "edge")
    yield _term(padded[:, 2:], MODERATE, f"before {name}", flag.index)
    yield _term(padded[:, :-2], MODERATE, f"after {name}", flag.index)


def _crossed(flags: dict[str, Covariate], weekdays: np.ndarray | None) -> Iterator[Regressor]:
    """Each flag by weekday, and each pair of flags."""
    for name, flag in flags.items():
        for day in range(7) if weekdays is not None else []:
            yield _term(flag.values * (weekdays == day), MODERATE, f"{name} by weekday", flag.index)
    for one, other in combinations(flags.values(), 2):
        pairs, index = np.unique([one.index, other.index], axis=1, return_inverse=True)
        yield _term(one.values[pairs[0]] * other.values[pairs[1]], MODERATE, "pair", index.ravel())


def known_terms(panel: Panel, first: int) -> Iterator[Regressor]:
    """A value ahead is held within the range of the past."""
    end, flags = panel.timeline.length - first, {}
    for name, column in list(panel.known.items())[:MOST_COLUMNS]:
        values, index = column.values[:, first:], column.index
        values = np.nan_to_num(values, nan=-1) if column.labels else values
        seen, counts = np.unique(values[:, :end][~np.isnan(values[:, :end])], return_counts=True)
        if len(seen) < 2:
            continue
        rest, *others = seen[np.argsort(-counts, kind="stable")[: MOST_LABELS + 1]]
        if column.labels:
            yield from (_term(values == label, LARGE, name, index) for label in others if len(others) > 1)
            flags[name] = Covariate((values != rest).astype(np.float32), index)
        elif counts.max() >= RESTING * counts.sum():
            moves = np.nan_to_num(values.clip(seen[0], seen[-1]) - rest)
            flags[name] = Covariate(moves / (seen[-1] - seen[0]), index)
            if rest > 0 and seen[0] >= 0 and len(seen) > 2:
                # Sales follow the open days of a week in proportion, which is a slope of 1 on their log.
                yield _term(np.log(np.maximum(1 + moves / rest, 0.05)), FREE, f"log {name}", index)
        else:
            moves = departures(values, end)
            past = moves[:, :end]
            yield _term(moves.clip(past.min(), past.max()) / (past.std() + 1e-9), MODERATE, name, index)
    for name, flag in flags.items():
        yield _term(flag.values, FREE, f"{name} on", flag.index)
        yield from _around(flag, name)
    weekdays = np.arange(first, first + end + panel.timeline.horizon) % 7
    busiest = sorted(flags, key=lambda name: -np.mean(flags[name].values[:, :end] != 0))[:MOST_CROSSED]
    crossed = {name: flags[name] for name in busiest}
    yield from _crossed(crossed, weekdays if panel.timeline.frequency.has_weekdays else None)
