"""What a series' neighbours have planned, such as their prices and promotions, past and ahead.

C is the plans: each numeric `known` column, then the price.
"""

from __future__ import annotations

import numpy as np

from rayforecast.panel.arrays import arcsinh
from rayforecast.panel.compiled import LARGE, compiled
from rayforecast.panel.encoding import Encoding
from rayforecast.panel.grouping import sum_rows
from rayforecast.panel.linked import LinkedPanel

PRICE_MOVE = 0.15
"""An ordinary change of price, in logs. It counts as much as one deviation of another column."""
USUAL_YEARS = 0.5
"""Long enough to span several promotions, and short enough to follow a list price."""


class NeighbourPlans:
    """Each series' plans against their usual values, and their sums over its group and its parents.

    Usual values and weights end a horizon before the period that they serve, so that they are known at
    every origin from which that period is forecast.
    """

    def __init__(self, linked: LinkedPanel, encoding: Encoding, context: int, since: int = 0) -> None:
        """For windows whose origin is `since` or later."""
        shard, rows = linked.taken_from or (linked, np.arange(len(linked.panel)))
        self._rows: np.ndarray = rows
        panel, horizon = shard.panel, encoding.horizon
        span, self._context = round(USUAL_YEARS * panel.timeline.year), context
        self._first = max(since - context - horizon - span, 0)
        self._steps = np.arange(context + horizon)
        kept = slice(self._first, panel.timeline.length + horizon)
        columns = [
            (scale.standardise(column.values[:, kept]) * (scale.deviation / scale.movement), column.index)
            for name, scale in encoding.known.numbers.items()
            for column in [panel.known[name]]
        ]
        if shard.price:
            prices = shard.price.values[:, kept]
            columns.append((np.log(np.where(prices > 0, prices, np.nan)) / PRICE_MOVE, shard.price.index))
        sales = np.pad(panel.sales[:, kept], ((0, 0), (0, horizon)))
        weights = np.nan_to_num(_usual(sales, span, horizon)) * panel.sellable(kept)
        self._own = np.empty((*sales.shape, len(columns) + 1), np.float32)
        """[N, periods, C + 1]: weighted plans, and the weight."""
        self._own[..., -1] = weights
        for place, (values, index) in enumerate(columns):
            moves = arcsinh(np.nan_to_num(values - _usual(values, span, horizon)).astype(np.float32))
            self._own[..., place] = moves[index] * weights
        nodes = (shard.total, *shard.parents[: len(linked.parents)])
        self._nodes = [(sum_rows(self._own, each.index, len(each.values)), each.index) for each in nodes]

    def __call__(self, rows: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The windows' own plans [B, L + H, C], and those of the rest of each node [B, nodes, L + H, C].

        The rest counts by its share of the node's sales, so a series that is alone there reads zero.
        """
        rows = self._rows[rows]
        # The first period has no usual value, and so reads zero, as those before it should.
        periods = np.maximum(origins[:, None] - self._context - self._first + self._steps, 0)
        own = self._own[rows[:, None], periods]
        sums = np.stack([values[index[rows, None], periods] for values, index in self._nodes], axis=1)
        rest = (sums[..., :-1] - own[:, None, :, :-1]) / np.maximum(sums[..., -1:], 1e-12)
        return own[..., :-1] / np.maximum(own[..., -1:], 1e-12), rest.astype(np.float32)


def _usual(values: np.ndarray, span: int, lag: int) -> np.ndarray:
    """The mean of the `span` periods that end `lag` before each period; NaN where none is known."""
    if values.size >= LARGE:
        return compiled(_trailing_loop)(np.ascontiguousarray(values, np.float32), span, lag)
    return _trailing_means(values, span, lag)


def _trailing_loop(values: np.ndarray, span: int, lag: int) -> np.ndarray:
    periods = values.shape[1]
    means, sums, counts = (
        np.empty(values.shape),
        np.zeros(periods + span + lag),
        np.zeros(periods + span + lag),
    )
    for row in range(len(values)):
        total, count = 0.0, 0.0
        for period in range(periods):
            if not np.isnan(values[row, period]):
                total, count = total + values[row, period], count + 1
            sums[span + lag + period], counts[span + lag + period] = total, count
        for period in range(periods):
            seen = counts[span + period] - counts[period]
            means[row, period] = (sums[span + period] - sums[period]) / seen if seen else np.nan
    return means


def _trailing_means(values: np.ndarray, span: int, lag: int) -> np.ndarray:
    sums = []
    for part in (np.nan_to_num(values), ~np.isnan(values)):
        running = np.pad(part.cumsum(axis=1, dtype=np.float64), ((0, 0), (span + lag, 0)))
        sums.append((running[:, span:] - running[:, :-span])[:, : values.shape[1]])
    return np.divide(sums[0], sums[1], out=np.full(values.shape, np.nan), where=sums[1] > 0)
