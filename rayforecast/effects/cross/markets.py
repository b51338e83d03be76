"""Which series can bear on each other: those of one market, and most of all those of one shelf in it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayforecast.panel.arrays import TINY
from rayforecast.panel.grouping import group_by
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import HOLIDAYS, Roles

MOST_LEVELS = 3
"""Of the product tree, counted from an item's own shelf."""


class Markets(NamedTuple):
    """A *market* is the series that one shopper chooses among, such as a store's."""

    market: np.ndarray
    """int [N]."""
    item: np.ndarray
    """int [N]: the same number in every market."""

    @classmethod
    def of(cls, series: pa.Table, roles: Roles) -> Markets:
        """The item is the last key outside `data.group`. Another key that repeats items parts markets too.

        So a promotion in one store takes nothing from the same item in the next, even with no `data.group`.
        """
        keys = [key for key in roles.keys if key not in roles.group]
        item = group_by(series, keys[-1:]).of
        places = [key for key in keys[:-1] if group_by(series, [keys[-1], key]).of.max() > item.max()]
        return cls(group_by(series, [*roles.group, *places]).of, item)

    def own_columns(self, panel: Panel, roles: Roles) -> list[str]:
        """The known columns that are an item's own. A holiday or the weather is the same for its rivals."""
        first = np.unique(self.market, return_index=True)[1][self.market]
        alone, end, found = (first == np.arange(len(first))).all(), panel.timeline.length, []
        for name, column in panel.known.items():
            count = np.int64(len(column.values))
            pairs = np.divmod(np.unique(column.index * count + column.index[first]), count)
            own, other = (column.values[rows, :end] for rows in pairs)
            if column.labels:
                own, other = np.nan_to_num(own, nan=-1), np.nan_to_num(other, nan=-1)
            if (alone or (np.abs(own - other) > 0).any()) and not (name == HOLIDAYS and roles.holidays):
                found.append(name)
        return found


class Circles(NamedTuple):
    """Sets of rivals around each series: the members of an `outer` node that are not in its `inner` one."""

    outer: np.ndarray
    inner: np.ndarray
    """int [circles, N] each."""
    is_brand: np.ndarray
    """bool [circles]."""

    @classmethod
    def of(cls, series: pa.Table, roles: Roles, market: np.ndarray) -> Circles:
        """The rest of the shelf, which is the finest category; each wider category; and the brand's own."""

        def nodes(columns: list[str]) -> np.ndarray:
            within = group_by(series, columns).of
            return np.unique(market.astype(np.int64) * len(market) + within, return_inverse=True)[1]

        tree = [np.arange(len(market))]
        for depth in range(len(roles.categories), -1, -1):
            wider = nodes(roles.categories[:depth])
            if wider.max() < tree[-1].max() and len(tree) <= MOST_LEVELS:
                tree.append(wider)
        found = [(outer, inner, False) for inner, outer in pairwise(tree)]
        if roles.brand and found:
            brand = group_by(series, [roles.brand]).of.astype(np.int64)
            # Items without a brand are not of one brand.
            brand = np.where(series[roles.brand].is_null(), len(brand) + tree[0], brand)
            brand = np.unique(brand * len(brand) + tree[1], return_inverse=True)[1]
            found += [(brand, tree[0], True)] * bool(tree[1].max() < brand.max() < tree[0].max())
        outer, inner = (
            np.array([each[k] for each in found], np.int32).reshape(-1, len(market)) for k in (0, 1)
        )
        return cls(outer, inner, np.array([each[2] for each in found], bool))

    def take(self, kept: np.ndarray) -> Circles:
        return Circles(*(each[kept] for each in self))

    def pressures(self, pull: np.ndarray, size: np.ndarray) -> Iterator[np.ndarray]:
        """For each circle [N, periods]: the log of what its offers alone would multiply the node's sales by.

        `size` is each series' usual sales, or 0 while it is not on sale. Gains add up inside the log, so each
        further offer presses less than the one before.
        """
        gains = size * np.expm1(pull)
        for outer, inner in zip(self.outer, self.inner, strict=True):
            # The members of an inner node have the same rivals, so it is worked out once for them all.
            parent = np.zeros(inner.max() + 1, np.int32)
            parent[inner] = outer
            others = _node_sums(gains, outer)[parent] - _node_sums(gains, inner)
            others /= (_node_sums(size, outer) + TINY)[parent]
            yield np.log1p(np.maximum(others, np.float32(-0.99), out=others), out=others)[inner]


def _node_sums(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """As `sum_rows`, but in float32."""
    return sparse.csr_array((np.ones(len(nodes), np.float32), (nodes, np.arange(len(nodes))))) @ values
