"""Tells a new level from a spike.

A new level is a run of at least three blocks (weeks, for daily data) that all lie far to one side of the
blocks before them. It is followed as far as such runs have lasted in this shard's past: where some empty
weeks were stock-outs that ended, the models are left to weigh them. A spike is a short burst unlike any
other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rayforecast.effects.calendar.effects import LEAST_EFFECT, TINY, Pool
from rayforecast.effects.calendar.expected import block_sums, by_period
from rayforecast.panel.frequency import Frequency

SHORTEST, BEFORE = 3, 13
"""In blocks: the shortest new level, and the stretch before it that gives the old one."""
LEAST_RATIO = 1.4
SEEN_BEFORE = 3
"""A level that this many earlier blocks had is not new. Taking a restock for a fortyfold rise would make the
months before the stock-out look forty times as good as today."""
DEVIATIONS, CLEAR_DEVIATIONS = 3.0, 6.0
"""How far a new level is from the old, in deviations of one old block: at least, and to count as clear."""
PRIOR_SHIFTS = 4
"""Before a shard's past is counted, this many shifts of each kind are taken to have lasted."""
NO_TRUST, FULL_TRUST = np.tile([[0.7, 0.96, 0.7], [0.9, 0.99, 0.9]], 2)
"""By kind, the share of past shifts that lasted. A stop needs more: a false one orders nothing."""
SPIKE_RATIO = 2.5
BURST_RATIO = 1.8
"""Against the third-largest block of the last year: a spike's largest period, or the sum of its days."""
LEAST_MEMBERS = 4
SLOW = 30
"""A series that sells more than this in a block, in units of its noise, needs no pool to show a shift."""


class _Shifts(NamedTuple):
    """Each is [N, ends]."""

    length: np.ndarray
    """In blocks; zero where there is no shift."""
    old: np.ndarray
    new: np.ndarray
    kind: np.ndarray
    """Down, stopped or up; twice, for those that are clear and those that are not."""


class _Blocks:
    def __init__(self, sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray) -> None:
        self.noise = noise[:, None]
        usable = exposure > 0.3 * exposure.sum(axis=1, keepdims=True) / (
            (exposure > 0).sum(axis=1, keepdims=True) + TINY
        )
        self.rates = np.where(usable, sold / (exposure + TINY), np.nan)
        parts = sold * usable, exposure * usable, usable, np.nan_to_num(self.rates**2) * exposure
        # [blocks + 1, parts, N], so that the sums up to one block lie together.
        self._running = np.zeros((sold.shape[1] + 1, len(parts), len(sold)))
        for place, part in enumerate(parts):
            self._running[1:, place] = part.T
        for block in range(sold.shape[1]):
            self._running[block + 1] += self._running[block]

    def sums(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """[4, N, ends]: sales, exposure, usable blocks and weighted squared rates."""
        return (self._running[np.maximum(ends, 0)] - self._running[np.maximum(starts, 0)]).transpose(1, 2, 0)

    def latest_rate(self, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        sold, exposure = (self._running[-1, :2, rows] - self._running[-1 - lengths, :2, rows]).T
        return sold / (exposure + TINY)

    def times_at(self, new: np.ndarray, old: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """[N]: how many blocks before `ends` were nearer the `new` level than the `old`."""
        nearer = np.abs(self.rates - new[:, None]) < np.abs(self.rates - old[:, None])
        return (nearer & (np.arange(self.rates.shape[1]) < ends[:, None])).sum(axis=1)

    def shifts(self, ends: np.ndarray, lengths: Sequence[int]) -> _Shifts:
        shape = (len(self.rates), len(ends))
        found, best = (
            _Shifts(np.zeros(shape, int), np.ones(shape), np.ones(shape), np.zeros(shape, int)),
            np.zeros(shape),
        )
        low = high = self.rates[:, ends - 1]
        for length in range(2, max(lengths) + 1):
            rate = self.rates[:, np.maximum(ends - length, 0)]
            low, high = np.fmin(low, rate), np.fmax(high, rate)
            if length not in lengths:
                continue
            sold, exposure, count, _ = self.sums(ends - length, ends)
            # The block just before the run may hold both levels.
            sold_before, before, count_before, squares = self.sums(
                ends - length - 1 - BEFORE, ends - length - 1
            )
            new, old = sold / (exposure + TINY), sold_before / (before + TINY)
            least = self.noise * np.maximum(old, new) * count / (exposure + TINY)
            variance = np.maximum(squares / (before + TINY) - old**2, least) + (0.03 * old) ** 2
            distance, middle = np.abs(new - old) / np.sqrt(variance + TINY), (new + old) / 2
            sided = np.where(
                new > old,
                (low > middle) & (new > LEAST_RATIO * old),
                (high < middle) & (old > LEAST_RATIO * new),
            )
            # A longer run needs less distance, since its mean is better known.
            score = distance * np.sqrt(count / SHORTEST)
            better = sided & (count >= SHORTEST) & (count_before >= BEFORE / 2) & (old > 0)
            better &= score > np.maximum(best, DEVIATIONS)
            kind = np.where(new > old, 2, new < 0.05 * old) + 3 * (score > CLEAR_DEVIATIONS)
            for array, value in zip((*found, best), (length, old, new, kind, score), strict=True):
                np.copyto(array, value, where=better)
        return found


def _trust(blocks: _Blocks, ahead: int, year: int) -> np.ndarray:
    """For each kind of shift, from 0 to 1, by how much of such jumps lasted `ahead` more blocks."""
    count = blocks.rates.shape[1]
    ends = np.arange(count - ahead, max(count - ahead - year, SHORTEST + BEFORE // 2), -max(year // 13, 1))
    kept, cases = np.full(6, float(PRIOR_SHIFTS)), np.full(6, float(PRIOR_SHIFTS))
    if len(ends):
        past = blocks.shifts(ends, (SHORTEST, 4, 6, 9))
        sold, exposure, _, _ = blocks.sums(ends, ends + ahead)
        seen = (past.length > 0) & (exposure > 0)
        lasted = (sold[seen] / exposure[seen] - past.old[seen]) / (past.new[seen] - past.old[seen])
        kept += np.bincount(past.kind[seen], np.clip(lasted, 0, 1.2), 6)
        cases += np.bincount(past.kind[seen], minlength=6)
    return np.clip((kept / cases - NO_TRUST) / (FULL_TRUST - NO_TRUST), 0, 1)


def new_levels(
    sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray, frequency: Frequency, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a new level, and their multipliers [rows, T + H]: one before the shift."""
    size, periods = frequency.week, sold.shape[1]
    year, ahead = frequency.year // size, -(-horizon // size)
    span = (year + 3 * BEFORE + ahead) * size
    blocks = _Blocks(block_sums(sold[:, -span:], size), block_sums(exposure[:, -span:], size), noise)
    count = blocks.rates.shape[1]
    length, old, new, kind = (
        each[:, 0] for each in blocks.shifts(np.array([count]), range(SHORTEST, max(year // 2, 6) + 1))
    )
    length = np.where(blocks.times_at(new, old, count - length - 1) < SEEN_BEFORE, length, 0)
    trust = _trust(blocks, ahead, year)[kind] * (length > 0) if length.any() else length
    rows = np.flatnonzero(trust)
    # The shift began in the run's first block or in the one before, so each of those keeps its own ratio.
    new = blocks.latest_rate(rows, length[rows] - 1)
    ratio = np.maximum(new / old[rows], LEAST_EFFECT)[:, None]
    own = np.nan_to_num(blocks.rates[rows] / old[rows, None], nan=1)
    own = np.clip(own, np.minimum(ratio, 1), np.maximum(ratio, 1))
    ages = np.arange(count, 0, -1) - length[rows, None]
    ratios = np.select([ages < 0, ages <= 1], [ratio, own], 1)
    ratios = np.pad(ratios, ((0, 0), (-(-periods // size) - count, 0)), constant_values=1)
    ratios = np.pad(by_period(ratios, size, periods), ((0, 0), (0, horizon)), mode="edge")
    share = trust[rows, None]
    return rows, np.where(ratios > 1, ratios**share, 1 - share * (1 - ratios)).astype(np.float32)


def pooled_new_levels(
    pool: Pool, sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray, frequency: Frequency, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `new_levels`, for a pool's nodes. A slow member shifts with its node unless its sales disagree."""
    level = sold.sum(axis=1) / (exposure.sum(axis=1) + TINY)
    expected, node_noise = exposure * level[:, None], pool.sum(noise * level) / (pool.sum(level) + TINY)
    nodes, factors = new_levels(pool.sum(sold), pool.sum(expected), node_noise, frequency, horizon)
    large = np.bincount(pool.node)[nodes] >= LEAST_MEMBERS
    nodes, factors = nodes[large], factors[large]
    rows = np.flatnonzero(np.isin(pool.node, nodes))
    factors = factors[np.searchsorted(nodes, pool.node[rows])]
    ratios = factors[:, : sold.shape[1]]
    shifted, sold, exposure = ratios != 1, sold[rows], exposure[rows]
    start = shifted.argmax(axis=1)[:, None]
    before = ~shifted & (np.arange(sold.shape[1]) >= start - BEFORE * frequency.week)
    old = (sold * before).sum(axis=1) / ((exposure * before).sum(axis=1) + TINY)
    # The Poisson log-likelihood of the node's shift, against none.
    support = (sold * np.log(ratios) - (ratios - 1) * exposure * old[:, None]).sum(axis=1)
    slow = (old > 0) & (old * frequency.week < SLOW * noise[rows])
    agrees = slow & (support > -noise[rows])
    return rows[agrees], factors[agrees]


def spikes(sold: np.ndarray, exposure: np.ndarray, frequency: Frequency) -> np.ndarray:
    """bool [N, T]: the spikes of the last year. A series that seldom sells has none, as all are lumps."""
    size, found = frequency.week, np.zeros(sold.shape, bool)
    span = min(max(frequency.year, 24), sold.shape[1]) // size * size
    if span < max(12, 6 * size):
        return found
    usable = exposure[:, -span:] > 0
    rates = sold[:, -span:] / np.maximum(exposure[:, -span:], 1) * usable
    selling = (rates > 0).sum(axis=1)
    rows = np.flatnonzero((selling >= max(12, 4 * size)) & (selling >= usable.sum(axis=1) / 3))
    rates = rates[rows].reshape(len(rows), span // size, size)
    # A burst of a few days lies in two blocks at most, so the third-largest block is an ordinary one.
    peaks, sums = rates.max(axis=2), rates.sum(axis=2)
    peak, usual = (np.partition(each, -3, axis=1)[:, [-3]] for each in (peaks, sums))
    wild = (peaks > SPIKE_RATIO * peak) | (sums > BURST_RATIO * usual) & (size > 1)
    high = (rates > peak[..., None]) & wild[..., None]
    # Two blocks that are high throughout, and still going, may be the start of a new level.
    going = (rates[:, -2:] > usual[..., None] / size).mean(axis=(1, 2)) > 0.75
    high[going, -2:] = False
    found[rows, -span:] = high.reshape(len(rows), span)
    return found
