"""Each item's pull, from its own price and promotions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayforecast.effects.calendar.expected import block_sums, weekday_shares
from rayforecast.effects.prices.regression import MAX_LOG_EFFECT, in_blocks, slope_pools, term_slopes
from rayforecast.effects.prices.response import MAX_ELASTICITY
from rayforecast.effects.prices.terms import PriceTerm, fitted_periods
from rayforecast.panel.arrays import TINY, ratio
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles
from rayforecast.panel.timeline import Timeline

BLOCK = 8
"""A series has a level of its own in each block of this many weeks, or longer periods."""


def by_week(values: np.ndarray, timeline: Timeline, blank: float = 0) -> np.ndarray:
    """[N, blocks, BLOCK]: the means of the whole weeks that are fitted. Days would cost seven times more."""
    periods, week = fitted_periods(timeline), timeline.frequency.week
    whole = values[:, periods.start + (periods.stop - periods.start) % week : periods.stop]
    return in_blocks(block_sums(whole, week) / np.float32(week), BLOCK, blank)


def weekly_sales(panel: Panel) -> np.ndarray:
    """As `by_week`, and against the series' largest. A week counts if half of its usual sales were seen."""
    sold, seen = (
        np.fmax(panel.sales, 0),
        np.maximum.accumulate(panel.sales > 0, axis=1) & ~np.isnan(panel.sales),
    )
    sold /= sold.max(axis=1, keepdims=True) + np.float32(1e-30)
    shares = weekday_shares(sold, seen.astype(np.float32), panel.timeline)[:, : panel.timeline.length]
    exposure = by_week(seen * shares, panel.timeline)
    return np.where(exposure > 0.5, by_week(sold, panel.timeline) / (exposure + TINY), np.float32(np.nan))


@dataclass(frozen=True)
class Offers:
    terms: list[PriceTerm]
    slopes: np.ndarray
    """[N, terms]."""
    centre: np.ndarray
    """[N, 1]: taken off each pull, so that it is 0 on average."""
    level: np.ndarray
    """[N, 1]: the sales at a pull of 0, against those of the shard's largest series."""
    span: np.ndarray
    """int [2, N, 1]: the first period on sale, and the one after the last."""

    @classmethod
    def fit(cls, past: Panel, sales: np.ndarray, terms: list[PriceTerm], roles: Roles) -> Offers:
        """`sales` are the `weekly_sales`."""
        timeline, end = past.timeline, past.timeline.length
        columns = np.stack([by_week(term.values(past), timeline) for term in terms], axis=1)
        slopes = term_slopes(sales, columns, terms, slope_pools(past.series, roles), 1).astype(np.float32)
        if roles.price:
            slopes[:, 0] = slopes[:, 0].clip(-MAX_ELASTICITY, 0)
        seen = ~np.isnan(sales)
        pull = np.einsum("nk,nkbp->nbp", slopes, columns)
        centre = ratio((pull * seen).sum(axis=(1, 2)), seen.sum(axis=(1, 2)))
        lifts = np.exp((pull - centre[:, None, None]).clip(-MAX_LOG_EFFECT, MAX_LOG_EFFECT)) * seen
        largest = np.fmax.reduce(past.sales, axis=1, initial=0)
        level = ratio(np.nansum(sales, axis=(1, 2)), lifts.sum(axis=(1, 2))) * ratio(largest, largest.max())
        selling = past.sales > 0
        # An item that has long sold nothing is taken to be gone, whatever its price list says.
        last = end - selling[:, ::-1].argmax(axis=1) + 2 * timeline.frequency.recent
        span = np.stack([selling.argmax(axis=1), np.where(last > end, end + timeline.horizon, last)])
        return cls(terms, slopes, centre[:, None], level[:, None], span[..., None])

    def pull(self, panel: Panel) -> np.ndarray:
        """[N, T + H]."""
        found = sum(
            (self.slopes[:, [k]] * term.values(panel) for k, term in enumerate(self.terms)), -self.centre
        )
        return found.clip(-MAX_LOG_EFFECT, MAX_LOG_EFFECT, out=found)

    def size(self, panel: Panel) -> np.ndarray:
        """[N, T + H]: the level, or 0 while not on sale. An offer that nobody can buy moves nothing."""
        periods = np.arange(panel.timeline.length + panel.timeline.horizon)
        return self.level * (panel.sellable() & (periods >= self.span[0]) & (periods < self.span[1]))
