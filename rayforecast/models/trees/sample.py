"""Draws the rows that the trees learn from."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rayforecast.models.contract import TrainingData
from rayforecast.models.trees.table import Features, FeatureTable
from rayforecast.panel.encoding import Encoding

CHUNK = 1024
"""Windows built at a time."""
MAX_SHARDS = 12
MAX_CELLS = 30_000_000
"""Rows times features: a job with many covariates gets a shorter sample."""
VOLUME_POWER = 0.5
"""Windows are drawn by this power of their level, and weighted by the rest."""


def _levels(sales: np.ndarray, encoding: Encoding) -> np.ndarray:
    """[N, T]: each series' mean sales shortly before each origin. Zero if no target follows the origin."""
    totals, counts = (
        np.pad(np.cumsum(x, axis=1, dtype=np.float32), ((0, 0), (1, 0)))
        for x in (np.fmax(sales, 0), ~np.isnan(sales))
    )
    origins, levels = np.arange(sales.shape[1]), np.zeros(sales.shape, np.float32)
    for share, span in ((0.8, encoding.frequency.recent), (0.2, encoding.lookback)):
        starts = np.maximum(origins - span, 0)
        seen = np.maximum(counts[:, :-1] - counts[:, starts], 1)
        levels += share * (totals[:, :-1] - totals[:, starts]) / seen
    ahead = counts[:, np.minimum(origins + encoding.horizon, len(origins))] > counts[:, :-1]
    return levels * ahead


def _draw(
    features: Features, sales: np.ndarray, count: int, random: np.random.Generator
) -> Iterator[FeatureTable]:
    """About `count` rows of one shard, weighted so that the loss counts units sold, recent ones most."""
    encoding, recipe, periods = features.encoding, features.RECIPE, sales.shape[1]
    chances = _levels(sales, encoding) ** VOLUME_POWER
    recency = 0.3 + 0.5 ** (np.arange(periods, 0, -1) / encoding.frequency.year)
    cumulative = np.cumsum(chances * recency.astype(np.float32), dtype=np.float64)
    if not cumulative[-1] > 0:
        return
    each = min(recipe.steps_a_window, encoding.horizon)
    most = int(np.count_nonzero(chances)) * min(recipe.rows_a_target or encoding.horizon, encoding.horizon)
    drawn = max(min(count, most) // each, 1)
    cells = np.searchsorted(cumulative, (np.arange(drawn) + 1 - random.random()) / drawn * cumulative[-1])
    cells = random.permutation(np.minimum(cells, len(cumulative) - 1))
    for first in range(0, drawn, CHUNK):
        rows, origins = np.divmod(cells[first : first + CHUNK], periods)
        steps = random.random((len(rows), encoding.horizon)).argsort(axis=1)[:, :each]
        table = features.table(rows, origins, steps)
        table.weight[:] *= np.repeat(cumulative[-1] / drawn / chances[rows, origins], each)
        yield table.take(table.weight > 0)


def sample(
    data: TrainingData, kind: type[Features], encoding: Encoding, end: int, rows: int, seed: int
) -> FeatureTable | None:
    """At most about `rows` rows whose targets lie before `end`. None if there is nothing to learn from."""
    random = np.random.default_rng(seed)
    shards = np.sort(random.permutation(len(data.sizes))[:MAX_SHARDS]).tolist()
    series, parts = sum(data.sizes[shard] for shard in shards), []
    for shard in shards:
        linked, share, cells = data.until(shard, end), data.sizes[shard] / series, 0
        for part in _draw(kind(linked, encoding), linked.panel.sales, round(rows * share), random):
            parts.append(part)
            cells += part.numbers.size + part.labels.size + part.shared.size
            if cells > MAX_CELLS * share:
                break
    return FeatureTable.join(parts) if any(len(part) for part in parts) else None
