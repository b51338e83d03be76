"""Series that are estimated together, from the whole shard down to one item."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayforecast.panel.arrays import TINY
from rayforecast.panel.panel import LIKE
from rayforecast.panel.roles import Roles

MOST_COLUMNS = 8
"""Of the keys and the label attributes, each of which makes a pool."""


@dataclass(frozen=True)
class Pool:
    """Series that are estimated together, such as those of each category."""

    node: np.ndarray
    """int [N]: which of the pool's nodes each series belongs to."""
    adder: sparse.csr_array
    """[nodes, N]: each series' weight in its node."""

    def sum(self, values: np.ndarray) -> np.ndarray:
        return (self.adder @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def make_pools(series: pa.Table, roles: Roles, level: np.ndarray) -> list[Pool]:
    """All series, each store, category and item. `level` [N] is mean sales: no large series rules a pool."""
    return pools_by(series, [*roles.keys, *roles.categories[:1], *roles.categories[-1:]], level)


def attribute_pools(series: pa.Table, level: np.ndarray) -> list[Pool]:
    """Coarse to fine, by the keys and the label attributes. `level` [N] is mean sales."""
    labels = [field.name for field in series.schema if not pa.types.is_floating(field.type)]
    return pools_by(series, [name for name in labels if name != LIKE][:MOST_COLUMNS], level)


def pools_by(series: pa.Table, columns: list[str], level: np.ndarray) -> list[Pool]:
    """All series, and then a pool for each column that groups them in another way; coarse to fine."""
    selling = level[level > 0]
    cap = np.quantile(selling, 0.75, method="lower") if len(selling) else 1
    weights = np.minimum(cap / np.maximum(level, TINY), 1).astype(np.float32)
    codes = (series[name].combine_chunks().dictionary_encode(null_encoding="encode") for name in columns)
    nodes = [np.zeros(len(level), np.int32), *(each.indices.to_numpy() for each in codes)]
    distinct = {node.tobytes(): node for node in nodes if node.max() + 1 < len(level)}
    return [
        Pool(node, sparse.csr_array((weights, (node, np.arange(len(node))))))
        for node in sorted(distinct.values(), key=np.max)
    ]
