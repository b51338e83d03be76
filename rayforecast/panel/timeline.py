"""The periods of a panel, and their dates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from rayforecast.job.data import Frequency

SEASON: dict[Frequency, int] = {"day": 7, "week": 52, "month": 12}
YEAR: dict[Frequency, int] = {"day": 364, "week": 52, "month": 12}


@dataclass(frozen=True)
class Timeline:
    """`length` periods of history from `start`, then `horizon` periods to forecast."""

    frequency: Frequency
    start: date
    length: int
    horizon: int
    month_day: int = 1
    """The day that months are stamped with; a shorter month uses its last, so 31 is the month's end."""

    @property
    def season(self) -> int:
        return SEASON[self.frequency]

    @property
    def year(self) -> int:
        """Periods back to the same time a year earlier, keeping the weekday."""
        return YEAR[self.frequency]

    @property
    def cutoff(self) -> date:
        return self.dates(np.array([self.length - 1]))[0].item()

    @property
    def first_ordinal(self) -> int:
        """The first period, counted from 1970: it lines up panels that start on different dates."""
        if self.frequency == "month":
            return int(np.datetime64(self.start, "M").astype(int))
        return int(np.datetime64(self.start, "D").astype(int)) // (7 if self.frequency == "week" else 1)

    def dates(self, periods: np.ndarray) -> np.ndarray:
        """The `datetime64[D]` stamp of each period number, which may lie outside the history."""
        if self.frequency != "month":
            return np.datetime64(self.start, "D") + periods * (7 if self.frequency == "week" else 1)
        months = np.datetime64(self.start, "M") + periods
        last_days = (months + 1).astype("datetime64[D]") - 1
        return np.minimum(months.astype("datetime64[D]") + (self.month_day - 1), last_days)

    def future(self) -> np.ndarray:
        return self.dates(self.length + np.arange(self.horizon))

    def until(self, origin: int) -> Timeline:
        """The timeline as it was when only `origin` periods had passed."""
        return replace(self, length=origin)
