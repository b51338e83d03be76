"""Counts over a sample of the sales: which columns repeat, and which follow from others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rayforecast.data.readers.numbers import read_number
from rayforecast.data.scaffold.sample import TableSample


class SalesRows:
    """`amounts` were read as numbers, and the other columns as labels."""

    def __init__(self, sample: TableSample, date: str, amounts: list[str]) -> None:
        self.date, self.complete, rows = date, sample.complete, sample.rows.assign()
        self.rows, files = rows[rows[date].notna()], sample.files[rows[date].notna().to_numpy()]
        self._groups: dict[frozenset[str], np.ndarray] = {}
        if len(files) and files.min() < files.max():
            # Exports that overlap would make rows look repeated under the right keys.
            same = self.groups([name for name in rows if name not in amounts])
            first_file = files[np.unique(same, return_index=True)[1]]
            self.rows, self._groups = self.rows[first_file[same] == files], {}
        self.dates = self.count([date])

    def groups(self, columns: list[str]) -> np.ndarray:
        """A number for each row's combination of values."""
        if not columns:
            return np.zeros(len(self.rows), np.int32)
        if frozenset(columns) in self._groups:
            return self._groups[frozenset(columns)]
        codes = pd.factorize(self.rows[columns[-1]], use_na_sentinel=False)[0]
        if columns[:-1]:
            codes = pd.factorize(
                self.groups(columns[:-1]).astype(np.int64) * (codes.max(initial=0) + 1) + codes
            )[0]
        if len(self._groups) > 16:
            self._groups.pop(next(iter(self._groups)))
        return self._groups.setdefault(frozenset(columns), codes.astype(np.int32))

    def count(self, columns: list[str]) -> int:
        return int(self.groups(columns).max(initial=-1)) + 1

    def repeats(self, keys: list[str]) -> int:
        """The rows beyond one for each series and date."""
        return len(self.rows) - self.count([self.date, *keys])

    def blanks(self, name: str) -> int:
        return int(self.rows[name].isna().sum())

    def follows_date(self, name: str) -> bool:
        """As a weekday does."""
        return self.count([name]) > 1 and self.count([self.date, name]) == self.dates

    def restates_date(self, name: str) -> bool:
        """Whether a column is the weekday, the day of the month, the month, the quarter or the year."""
        if name not in self.rows or not self.follows_date(name):
            return False
        dates = pd.DatetimeIndex(self.rows[self.date].to_numpy(np.int64).astype("datetime64[D]"))
        values = self.groups([name]).astype(np.int64)
        return any(
            self.count([name])
            == unit.nunique()
            == len(pd.unique(values * 10_000 + unit.to_numpy()))
            < self.dates / 2
            for unit in (dates.day_of_week, dates.day, dates.month, dates.quarter, dates.year)
        )

    def numbers(self, name: str) -> pd.Series:
        """Empty where a label is no number."""
        if not isinstance(self.rows[name].dtype, pd.CategoricalDtype):
            return self.rows[name]
        labels = self.rows[name].cat
        values = pd.to_numeric(labels.categories, errors="coerce").to_numpy(float, copy=True)
        for entry in np.flatnonzero(np.isnan(values)):
            # These have no fractions, so `1.000` is a thousand and `3,00` is three.
            readings = [v for v in read_number(labels.categories[entry]) if v is not None and not v % 1]
            values[entry] = max(readings, default=np.nan)
        return pd.Series(np.append(values, np.nan)[labels.codes], self.rows.index)

    def counts_within_dates(self, name: str) -> bool:
        """Whether a column counts from the same start on each date, and as far as that date's trade goes."""
        days = self.numbers(name).groupby(self.rows[self.date]).agg(["min", "max", "nunique"])
        unbroken = (days["max"] - days["min"] + 1 == days["nunique"]) & (days["min"] == days["min"].min())
        return bool(
            unbroken.mean() > 0.95
            and days["max"].value_counts(normalize=True).max() < 0.4
            and days["max"].diff().lt(0).any()
        )

    def recurrence(self, name: str) -> float:
        """The share of rows whose value is also seen on another date. For a receipt's number it is none."""
        values, firsts = self.groups([name]), np.unique(self.groups([self.date, name]), return_index=True)[1]
        return float((np.bincount(values[firsts])[values] > 1).mean()) if self.dates > 1 else 1.0

    def is_fixed_by(self, name: str, other: str) -> bool:
        """As a postcode is by the customer, though one may move house. A column of mostly 1s is not."""
        groups, rows = self.count([other]), len(self.rows)
        if rows < 3 * groups or min(groups, self.count([name])) < 2:
            return False
        pairs = self.groups([other, name])
        sizes = pd.Series(np.bincount(pairs)[pairs]).groupby(self.groups([other])).max()
        return bool(rows - sizes.sum() <= 0.1 * (rows - np.bincount(self.groups([name])).max()))

    def receipts(self, columns: list[str]) -> list[str]:
        """Those that number an order: it has one date, and often several lines."""
        return [
            name
            for name in columns
            if self.dates < self.count([name]) < 0.9 * len(self.rows) and self.recurrence(name) < 0.1
        ]

    def numbers_lines(self, name: str, receipt: str) -> bool:
        """Whether a column counts the lines of each order, in ones or in tens."""
        values = self.numbers(name)
        steps = values.groupby(self.groups([receipt])).diff().dropna()
        return len(steps) >= 8 and any((steps == step).mean() > 0.9 for step in (1, 10))

    def explains(self, name: str, values: pd.Series) -> float:
        """The share of the variance of `values` that a column accounts for, beyond what chance gives."""
        logs = np.log(values.where((values > 0) & np.isfinite(values)))
        rest = logs - logs.groupby(self.groups([name])).transform("mean")
        freedom = logs.count() - self.count([name])
        return float(1 - (rest**2).sum() / freedom / logs.var()) if freedom > 0 and logs.var() > 1e-9 else 0.0

    def has_in_turn(self, code: str, name: str) -> bool:
        """Whether each code has its own names, and some have had several, one after another."""
        pairs, codes = self.count([code, name]), self.count([code])
        if not 1 < codes < pairs <= 1.1 * self.count([name]) or self.blanks(code) > self.blanks(name):
            return False
        spans = self.rows.groupby([code, name], observed=True)[self.date].agg(["min", "max"])
        spans = spans.sort_values("min")
        before = spans["max"].groupby(level=0, observed=True).shift().dropna()
        # Tills may take some days to learn a new name.
        overlaps = before - spans["min"][before.index] > 0.05 * (spans["max"].max() - spans["min"].min())
        return bool(len(overlaps) and overlaps.mean() <= 0.1)

    def has_one_row_each(self, keys: list[str]) -> bool:
        """Whether series and dates repeat far less often than they would among till lines."""
        sizes, repeats = np.bincount(self.groups(keys)).astype(float), self.repeats(keys)
        by_chance = (sizes * (sizes - 1) / 2).sum() / self.dates
        dense = not repeats and len(self.rows) >= 0.5 * len(sizes) * self.dates
        return dense or (by_chance >= 5 and repeats <= 0.05 * min(by_chance, len(self.rows)))
