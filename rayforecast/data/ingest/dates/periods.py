"""The period that each day falls in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rayforecast.data.ingest.dates.spacing import months_of
from rayforecast.data.ingest.findings import as_day
from rayforecast.panel.dataset import StrayEnd
from rayforecast.panel.timeline import Timeline


@dataclass(frozen=True)
class Periods:
    timeline: Timeline
    last_day: int
    """No sales row after this day is history."""
    stamped: bool
    """Whether the sales come as one date for each period, and not as days to be summed."""
    idle_weekdays: tuple[int, ...] = ()
    """Where days are summed, the weekdays on which nothing ever sold, as days since 1970 modulo 7."""
    moved: tuple[tuple[int, int], ...] = ()
    """Each date of the sales that a holiday moved, ascending, with the date that it stands for."""
    loosely_dated: bool = False
    """Whether a period's one date may be any day in it, such as its first working day."""
    stray_end: StrayEnd | None = None

    def of(self, days: np.ndarray | int) -> np.ndarray:
        """The period of each day. Months and quarters are the calendar's, and others start on their date."""
        return self._of(self.put_back(days))

    def of_observed(self, days: np.ndarray) -> np.ndarray:
        """A period's date may be its last day, so what is observed between dates counts for the next."""
        if self.stamped and self.in_weeks:
            return self._of(self.put_back(days) - 1) + 1
        return self.of(days)

    def of_stock(self, days: np.ndarray) -> np.ndarray:
        """Like `of_observed`, but a week that is dated on its Monday is taken to start there."""
        return self.of_observed(days) if self.may_end_on_date else self.of(days)

    @property
    def in_weeks(self) -> bool:
        """Whether periods are whole weeks, and not days or calendar months."""
        return self.timeline.frequency.name == "week" or bool(self.timeline.fiscal_days)

    @property
    def may_end_on_date(self) -> bool:
        """Whether a period's date could be its last day as well as its first."""
        return self.stamped and self.in_weeks and self.timeline.start.weekday() != 0

    def put_back(self, days: np.ndarray | int) -> np.ndarray:
        days = np.asarray(days, np.int32)
        if not self.moved:
            return days
        given, usual = np.array(self.moved, np.int32).T
        place = np.minimum(np.searchsorted(given, days), len(given) - 1)
        return np.where(given[place] == days, usual[place], days)

    def _of(self, days: np.ndarray) -> np.ndarray:
        timeline, frequency = self.timeline, self.timeline.frequency
        if stamps := timeline.fiscal_days:
            period = np.searchsorted(stamps, days, side="right") - 1
            before = (days - stamps[0]) // round(frequency.days)
            return (np.where(period < 0, before, period) - timeline.fiscal_offset).astype(np.int32)
        if frequency.months:
            months = months_of(days) - np.int32(timeline.first_month)
            return months // frequency.months if frequency.months > 1 else months
        offsets = days - np.int32(as_day(timeline.start))
        return offsets // 7 if frequency.name == "week" else offsets

    def first_days(self, periods: np.ndarray) -> np.ndarray:
        return self.timeline.first_days(periods).astype(np.int32)

    def first_day(self, period: int) -> int:
        return int(self.first_days(np.array([period]))[0])

    def trades_on(self, days: np.ndarray) -> np.ndarray:
        return ~np.isin(days % 7, self.idle_weekdays)

    def trading_days(self, count: int) -> np.ndarray:
        """How many days each of the first `count` periods has, less the weekdays that never trade."""
        days = np.arange(self.first_day(0), self.first_day(count))
        return np.bincount(self._of(days[self.trades_on(days)]), minlength=count)

    def last(self, history: int | None) -> Periods:
        """Only the last `history` periods."""
        return replace(self, timeline=self.timeline.latest(history or self.timeline.length))
