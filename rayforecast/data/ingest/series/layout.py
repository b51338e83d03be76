"""The order of the series, and where one shard ends and the next begins."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import ranks
from rayforecast.job.data import DataSpec

SHARD_SERIES = 10_000
SHARD_CELLS = 8_000_000
SHARD_COVARIATES = 8
"""With more covariates than this, a shard has fewer cells in proportion."""
SHARD_ROWS = 12_000_000
"""Till lines, or days summed into months, bring many rows to a cell, and a task holds its shard's rows."""
LONE_SHARD_SERIES = 2_000
"""More series than this are worth a second core."""


def shard_capacity(series: int, periods: int, covariates: int, rows: int) -> int:
    """The most series that a shard may hold."""
    share = SHARD_COVARIATES / max(covariates, SHARD_COVARIATES)
    bounds = [SHARD_SERIES, share * SHARD_CELLS / periods, share * SHARD_ROWS * series / max(rows, 1)]
    if series > LONE_SHARD_SERIES:
        # Two thirds rather than half, which leaves room to cut between groups.
        bounds.append(series * 2 / 3)
    return max(1, int(min(bounds)))


def arrange(series: pa.Table, spec: DataSpec, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of the series, and the bounds of the shards within that order."""
    group = [name for name in spec.group if name in series.column_names]
    tree = dict.fromkeys(filter(None, [*spec.categories, spec.brand, *spec.keys]))
    levels = [group, *([name] for name in tree if name in series.column_names and name not in group)]
    ranked = [[ranks(series[name]) for name in level] for level in levels]
    order = np.lexsort([rank for level in ranked for rank in level][::-1])
    # `may_cut[i]`: a shard may end before series i. A finer level opens only the runs that do not fit.
    may_cut = np.zeros(len(order) + 1, bool)
    may_cut[[0, -1]] = True
    for depth, level in enumerate(ranked):
        runs = np.diff(np.flatnonzero(may_cut))
        opened = np.repeat((runs > capacity) | (depth == 0), runs)[1:]
        for rank in level:
            may_cut[1:-1] |= opened & (np.diff(rank[order]) != 0)
    return order, _balanced(np.flatnonzero(may_cut), capacity)


def _balanced(cuts: np.ndarray, capacity: int) -> np.ndarray:
    """Those of `cuts` that come nearest to equal shards of at most `capacity`."""
    total, bounds = int(cuts[-1]), [0]
    while (start := bounds[-1]) < total:
        left = total - start
        even = start + left / -(-left // capacity)
        low, high = np.searchsorted(cuts, [start, start + capacity], side="right")
        bounds.append(int(cuts[low + np.abs(cuts[low:high] - even).argmin()]))
    return np.array(bounds)
