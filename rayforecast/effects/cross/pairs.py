"""Finds the few items whose offers move an item, wherever they stand in the product tree.

A pair must show in the odd blocks of weeks and again in the even ones, so each half of the history is a
held-out test of what the other found. I is items, J the items that are tried as a cause, and G markets.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rayforecast.effects.calendar.credibility import belief
from rayforecast.effects.cross.markets import Markets
from rayforecast.panel.arrays import TINY, ratio
from rayforecast.panel.grouping import sum_rows

MOST_CAUSES = 256
"""The items of a shard whose offers move the most units. A fixed number keeps the cost linear."""
MOST_PARTNERS = 4
PARTS_OF_YEAR, LEAST_PARTS = 13, 2.0
"""Offers that always fall in the same part or two of the year cannot be told from the season."""
CROWD = 10
"""What all the items of a market do in one week is its footfall. With this many items, half is taken so."""
LEAST_BELIEF = 0.1
"""Up to this, a pair is not fitted at all."""


def find_partners(
    errors: np.ndarray, pull: np.ndarray, level: np.ndarray, markets: Markets, copies: np.ndarray, year: int
) -> tuple[np.ndarray, np.ndarray]:
    """[N, partners] each: the row of each partner, and the belief in it, which is 0 where there is none.

    `errors` [N, blocks, weeks] are standardised, and 0 where unknown. `pull` is alike in shape. `copies` [I]
    is how many markets share each error of an item, and `year` is in weeks.
    """
    market, item = markets
    moves = pull - pull.mean(axis=2, keepdims=True)
    moved = np.bincount(item, level * moves.std(axis=(1, 2)) * (np.bincount(market)[market] > 1))
    causes = np.argsort(-moved, kind="stable")[: min(MOST_CAUSES, np.count_nonzero(moved > 0))]
    if not len(causes):
        return np.zeros((len(item), 0), np.int32), np.zeros((len(item), 0), np.float32)
    places = np.full(len(moved), -1)
    places[causes] = np.arange(len(causes))
    rows, tried = np.full((market.max() + 1, len(causes)), -1), np.flatnonzero(places[item] >= 0)
    rows[market[tried], places[item[tried]]] = tried
    offers = np.where(rows[..., None, None] >= 0, moves[rows], np.float32(0))

    seen = errors != 0
    footfall = sum_rows(errors, market, len(rows)) / (sum_rows(seen, market, len(rows)) + CROWD)
    errors = errors - seen * footfall.astype(np.float32)[market]
    lasting = _persistence(errors, item)[:, None] * _persistence(moves, item)[causes]
    shared = copies.astype(np.float32)[:, None] * (1 + lasting) / (1 - lasting)
    odd, even = (_z_scores(errors[:, half::2], offers[:, :, half::2], markets, shared) for half in range(2))
    evidence = np.minimum(np.abs(odd), np.abs(even)) * (odd * even > 0)
    evidence[causes, np.arange(len(causes))] = 0
    # With independent normal errors, a pair passes this in both halves in under one shard of a hundred.
    bar = np.log(evidence.size) + 2
    spread = belief(_parts_of_year(offers, year), LEAST_PARTS)
    found = np.flatnonzero(evidence.max(axis=1) > np.sqrt(0.8 * bar))
    trust = np.square(belief(np.square(evidence[found]), bar) * spread)
    order = np.argsort(-trust * evidence[found], axis=1, kind="stable")[:, :MOST_PARTNERS]
    best, beliefs = np.zeros((len(moved), order.shape[1]), int), np.zeros((len(moved), order.shape[1]))
    best[found], beliefs[found] = order, np.take_along_axis(trust, order, axis=1)
    partners = rows[market[:, None], best[item]]
    beliefs = np.maximum(beliefs[item] - LEAST_BELIEF, 0) / (1 - LEAST_BELIEF) * (partners >= 0)
    used = beliefs.any(axis=0)
    return np.maximum(partners[:, used], 0).astype(np.int32), beliefs[:, used].astype(np.float32)


def _z_scores(errors: np.ndarray, offers: np.ndarray, markets: Markets, shared: np.ndarray) -> np.ndarray:
    """[I, J]: of the correlation over all markets, of which `shared` errors count as one."""
    (market, item), errors = markets, errors.reshape(len(errors), -1)
    weeks, order = errors.shape[1], np.argsort(item, kind="stable")
    causes = offers.reshape(*offers.shape[:2], weeks).swapaxes(1, 2).reshape(-1, offers.shape[1])
    places = (market[order, None] * weeks + np.arange(weeks)).ravel()
    starts = np.append(0, np.bincount(item).cumsum() * weeks)

    def by_item(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values[order].ravel(), places, starts), (len(starts) - 1, len(causes)))

    seen = (errors != 0).astype(np.float32)
    count, squares = (np.bincount(item, x.sum(axis=1)).astype(np.float32)[:, None] for x in (seen, errors**2))
    spread = (by_item(seen) @ np.square(causes)) * ratio(squares, count)
    correlation = (by_item(errors) @ causes) / np.sqrt(spread * count + TINY)
    free = np.maximum(count / shared - 2, 0)
    return np.sign(correlation) * np.sqrt(-free * np.log1p(-np.minimum(np.square(correlation), 0.98)))


def _persistence(values: np.ndarray, item: np.ndarray) -> np.ndarray:
    """[I]: the correlation of one week with the next, from 0 to 0.9."""
    products = np.einsum("nbw,nbw->n", values[..., 1:], values[..., :-1])
    squares = np.einsum("nbw,nbw->n", values, values)
    return ratio(np.bincount(item, products), np.bincount(item, squares)).clip(0, 0.9)


def _parts_of_year(offers: np.ndarray, year: int) -> np.ndarray:
    """[J]: over how many parts of the year each cause's offers are in effect spread, in the poorer half."""
    squares = np.square(offers).sum(axis=0, dtype=np.float64)
    part = np.arange(squares[0].size).reshape(squares[0].shape) % year * PARTS_OF_YEAR // year
    marks = part[..., None] == np.arange(PARTS_OF_YEAR)
    sums = np.stack([np.tensordot(squares[:, half::2], marks[half::2]) for half in range(2)])
    return ratio(np.square(sums.sum(axis=2)), np.square(sums).sum(axis=2)).min(axis=0)
