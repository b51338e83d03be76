"""A small chain with known demand, which `compositions.py` plants situations in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import holidays
import numpy as np
import pandas as pd

HOLIDAYS = {
    # Name: a country, the holiday's label there, and the longest run-up in days.
    "Christmas": ("DE", "Christmas Day", 21),
    "Independence Day": ("US", "Independence Day", 6),
    "Labour Day": ("FR", "Labor Day", 4),
    "Easter": ("PL", "Easter Sunday", 14),
    "Thanksgiving": ("US", "Thanksgiving Day", 8),
    "Lunar New Year": ("SG", "Chinese New Year", 21),
    "Eid al-Fitr": ("TR", "Eid al-Fitr", 28),
}


@cache
def calendar(country: str, label: str = "") -> pd.DatetimeIndex:
    """A country's public holidays, or those with this label."""
    found = holidays.country_holidays(country, years=range(2010, 2029), observed=False, language="en_US")
    named = (date for date in found if any(name.startswith(label) for name in found.get_list(date)))
    return pd.DatetimeIndex(sorted(named))


@dataclass
class Slice:
    name: str
    rows: np.ndarray
    steps: np.ndarray


@dataclass
class Evidence:
    """One thing that a forecast of `rows` must estimate."""

    rows: np.ndarray
    links: np.ndarray
    """Steps by periods of history: whether the period's sales inform the step."""
    gain: float = 1
    """How many times its error enters the forecast."""


class World:
    """Arrays are series by period, through the history and the horizon."""

    def __init__(self, rng: np.random.Generator, frequency: str, years: int, names: list[str]):
        self.rng, self.frequency, self.names = rng, frequency, names
        self.holiday = str(rng.choice(list(HOLIDAYS)))
        self._lay_out_periods(years)
        self._lay_out_series()
        self.demand = self.usual.copy()
        self.orders = np.zeros(self.usual.shape)
        self.listed = np.ones(self.usual.shape, bool)
        self.odd = np.zeros(self.usual.shape, bool)
        """Periods whose sales say nothing about the future."""
        self.since = np.zeros(len(self.item), int)
        """The first period at the present level."""
        self.known: dict[str, np.ndarray] = {}
        self.country: str | None = None
        self.slices: list[Slice] = []
        self.evidence: list[Evidence] = []
        if frequency == "day":
            self.recurs(self.some("chain"), self.starts.day_of_week.to_numpy())

    def _lay_out_periods(self, years: int) -> None:
        rng, frequency = self.rng, self.frequency
        self.year, self.recent = {"day": (364, 56), "week": (52, 13), "month": (12, 6)}[frequency]
        self.horizon = int(rng.choice({"day": [14, 28], "week": [8, 13], "month": [3, 6]}[frequency]))
        least = max(years + 0.2, {"day": 0.45, "week": 1.1, "month": 2.1}[frequency])
        self.past = round(self.year * (least + rng.uniform(0, 3 if frequency == "month" else 1.2)))
        self.years = self.past // self.year
        first = pd.Timestamp("2022-01-01") + pd.Timedelta(days=int(rng.integers(3 * 365)))
        if any(name.startswith("holiday") for name in self.names):
            dates = calendar(*HOLIDAYS[self.holiday][:2])
            ahead = rng.uniform(0.1, 0.65) * self.horizon * 365 / self.year
            first = dates[dates.searchsorted(first)] - pd.Timedelta(days=int(ahead))
        if "unequal periods" in self.names:
            # No year has a 53rd week, which a short history could not foretell.
            edges = pd.Timestamp("2010-01-31") + pd.to_timedelta(7 * np.cumsum([0, *[4, 4, 5] * 72]), "D")
        else:
            every = {"day": "D", "week": "W-MON", "month": "MS"}[frequency]
            edges = pd.date_range("2010-01-01", "2028-01-01", freq=every)
        at = edges.searchsorted(first, "right") - 1
        edges = edges[at - self.past : at + self.horizon + 1]
        self.starts, self.days = edges[:-1], pd.date_range(edges[0], edges[-1], inclusive="left")
        self.lengths = (edges[1:] - edges[:-1]).days.to_numpy()
        self.middles = self.starts + pd.to_timedelta(self.lengths // 2, "D")
        self.time = np.arange(len(self.starts))

    def _lay_out_series(self) -> None:
        rng = self.rng
        stores = max(rng.choice([1, 1, 2, 2, 3, 4]), 2 if "opening" in self.names else 1)
        items = max(rng.choice([1, 2, 2, 3, 4, 6, 10]), 2 if stores == 1 or "launch" in self.names else 1)
        self.store, self.item = np.divmod(np.arange(stores * items), items)
        self.category = self.item % (1 + items // 3)
        self.week = np.exp(rng.uniform(0, 0.3) * rng.normal(size=7))
        if "holiday as Sunday" in self.names:
            self.week[6] *= 0.3
        self.week /= self.week.mean()
        low, high = {"day": (1, 300), "week": (3, 3000), "month": (10, 10000)}[self.frequency]
        volume = np.exp(rng.uniform(np.log(low), np.log(high))) * self.year / 365
        sizes = rng.lognormal(0, 0.4, stores)[self.store] * rng.lognormal(0, 0.7, items)[self.item]
        self.by_day = np.outer(volume * sizes, self.week[self.days.day_of_week])
        self.usual = self.total(self.by_day)
        self.spread = rng.choice([0, 0.1, 0.2, 0.3, 0.5]) * (1 if self.frequency == "day" else 0.6)
        """Sales have the variance `demand + (spread * demand) ** 2`."""

    def periods(self, **ranges: tuple[int, int]) -> int:
        """A whole number in the range that is given for this frequency."""
        return int(self.rng.integers(*ranges[self.frequency], endpoint=True))

    def some(self, *scopes: str) -> np.ndarray:
        """The series of one store, item or the like."""
        scope, series = self.rng.choice(scopes), np.arange(len(self.item))
        labels = series * 0 if scope == "chain" else series if scope == "series" else getattr(self, scope)
        return labels == self.rng.choice(labels)

    def total(self, by_day: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.asarray(by_day, float), self.lengths.cumsum() - self.lengths, axis=-1)

    def days_from(self, offset: float) -> np.ndarray:
        """Each day's distance from the nearest anniversary of `offset` days into the horizon."""
        return ((self.days - self.starts[self.past]).days.to_numpy() - offset + 182.625) % 365.25 - 182.625

    def scale(self, rows: np.ndarray, by_day: np.ndarray) -> None:
        before = self.total(self.by_day[rows])
        self.by_day[rows] *= by_day
        self.demand[rows] *= self.total(self.by_day[rows]) / np.where(before > 0, before, 1)

    def promote(self, column: str, rows: np.ndarray, on: np.ndarray, lift: float) -> None:
        self.known[column] = np.outer(rows, on).astype(int)
        self.demand[np.ix_(rows, on)] *= lift
        self.recurs(rows, np.where(on, 0, -1))

    def declare(self, country: str, dates: pd.DatetimeIndex, label: str) -> None:
        """Tell the job of holidays, by `data.holidays` or by a known column."""
        if self.rng.random() < 0.5:
            self.country = country
        else:
            labels = np.where(self.total(self.days.isin(dates)) > 0, label, "none")
            self.known["event"] = np.broadcast_to(labels, self.demand.shape)

    def informs(self, rows: np.ndarray, links: np.ndarray, gain: float = 1) -> None:
        self.evidence.append(Evidence(rows, np.broadcast_to(links, (self.horizon, self.past)), gain))

    def recurs(self, rows: np.ndarray, phases: np.ndarray) -> None:
        """Periods of one phase share an effect. Those of phase -1 have none."""
        ahead = phases[self.past :, None]
        self.informs(rows, (ahead == phases[: self.past]) & (ahead >= 0))

    def yearly(self, rows: np.ndarray) -> None:
        """Earlier years show the season, both of the horizon and of the periods that give the level."""
        days = (self.middles - self.middles[0]).days.to_numpy()
        apart = (days[self.past :, None] - days[: self.past] + 182.625) % 365.25 - 182.625
        self.informs(rows, np.abs(apart) <= (14 if self.frequency == "month" else 7))
        age = self.past - 1 - self.time[: self.past]
        then = (age >= self.year) & (age % self.year < self.recent)
        if self.demand[rows, : self.past][:, then].any():
            self.informs(rows, then)

    def trends(self, rows: np.ndarray, length: int) -> None:
        """The slope is the ratio of two halves, carried from the recent periods to the horizon."""
        halves = (self.past - 1 - self.time[: self.past]) // (length // 2)
        for half in (0, 1):
            self.informs(rows, halves == half, gain=(self.recent + self.horizon) / length)

    def name(self, name: str, rows: np.ndarray, on: np.ndarray | None = None, rest: str = "") -> None:
        """Add a slice of these series, and of one alone, since errors may cancel in a sum."""
        steps = np.ones(self.horizon, bool) if on is None else on[self.past :]
        if not rows.any():
            return
        alone = np.arange(len(rows)) == self.rng.choice(np.flatnonzero(rows))
        for label, at in [(name, steps), (rest, ~steps)]:
            if label and at.any():
                self.slices += [Slice(label, among, at) for among in [rows, alone][: min(rows.sum(), 2)]]

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
        """Draw the sales. With them come the known columns, and the job's `data` without its files."""
        rates = self.demand
        if self.spread:
            rates = rates * self.rng.gamma(self.spread**-2, self.spread**2, rates.shape)
        count = len(self.time)
        index = pd.DataFrame(
            {
                "store": np.repeat([f"s{store}" for store in self.store], count),
                "item": np.repeat([f"i{item}" for item in self.item], count),
                "date": np.tile(self.starts.date, len(self.item)),
            }
        )
        sales = index.assign(
            category=np.repeat([f"c{category}" for category in self.category], count),
            units=(self.rng.poisson(rates) + self.orders).ravel(),
        )[(self.listed & (self.time < self.past)).ravel()]
        data = {"date": "date", "keys": ["store", "item"], "target": "units", "frequency": self.frequency}
        data |= {"categories": ["category"], "known": list(self.known), "holidays": self.country}
        return sales, index.assign(**{name: values.ravel() for name, values in self.known.items()}), data
