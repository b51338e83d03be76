"""What a launch's sales depend on, as the terms of a regression.

The item is the last key, and the store is the other keys together. A row of the regression is a series in one
stage of its launch, or as an established series.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.models.launches.regression import Term
from rayforecast.models.launches.summary import SeriesSummary
from rayforecast.panel.grouping import group_by
from rayforecast.panel.panel import LIKE
from rayforecast.panel.roles import Roles

NEW_ITEM, NEW_LISTING, NEW_STORE = range(3)
"""The types of launch. Each ramps up in its own way."""
ITEM_TERMS = ("item", "item's launch")


class SeriesCodes:
    """The series of all shards, as codes. Each array is [N]."""

    def __init__(self, series: pa.Table, summary: SeriesSummary, spec: Roles, origin: int, near: int) -> None:
        """Series that start within `near` periods of their item or store count as starting with it."""
        self.item, self.store = group_by(series, spec.keys[-1:]).of, group_by(series, spec.keys[:-1]).of
        self.stages, self.price_falls = summary.sold.shape[1] - 1, spec.price is not None
        sold = summary.sold.sum(axis=1)
        self.trading = (np.bincount(self.item, sold) > 0)[self.item]
        self.trading &= (np.bincount(self.store, sold) > 0)[self.store]
        # An item or a store that has sold nothing anywhere is late, and its launch is still to come.
        self.first = np.where(self.trading, summary.first, np.maximum(summary.first, origin))
        since = np.where(summary.launched, self.first, -near - 1)
        new_store, new_item = (since <= _least(since, codes) + near for codes in (self.store, self.item))
        self.type = np.select(
            [new_store & (len(spec.keys) > 1), new_item], [NEW_STORE, NEW_ITEM], NEW_LISTING
        )
        seen = (summary.exposure.sum(axis=1) > 0) & self.trading
        self.like = self._likes(series, spec.keys[-1], seen)
        """The series that stands in for each one's `like`, in the same store if there is one; or -1."""
        self.labels: dict[str, np.ndarray] = {}
        self.numbers = {
            f"price/{place}": _standard(each, seen) for place, each in enumerate(summary.prices.T)
        }
        for name in dict.fromkeys([*spec.attributes, *(spec.keys[:-1] if spec.keys[2:] else [])]):
            if name in spec.location or name == spec.keys[-1] or [name] == spec.keys[:-1]:
                continue
            if pa.types.is_floating(series[name].type) and name not in (*spec.categories, spec.brand):
                self.numbers[f"number/{name}"] = _standard(series[name].to_numpy(), seen)
            else:
                self.labels[name] = np.where(
                    series[name].is_null().to_numpy(), -1, group_by(series, [name]).of
                )
        self.numbers = {name: values for name, values in self.numbers.items() if values.any()}
        self.tree = [name for name in spec.categories if name in self.labels]

    def _likes(self, series: pa.Table, key: str, seen: np.ndarray) -> np.ndarray:
        if LIKE not in series.column_names or not seen.any():
            return np.full(len(series), -1)
        rows = np.flatnonzero(seen)
        found = pc.index_in(series[LIKE], series[key].take(rows).combine_chunks())
        anywhere = np.append(rows, -1)[pc.fill_null(found, -1).to_numpy()]
        pairs, wanted = _cross(self.item[rows], self.store[rows]), _cross(self.item[anywhere], self.store)
        order = np.argsort(pairs)
        nearest = order[np.minimum(np.searchsorted(pairs[order], wanted), len(rows) - 1)]
        return np.where((anywhere >= 0) & (pairs[nearest] == wanted), rows[nearest], anywhere)


def _cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left.astype(np.int64) << 32) + right


def _least(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    least = np.full(codes.max() + 1, values.max())
    np.minimum.at(least, codes, values)
    return least[codes]


def _standard(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """In logs if positive, scaled by the series that have been `seen`, and 0 where missing."""
    given = values[seen & ~np.isnan(values)]
    if not len(given) or given.min() == given.max():
        return np.zeros(len(values))
    warp = np.log if given.min() > 0 else np.arcsinh
    # A slope says little of values beyond those that it was fitted on.
    warped = warp(np.clip(values, given.min(), given.max()))
    return np.nan_to_num(np.clip((warped - warp(given).mean()) / warp(given).std(), -3, 3))


def _is_of_item(values: np.ndarray, item: np.ndarray) -> bool:
    one = np.zeros(item.max() + 1, values.dtype)
    one[item] = values
    return bool((one[item] == values).all())


def build_terms(
    catalogue: SeriesCodes, rows: np.ndarray, stages: np.ndarray, items: np.ndarray
) -> dict[str, Term]:
    """For the series `rows` in `stages`, with the item and its attributes taken from the series `items`.

    Codes mean the same only within one call.
    """

    def column(values: np.ndarray) -> np.ndarray:
        return values[items if _is_of_item(values, catalogue.item) else rows]

    def both(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        codes = np.unique(_cross(left, right), return_inverse=True)[1]
        return np.where((left >= 0) & (right >= 0), codes, -1)

    item, store = catalogue.item[items], catalogue.store[rows]
    launch = np.where(stages < catalogue.stages, catalogue.type[rows], -1)
    stage, labels = both(launch, stages), {name: column(codes) for name, codes in catalogue.labels.items()}
    terms = {
        "item": Term(item, 0.3),
        "item's launch": Term(np.where(launch == NEW_ITEM, item, -1), 0.1),
        "store": Term(store, 0.2),
        "store's launch": Term(np.where(launch == NEW_STORE, store, -1), 0.05),
        "launch": Term(launch, 0.05),
        "stage": Term(stage, 0.05),
    }
    terms |= {f"label/{name}": Term(codes, 0.2) for name, codes in labels.items()}
    for name in catalogue.tree:
        terms[f"store by/{name}"] = Term(both(store, labels[name]), 0.02)
        terms[f"launch by/{name}"] = Term(both(launch, labels[name]), 0.05)
        terms[f"stage by/{name}"] = Term(both(stage, labels[name]), 0.02)
    for name, numbers in catalogue.numbers.items():
        values, falling = column(numbers), name == "price/0" and catalogue.price_falls
        terms[name] = Term(np.zeros(len(rows), int), 0.3, values, falling)
        terms[f"launch by {name}"] = Term(launch, 0.05, values, falling)
    return terms
