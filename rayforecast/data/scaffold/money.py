"""Which column of numbers is the quantity and which are money, from how their values multiply."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.sales_rows import SalesRows

MOST_COLUMNS = 24
"""A table with more columns of numbers has one for each product."""
_ROWS = 4000
_FEWEST_ROWS = 5
_PRICE_CHANGE = 0.15
"""As a share of the change in quantity. Discounts move a price less; a ratio of two counts moves more."""


@dataclass(frozen=True)
class Pricing:
    quantity: str
    amount: str
    price: str | None
    """None where no column holds it."""
    sure: bool = True
    """False if the amount only rises with the quantity."""

    def unit_prices(self, rows: SalesRows) -> pd.Series:
        return rows.numbers(self.amount) / rows.numbers(self.quantity)


def find_pricing(rows: SalesRows, numbers: list[str], labels: list[str]) -> Pricing | None:
    """`labels` are the columns that may name what was sold."""
    # From all over the file, which may be in order of series, and in their order, since prices drift.
    picked = np.sort(np.random.default_rng(0).permutation(len(rows.rows))[:_ROWS])
    table = pd.DataFrame({name: rows.numbers(name).to_numpy()[picked] for name in numbers}).abs()
    table = table.where(table > 0).dropna(axis=1, how="all")
    numbers = list(table)
    groups = {name: rows.groups([name])[picked] for name in labels} | {"": np.zeros(len(picked), np.int32)}

    def rank(name: str, *related: str | None) -> tuple[bool | float, ...]:
        return _as_quantity(table[name], [groups[label] for label in groups if label not in (name, *related)])

    products = [
        Pricing(a, amount, b) if rank(a, b, amount) <= rank(b, a, amount) else Pricing(b, amount, a)
        for a, b in combinations(numbers, 2)
        for amount in numbers
        if amount not in (a, b) and _is_product(*(table[name].to_numpy() for name in (amount, a, b)))
    ]
    if products:
        # Tax is the product of an amount and a rate, and the amount that of a quantity and a price.
        amounts = {found.amount for found in products}
        return min(products, key=lambda p: (p.quantity in amounts, rank(p.quantity, p.amount, p.price)))
    pairs = [
        (quantity, amount)
        for quantity, amount in permutations(numbers, 2)
        if _is_whole(table[quantity])
        and table[quantity].nunique() > 1
        and (not _is_whole(table[amount]) or table[amount].median() > table[quantity].median())
    ]
    pairs.sort(key=lambda pair: table[pair[0]].median())
    for quantity, amount in pairs:
        if any(_has_one_price(table[amount], table[quantity], group) for group in groups.values()):
            return Pricing(quantity, amount, None)
    logs = np.log(table)
    links = {
        (q, a): logs[q].corr(logs[a]) for q, a in pairs if not _is_whole(table[a]) and logs[a].nunique() > 1
    }
    strong = [pair for pair in links if links[pair] > 0.3]
    return Pricing(*max(strong, key=links.__getitem__), None, sure=False) if strong else None


def _is_whole(values: pd.Series) -> bool:
    return not (values.dropna() % 1).any()


def _is_product(amount: np.ndarray, a: np.ndarray, b: np.ndarray) -> bool:
    """Less a discount, or with tax. A row with a factor of 1 shows nothing."""
    held = ~np.isnan(amount * a * b)
    amount, a, b = amount[held], a[held], b[held]
    ratios = (amount / (a * b))[(a != 1) & (b != 1)]
    if len(ratios) < _FEWEST_ROWS or ((ratios > 0.5) & (ratios < 1.3)).mean() < 0.9:
        return False
    if (np.abs(ratios - 1) < 0.005).mean() >= 0.5:
        return len(set(amount)) > 1
    # Each factor must matter: any two like columns are nearly in proportion to a third that is about 1.
    return bool(2 * np.log(amount / (a * b)).std() < min(np.log(a).std(), np.log(b).std()))


def _as_quantity(values: pd.Series, groups: list[np.ndarray]) -> tuple[bool | float, ...]:
    """The lower, the likelier. A price stays the same from one sale of a product to the next."""
    name, usual = str(values.name), values.median()
    steady = max(
        _repeated(values, group) for group in groups if len(values) >= 3 * len(set(group)) or not group.any()
    )
    named = names.suggests(name, names.PRICE), not names.suggests(name, names.TARGETS[0])
    return *named, not (usual == 1 and _is_whole(values)), steady > 0.7, not _is_whole(values), steady


def _repeated(values: pd.Series, group: np.ndarray) -> float:
    before = values.groupby(group).shift()
    return float((values == before).sum() / max((values * before).count(), 1))


def _has_one_price(amount: pd.Series, quantity: pd.Series, group: np.ndarray) -> bool:
    """Whether the amount for one unit hardly changes when a product's quantity does."""
    logs = np.log(pd.DataFrame({"price": amount / quantity, "quantity": quantity}))
    changes = logs.groupby(group).diff().dropna().abs()
    changes = changes[changes["quantity"] > 0]
    return len(changes) >= _FEWEST_ROWS and (changes["price"] / changes["quantity"]).median() < _PRICE_CHANGE
