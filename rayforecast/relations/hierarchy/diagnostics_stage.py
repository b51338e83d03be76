"""Runs STANet's diagnostics on a sample of series, and publishes them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.linked import LinkedPanel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.relations.hierarchy.diagnostics import diagnose

MOST_SERIES = 256
MOST_SHARDS = 8
MOST_PERIODS = 728
"""Whole weeks of days, and whole years of weeks, so that the season is one of the frequencies."""


def publish_diagnostics(
    dataset: Dataset,
    spec: DataSpec,
    read: Callable[[int], LinkedPanel],
    destination: Folder,
    workers: Workers,
) -> None:
    """Write `diagnostics.parquet`, a row for each sampled series. `read` gives a shard with its parents."""
    work = partial(_diagnose_rows, dataset.key_types, spec, read)
    tables = list(workers.tasks("Diagnosing the product tree", work, _sample(dataset.shard_sizes)))
    destination.write_table("diagnostics.parquet", pa.concat_tables(tables))


def _spread(count: int, most: int) -> np.ndarray:
    """Up to `most` positions out of `count`, evenly spaced."""
    taken = min(count, most)
    return (2 * np.arange(taken) + 1) * count // (2 * taken)


def _sample(shard_sizes: list[int]) -> list[tuple[int, np.ndarray]]:
    """Shards with their sampled rows. Rows are in order of the product tree, so the sample spans it."""
    filled = np.flatnonzero(shard_sizes)
    shards = filled[_spread(len(filled), MOST_SHARDS)]
    starts = np.cumsum([0, *(shard_sizes[shard] for shard in shards)])
    positions = _spread(int(starts[-1]), MOST_SERIES)
    parts = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    return [
        (int(shard), part - starts[i])
        for i, (shard, part) in enumerate(zip(shards, parts, strict=True))
        if len(part)
    ]


def _diagnose_rows(
    key_types: dict[str, str],
    spec: DataSpec,
    read: Callable[[int], LinkedPanel],
    item: tuple[int, np.ndarray],
) -> pa.Table:
    shard, rows = item
    linked = read(shard)
    sales = linked.panel.sales[rows, -MOST_PERIODS:]
    parents = np.empty((len(rows), len(linked.parents), sales.shape[1]), np.float32)
    for position, parent in enumerate(linked.parents):
        parents[:, position] = parent.values[parent.index[rows], -MOST_PERIODS:]
    found = diagnose(sales, parents, linked.panel.timeline.frequency.max_lag)
    series = linked.panel.series.take(rows)
    columns = {key: series[key].cast(pa.type_for_alias(key_types[key])) for key in spec.keys}
    for name, values in _findings(spec, found, absent=np.isfinite(parents).sum(axis=2) == 0):
        # A key keeps its name: retailers do have a `power`.
        while name in columns:
            name += "_"
        columns[name] = values
    return pa.table(columns)


def _findings(spec: DataSpec, found: dict[str, np.ndarray], absent: np.ndarray) -> list[tuple[str, pa.Array]]:
    columns = []
    for position, parent in enumerate([*spec.categories, *([spec.brand] if spec.brand else [])]):
        for direction, key in (("from", "parent_to_item"), ("to", "item_to_parent")):
            shares = pa.array(found[key][:, position], mask=absent[:, position])
            columns.append((f"granger_{direction}_{parent}", shares))
    columns += [(key, pa.array(found[key])) for key in ("period", "period_share")]
    for key in ("frequencies", "power"):
        spectra = np.broadcast_to(found[key], found["power"].shape)
        columns.append((key, pa.array(list(spectra), pa.list_(pa.float64()))))
    return columns
