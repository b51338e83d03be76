"""The periods of a panel, and their dates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from rayforecast.panel.frequency import Frequency


@dataclass(frozen=True)
class Timeline:
    """`length` periods of history from `start`, then `horizon` periods to forecast."""

    frequency: Frequency
    start: date
    length: int
    horizon: int
    month_day: int = 1
    """The day that months are stamped with; a shorter month uses its last, so 31 is the month's end."""
    fiscal_days: tuple[int, ...] = ()
    """On a fiscal calendar, each period's date in days since 1970, to over a year past the horizon."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "frequency", Frequency.of(self.frequency))

    @property
    def season(self) -> int:
        return self.frequency.season

    @property
    def year(self) -> int:
        """Periods back to the same time a year earlier, keeping the weekday."""
        return self.frequency.year

    @property
    def cutoff(self) -> date:
        return self.dates(np.array([self.length - 1]))[0].item()

    @property
    def first_ordinal(self) -> int:
        """The first period, counted from 1970: it lines up panels that start on different dates."""
        if self.fiscal_days:
            return round(self.fiscal_days[0] / self.frequency.days) + self.fiscal_offset
        if self.frequency.months:
            return int(np.datetime64(self.start, "M").astype(int)) // self.frequency.months
        return int(np.datetime64(self.start, "D").astype(int)) // int(self.frequency.days)

    @property
    def fiscal_offset(self) -> int:
        """The place of `start` in `fiscal_days`."""
        return self.fiscal_days.index(int(np.datetime64(self.start, "D").astype(int)))

    def dates(self, periods: np.ndarray) -> np.ndarray:
        """The `datetime64[D]` stamp of each period number, which may lie outside the history."""
        if self.fiscal_days:
            # Beyond the listed dates, the first or last year repeats.
            listed, year = periods + self.fiscal_offset, self.year
            beyond = np.maximum(listed - len(self.fiscal_days) + year, 0) // year
            years = np.where(listed < 0, listed // year, beyond)
            return (np.array(self.fiscal_days)[listed - years * year] + 364 * years).astype("datetime64[D]")
        if not self.frequency.months:
            return np.datetime64(self.start, "D") + periods * int(self.frequency.days)
        months = np.datetime64(self.start, "M") + periods * self.frequency.months
        last_days = (months + 1).astype("datetime64[D]") - 1
        return np.minimum(months.astype("datetime64[D]") + (self.month_day - 1), last_days)

    @property
    def first_month(self) -> int:
        """In months since 1970. A quarter that is dated at the end of a month ends there."""
        month = int(np.datetime64(self.start, "M").astype(int))
        return month - (self.frequency.months - 1) * (self.month_day >= 28)

    def first_days(self, periods: np.ndarray) -> np.ndarray:
        """Months and quarters are the calendar's, and other periods are taken to start on their date."""
        if self.frequency.months and not self.fiscal_days:
            months = np.datetime64(0, "M") + self.first_month + periods * self.frequency.months
            return months.astype("datetime64[D]")
        return self.dates(periods)

    def future(self) -> np.ndarray:
        return self.dates(self.length + np.arange(self.horizon))

    def until(self, origin: int) -> Timeline:
        """The timeline as it was when only `origin` periods had passed."""
        return replace(self, length=origin)

    def latest(self, periods: int) -> Timeline:
        """With at most that much history, up to the same cutoff."""
        skipped = max(self.length - periods, 0)
        return replace(self, start=self.dates(np.array([skipped]))[0].item(), length=self.length - skipped)
