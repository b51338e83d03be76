"""Uses the sales of an out-of-stock period where they say more than leaving the period out would."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayforecast.effects.effect import Effect
from rayforecast.panel.panel import Panel

PRECEDENTS = 8
"""A period is compared with this many before it; for days, with the same weekdays."""


class StockOuts(Effect):
    """Ingest leaves out-of-stock periods unknown. This puts back those that sold more than is usual in stock.

    Demand was at least that high, and leaving it out would blind the models to the best periods, or to all of
    an item that sells out every day.
    """

    name = "stock_outs"

    @staticmethod
    def on_reading(panel: Panel) -> Panel:
        if panel.stocked_out is None:
            return panel
        rows, periods = np.divmod(np.flatnonzero(panel.stocked_out > 0), panel.sales.shape[1])
        if not len(rows):
            return panel
        usual, sold = _usual_before(panel, rows, periods), panel.stocked_out[rows, periods]
        sales, above = panel.sales.copy(), sold > usual
        sales[rows[above], periods[above]] = sold[above]
        return replace(panel, sales=sales)


def _usual_before(panel: Panel, rows: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The mean of each cell's known precedents, or else of all that is known before it, or else zero."""
    earlier = periods[:, None] - panel.timeline.frequency.week * np.arange(1, PRECEDENTS + 1)
    values = panel.sales[rows[:, None], np.maximum(earlier, 0)]
    known = (earlier >= 0) & ~np.isnan(values)
    counts, sums = known.sum(axis=1), np.where(known, values, 0).sum(axis=1)
    none = np.flatnonzero(counts == 0)
    series, places = np.unique(rows[none], return_inverse=True)
    history = panel.sales[series]
    counts[none] = (~np.isnan(history)).cumsum(axis=1)[places, periods[none]]
    sums[none] = np.fmax(history, 0).cumsum(axis=1)[places, periods[none]]
    return sums / np.maximum(counts, 1)
