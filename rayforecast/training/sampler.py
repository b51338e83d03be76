"""Which windows a rank trains on and validates on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rayforecast.panel.batch import Batch
from rayforecast.panel.linked import LinkedPanel
from rayforecast.training.plan import Split, TrainingTask

RESIDENT_SHARDS = 4
"""Full-sized shards that a worker holds in memory at once."""
MIN_STEPS_A_SHARD = 25
STRETCH = 7
"""Consecutive origins that share one sampling probability, which keeps the table of probabilities small."""
VOLUME_POWER = 0.7
"""A window is drawn in proportion to this power of its sales. Its loss weight is divided by the same."""
FRESH_SHARE = 0.1
"""In the later phases, the share of windows that is reserved for the periods which the phase adds."""
VALIDATION_WINDOWS = 4096


def own_shards(shards: list[int], rank: int, size: int) -> tuple[list[int], slice]:
    """A rank's shards, and its blocks of each: ranks split a shard only when there are too few."""
    if len(shards) >= 2 * size or len(shards) % size == 0:
        return shards[rank::size], slice(None)
    return shards, slice(rank, None, size)


def _chances(linked: LinkedPanel, blocks: np.ndarray) -> np.ndarray:
    """[blocks, runs of `STRETCH` origins], latest first: sampling weights, from the sales up to each run."""
    sales = linked.panel.sales[:, ::-1]
    starts = np.arange(0, sales.shape[1], STRETCH)
    sums = np.add.reduceat(np.fmax(sales, 0), starts, axis=1)
    sums = (sums[blocks] * (blocks >= 0)[..., None]).sum(axis=1)
    so_far = np.cumsum(sums[:, ::-1], axis=1, dtype=np.float64)[:, ::-1]
    stretches = np.arange(len(starts))
    spans = [(so_far - np.where(stretches + n < len(starts), np.roll(so_far, -n, 1), 0)) / n for n in (6, 56)]
    return np.maximum(0.8 * spans[0] + 0.2 * spans[1], 0) ** VOLUME_POWER


class _WindowSampler:
    """The training windows of one shard. Each is weighted so that the loss counts units sold."""

    def __init__(self, linked: LinkedPanel, task: TrainingTask, part: slice, fresh_from: int) -> None:
        timeline = linked.panel.timeline
        self.windows = task.config.windows(linked)
        numbers = np.arange(len(self.windows.blocks))
        self.numbers = numbers[part] if len(numbers[part]) else numbers
        self.chances = _chances(linked, self.windows.blocks[self.numbers])
        if not self.chances.any():
            self.chances += 1
        ages = np.arange(self.chances.shape[1]) * STRETCH
        recency = 0.3 + 0.5 ** (ages / timeline.year)
        fresh = (ages < timeline.length - fresh_from + timeline.horizon / 2) & (fresh_from < timeline.length)
        odds = self.chances * recency
        if (fresh_odds := self.chances * fresh).any():
            odds += fresh_odds * (odds.sum() / fresh_odds.sum() * FRESH_SHARE / (1 - FRESH_SHARE))
        self.cumulative = np.cumsum(odds)

    def draw(self, count: int, random: np.random.Generator) -> Batch[np.ndarray]:
        cells = np.searchsorted(self.cumulative, (1 - random.random(count)) * self.cumulative[-1])
        blocks, stretches = np.divmod(cells, self.chances.shape[1])
        origins = self.windows.end - 1 - stretches * STRETCH - random.integers(STRETCH, size=count)
        batch = self.windows.batch(self.numbers[blocks], np.maximum(origins, 1))
        chances = np.repeat(self.chances[blocks, stretches], self.windows.blocks.shape[1])
        return replace(batch, weight=(batch.weight / chances[:, None]).astype(np.float32))


class Sampler:
    """One rank's batches. A batch depends only on the seed, the rank and the step, so a run resumes."""

    def __init__(self, task: TrainingTask, seed: int, rank: int, size: int) -> None:
        self.task, self.seed, self.rank, self.size = task, seed, rank, size
        shuffled = np.random.default_rng(seed).permutation(len(task.feed.sizes)).tolist()
        self.shards, self.part = own_shards(shuffled, rank, size)
        self.count = -(-task.config.settings.batch_size // size)
        sizes = np.array(task.feed.sizes)[self.shards]
        self.resident = RESIDENT_SHARDS * max(1, int(10_000 // sizes.mean()))
        self._shard_sampler = lru_cache(self.resident + 1)(self._load)

    def _load(self, shard: int, fresh_from: int, end: int) -> _WindowSampler:
        return _WindowSampler(self.task.feed.until(shard, end), self.task, self.part, fresh_from)

    def batch(self, step: int, fresh_from: int, end: int) -> Batch[np.ndarray]:
        """Windows whose targets lie before `end`; those from `fresh_from` on are favoured."""
        random = np.random.default_rng([self.seed, self.rank, step])
        pool = self.shards
        if len(pool) > self.resident:
            first = step // max(self.task.steps // len(pool), MIN_STEPS_A_SHARD)
            pool = [pool[(first + place) % len(pool)] for place in range(self.resident)]
        sizes = np.cumsum([self.task.feed.sizes[shard] for shard in pool])
        shard = pool[np.searchsorted(sizes, random.random() * sizes[-1])]
        return self._shard_sampler(shard, fresh_from, end).draw(self.count, random)

    def release(self) -> None:
        self._shard_sampler.cache_clear()

    def validation(self, periods: Split) -> Iterator[Batch[np.ndarray]]:
        """The same series and origins for every network, whatever its blocks, so that scores compare."""
        if periods.validation == periods.backtest:
            return
        feed, config = self.task.feed, self.task.config
        chosen = feed.unshifted[:: -(-len(feed.unshifted) // max(RESIDENT_SHARDS, self.size))]
        rows = sum(feed.sizes[shard] for shard in chosen)
        last = max(periods.backtest - min(config.encoding.horizon, STRETCH), periods.validation)
        count = int(np.clip(VALIDATION_WINDOWS // rows, 2, 16))
        origins = np.unique(np.linspace(periods.validation, last, count).astype(int))
        thinning = max(1, rows * len(origins) // VALIDATION_WINDOWS)
        shards, part = own_shards(chosen, self.rank, self.size)
        for shard in shards:
            windows = config.windows(feed.until(shard, periods.backtest), periods.validation)
            wanted = (windows.blocks >= 0) & (windows.blocks // 32 % thinning == 0)
            numbers = np.flatnonzero(wanted.any(axis=1))[part]
            blocks, starts = np.tile(numbers, len(origins)), np.repeat(origins, len(numbers))
            for first in range(0, len(blocks), 2 * self.count):
                some = slice(first, first + 2 * self.count)
                batch = windows.batch(blocks[some], starts[some])
                yield replace(batch, weight=batch.weight * wanted[blocks[some]].reshape(-1, 1))
