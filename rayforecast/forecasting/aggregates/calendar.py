"""What all levels share: the days that the known columns mark, and those on which the business is closed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rayforecast.effects.calendar import dates
from rayforecast.forecasting.aggregates.history import LevelHistory
from rayforecast.panel.timeline import Timeline
from rayforecast.relations.hierarchy.absence import running_mean

CLOSED_BELOW = 0.12
"""A period is closed when the total is under this share of its recent mean."""
RARE = 0.2
"""A known column marks special periods while it is set in less than this share of them."""
RECENT_CYCLES = 8


@dataclass(frozen=True)
class Calendar:
    """Each array's value for a period depends only on that period and earlier ones."""

    timeline: Timeline
    closed: np.ndarray
    """[T]: 1 where the total was next to nothing, 0 where it was not, NaN where it is unknown."""
    marks: np.ndarray
    """int [T + H]: 0 for an ordinary period; periods with the same rare flags and labels share a number."""
    labels: np.ndarray
    """As `LevelHistory.labels`."""

    @classmethod
    def of(cls, total: LevelHistory, timeline: Timeline) -> Calendar:
        sales = total.sales[0]
        # A mean of roots, so that the days after one huge order do not look closed.
        recent = np.square(running_mean(np.sqrt(sales), max(timeline.frequency.recent, 8)))
        closed = np.where(np.isnan(sales) | (recent == 0), np.nan, sales < CLOSED_BELOW * recent)
        flags = np.concatenate([total.flags, total.labels]) > 0.5
        flags &= flags.cumsum(axis=1) < RARE * (np.arange(flags.shape[1]) + 1 + 1 / RARE)
        # The column of no flags sorts first, and so is number 0.
        padded = np.pad(flags, ((1, 0), (1, 0)))
        marks = np.unique(padded, axis=1, return_inverse=True)[1].ravel()[1:]
        return cls(timeline, closed, marks, total.labels)

    @cached_property
    def dates(self) -> np.ndarray:
        return self.timeline.dates(np.arange(len(self.marks)))

    @cached_property
    def month_days(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return dates.month_days(self.dates)

    @cached_property
    def anniversaries(self) -> list[np.ndarray]:
        """Names for a period's place in the year. A period without one has a name that no other shares."""
        periods = np.arange(len(self.marks))
        if not self.timeline.frequency.has_weekdays:
            return [periods % self.timeline.year]
        return [
            np.where(names == dates.NONE, -1 - periods, names) for names in dates.anniversaries(self.dates)
        ]

    @cached_property
    def _habit(self) -> np.ndarray:
        """[T]: how often each period's weekday has lately been closed on ordinary days, up to that period."""
        cycle, periods = self.timeline.frequency.week, len(self.closed)
        ordinary = np.where(self.marks[:periods] == 0, self.closed, np.nan)
        weeks = np.pad(ordinary, (0, -periods % cycle), constant_values=np.nan).reshape(-1, cycle)
        rate = running_mean(weeks.T, RECENT_CYCLES).T.ravel()[:periods]
        # One closed Tuesday is not a habit, and one open Sunday does not end one.
        return np.clip((rate - 0.15) / 0.7, 0, 1)

    def closing(self, origin: int) -> np.ndarray:
        """[H]: the chance that each period ahead is closed, judged when `origin` periods had passed."""
        ahead = origin + np.arange(self.timeline.horizon)
        latest = ahead - self.timeline.frequency.week * ((ahead - origin) // self.timeline.frequency.week + 1)
        habit = np.where(latest >= 0, self._habit[np.maximum(latest, 0)], 0)
        closed = self.closed[:origin] == 1
        telling = ~np.isnan(self.closed[:origin]) & (self._habit[:origin] < 0.5)
        alike = (self.marks[ahead, None] == self.marks[:origin]) & telling
        same = [alike & (names[ahead, None] == names[:origin]) for names in self.anniversaries]

        def rate(among: np.ndarray, prior: np.ndarray | float, strength: float) -> np.ndarray:
            return ((among & closed).sum(axis=1) + strength * prior) / (among.sum(axis=1) + strength)

        marked = rate(np.logical_or.reduce(same), rate(alike, 0, 0.1), 0.05)
        # With nothing to mark it, a closure must recur before it is believed: one alone may be a storm.
        recurring = [rate(days, 0, 0.01) * ((days & closed).sum(axis=1) > 1) for days in same]
        unmarked = np.max(recurring, axis=0)
        return np.maximum(habit, np.where(self.marks[ahead] > 0, marked, unmarked * (unmarked > 0.6)))
