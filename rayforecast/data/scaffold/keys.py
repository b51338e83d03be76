"""Which columns name a series. A key repeats over time, and does not follow from the date."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.preview import TablePreview
from rayforecast.data.scaffold.sample import TableSample

_MOST_ADDED = 4
_CHOICES_SHOWN = 6


class SalesRows:
    """Counts over a sample of the sales, whose columns were read as labels."""

    def __init__(self, sample: TableSample, date: str) -> None:
        self.date, self.complete, rows = date, sample.complete, sample.rows.assign()
        self.rows, files = rows[rows[date].notna()], sample.files[rows[date].notna().to_numpy()]
        self._groups: dict[frozenset[str], np.ndarray] = {}
        if len(files) and files.min() < files.max():
            # Exports that overlap would make rows look repeated under the right keys.
            same = self.groups(list(rows))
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
        labels = self.rows[name].cat
        values = pd.to_numeric(labels.categories, errors="coerce").to_numpy(float)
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

    def has_one_row_each(self, keys: list[str]) -> bool:
        """Whether series and dates repeat far less often than they would among till lines."""
        sizes, repeats = np.bincount(self.groups(keys)).astype(float), self.repeats(keys)
        by_chance = (sizes * (sizes - 1) / 2).sum() / self.dates
        dense = not repeats and len(self.rows) >= 0.5 * len(sizes) * self.dates
        return dense or (by_chance >= 5 and repeats <= 0.05 * min(by_chance, len(self.rows)))


@dataclass(frozen=True)
class KeyChoice:
    keys: list[str]
    sure: bool
    """Whether the sales have one row for each series and date. Till lines can be summed in many ways."""


def choose_keys(rows: SalesRows, preview: TablePreview, free: list[str], shared: list[str]) -> KeyChoice:
    """`free` is the columns that have no other role, and `shared` those of them that a side table has too."""
    candidates = [name for name in free if _may_be_key(rows, preview, name)]
    candidates.sort(key=lambda name: (_product_rank(name), name not in shared, names.is_incidental(name)))
    named: list[str] = []
    for name in sorted(
        filter(names.is_likely_key, candidates), key=lambda n: not names.suggests(n, names.STORE)
    ):
        after_store = (
            len(named) == 1
            and names.suggests(named[0], names.STORE)
            and not names.suggests(name, names.STORE)
        )
        if not named or after_store or rows.count([*named, name]) > rows.count(named):
            named.append(name)
    keys = _widened(rows, named, candidates)
    if rows.has_one_row_each(keys) or (keys == named and named and not rows.repeats(keys)):
        return KeyChoice(
            sorted(keys, key=lambda name: (not names.suggests(name, names.STORE), free.index(name))), True
        )
    if not rows.repeats([]) and not any(_product_rank(name) < 3 for name in candidates):
        return KeyChoice([], True)
    keys = _for_till_lines(rows, preview, candidates, shared)
    # A wholesaler's series may be its customers.
    customers = [name for name in free if not keys and names.is_likely_key(name, "customer|client|kunde")]
    if customers and rows.has_one_row_each(customers[:1]):
        return KeyChoice(customers[:1], True)
    return KeyChoice(keys, False)


def _may_be_key(rows: SalesRows, preview: TablePreview, name: str) -> bool:
    likely, labels = names.is_likely_key(name), preview.numbers(name) < 0.5
    product = labels and _product_rank(name) < 2
    if not likely:
        measure = names.suggests(name, "|".join([names.NOT_SALES, *names.TARGETS])) and not product
        of_receipt = names.suggests(name, names.RECEIPT) and not names.suggests(name, names.ITEM)
        if (
            (measure and not names.suggests(name, names.CODE) and not labels)
            or of_receipt
            or not _is_label(preview, name)
        ):
            return False
        if preview.is_flag(name) or names.is_calendar(name) or preview.is_personal(name):
            return False
        if not labels and not names.suggests(name, names.TREE) and rows.counts_within_dates(name):
            return False
    if rows.blanks(name) > (0.2 if likely else 0.05) * len(rows.rows):
        return False
    return rows.recurrence(name) >= (0.2 if likely else 0.5) and (
        likely or product or not rows.follows_date(name)
    )


def _is_label(preview: TablePreview, name: str) -> bool:
    return not preview.is_time(name) and (preview.dates(name) < 0.6 or preview.numbers(name) > 0.5)


def _product_rank(name: str) -> int:
    """How well a name fits the product that was sold; 0 is best."""
    if names.suggests(name, names.ITEM) and names.consists_of(
        name, f"{names.ITEM}|{names.CODE}|{names.PROSE}|line|variant"
    ):
        return 0 if not names.suggests(name, f"{names.PROSE}|line|variant") else 1
    if names.is_likely_key(name, names.ITEM):
        return 0
    if names.consists_of(name, "description|desc|name|title"):
        return 2
    return 3 if names.suggests(name, f"{names.TREE}|{names.ITEM}") else 4


def _widened(rows: SalesRows, named: list[str], candidates: list[str]) -> list[str]:
    """Adds the columns that part the repeated rows of a date without multiplying the series."""
    keys = list(named)
    while rows.repeats(keys) and len(keys) < len(named) + _MOST_ADDED:
        series, cells = rows.count(keys), rows.count([rows.date, *keys])
        gains = {
            name: math.log(rows.count([rows.date, *keys, name]) / cells)
            for name in candidates
            if name not in keys
        }
        # 1 where each new series has rows on as many dates as the old ones had; near 0 for a quantity.
        merits = {
            n: gain / math.log(rows.count([*keys, n]) / series) for n, gain in gains.items() if gain > 0
        }
        best = max(merits, key=lambda name: (round(merits[name], 1), gains[name]), default=None)
        if best is None or (rows.has_one_row_each(keys) and merits[best] < 0.5):
            break
        keys.append(best)
    for name in keys[len(named) :]:
        rest = [other for other in keys if other != name]
        if rows.count([rows.date, *rest]) == rows.count([rows.date, *keys]):
            keys = rest
    return keys if rows.has_one_row_each(keys) else named


def _for_till_lines(
    rows: SalesRows, preview: TablePreview, candidates: list[str], shared: list[str]
) -> list[str]:
    """The store, if there are several, and the product."""
    places = [
        n
        for n in candidates
        if names.suggests(n, names.STORE) and names.consists_of(n, f"{names.STORE}|{names.CODE}|name")
    ]
    places += [name for name in candidates if names.is_likely_key(name, names.STORE)]
    place = sorted(places, key=lambda name: (-rows.count([name]), not names.is_likely_key(name)))[:1]
    products = [
        name
        for name in candidates
        if name not in places
        and (_product_rank(name) < 2 or rows.count([*place, name]) > rows.count(place))
        and (_product_rank(name) < 4 or not names.suggests(name, f"{names.CHECKOUT}|{names.NOT_SALES}"))
        and (
            _product_rank(name) < 4
            or preview.numbers(name) < 0.5
            or name in shared
            or names.suggests(name, names.CODE)
        )
    ]

    def rank(name: str) -> tuple[int, ...]:
        gaps = rows.blanks(name) > 0.02 * len(rows.rows)
        return max(_product_rank(name), 1), gaps, name not in shared, _product_rank(name), -rows.count([name])

    product = sorted(products, key=rank)[:1]
    alone = product and place and rows.complete and rows.count(place) == 1 and place[0] not in shared
    return product if alone else [*place, *product]


def other_choices(rows: SalesRows, preview: TablePreview, keys: list[str], free: list[str]) -> list[str]:
    """Other keys that would give series, each with their number."""
    usable = [
        name
        for name in free
        if name not in keys
        and _is_label(preview, name)
        and (
            preview.numbers(name) < 0.5
            or names.suggests(name, f"{names.CODE}|{names.TREE}|{names.ITEM}|{names.STORE}")
            or names.is_likely_key(name)
        )
        and not preview.is_flag(name)
        and rows.count([name]) > 1
        and rows.recurrence(name) >= 0.5
        and not rows.follows_date(name)
        and not (rows.blanks(name) > 0.9 * len(rows.rows))
    ]
    choices = []
    for name in sorted(usable, key=_product_rank):
        splits = rows.count([*keys, name]) > rows.count(keys) and _product_rank(name) == 4
        choices.append([*keys, name] if splits else [*keys[:-1], name])
    choices += [[key] for key in keys if len(keys) > 1]

    def described(choice: list[str]) -> str:
        blanks = rows.rows[choice].isna().any(axis=1).to_numpy()
        series = len(np.unique(rows.groups(choice)[~blanks]))
        return (
            f"{','.join(choice)!r} ({series:,} series"
            + f"; empty in {blanks.sum():,} rows" * bool(blanks.any())
            + ")"
        )

    return [described(choice) for choice in choices[:_CHOICES_SHOWN]]
