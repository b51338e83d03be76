"""Each item's pull, from its own price and promotions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from rayforecast.effects.calendar.expected import block_sums, weekday_shares
from rayforecast.effects.prices.regression import MAX_LOG_EFFECT, fit_slopes, in_blocks
from rayforecast.effects.prices.response import MAX_ELASTICITY
from rayforecast.effects.prices.terms import PriceTerm, fitted_periods
from rayforecast.panel.arrays import TINY, ratio, since_first
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles
from rayforecast.panel.timeline import Timeline

BLOCK = 8
"""A series has a level of its own in each block of this many weeks, or longer periods."""


def by_week(values: np.ndarray, timeline: Timeline) -> np.ndarray:
    """[N, blocks, BLOCK]: the sums of the whole weeks that are fitted. Days would cost seven times more."""
    periods, week = fitted_periods(timeline), timeline.frequency.week
    whole = values[:, periods.start + (periods.stop - periods.start) % week : periods.stop]
    return in_blocks(block_sums(whole, week), BLOCK, 0)


@dataclass(frozen=True)
class Weeks:
    """A shard's history by the week. A day counts for as much as it was due to sell, so that a week with a
    short offer is neither taken for a weak one nor for an opening."""

    timeline: Timeline
    sales: np.ndarray
    """[N, blocks, BLOCK], against the series' largest; NaN unless half of the week was seen."""
    pull: np.ndarray
    """[N, blocks, BLOCK]."""
    due: np.ndarray
    """[N, T]."""

    @classmethod
    def of(cls, past: Panel, pull: np.ndarray) -> Weeks:
        timeline, end, sold = past.timeline, past.timeline.length, np.fmax(past.sales, 0)
        seen, lift = _since_first_sale(past), np.exp(pull[:, :end])
        sold /= sold.max(axis=1, keepdims=True) + np.float32(1e-30)
        usual = seen * weekday_shares(sold, seen * lift, timeline)[:, :end]
        due, exposure = usual * lift, by_week(usual, timeline) + TINY
        sales = np.where(2 * exposure > timeline.frequency.week, by_week(sold, timeline) / exposure, np.nan)
        return cls(timeline, sales, np.log((by_week(due, timeline) + TINY) / exposure), due)

    def means(self, columns: Iterable[np.ndarray]) -> list[np.ndarray]:
        """[N, blocks, BLOCK] each, from [N, T] or more periods."""
        total = by_week(self.due, self.timeline) + TINY
        return [by_week(self.due * x[:, : self.timeline.length], self.timeline) / total for x in columns]


def _since_first_sale(past: Panel) -> np.ndarray:
    return since_first(past.sales > 0) & ~np.isnan(past.sales)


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
    def fit(cls, past: Panel, terms: list[PriceTerm], roles: Roles) -> Offers:
        timeline, end, seen = past.timeline, past.timeline.length, _since_first_sale(past)
        slopes = fit_slopes(
            past, np.where(seen, past.sales, np.float32(np.nan)), terms, roles, "offer"
        ).values
        if roles.price:
            slopes[:, 0] = slopes[:, 0].clip(-MAX_ELASTICITY, 0)
        periods = fitted_periods(timeline)
        pull, seen = _pull(past, terms, slopes)[:, periods], seen[:, periods]
        centre = ratio((pull * seen).sum(axis=1), seen.sum(axis=1))[:, None]
        lifts = np.exp((pull - centre).clip(-MAX_LOG_EFFECT, MAX_LOG_EFFECT)) * seen
        level = np.fmax(past.sales[:, periods], 0).sum(axis=1, dtype=float) / (lifts.sum(axis=1) + TINY)
        selling = past.sales > 0
        # An item that has long sold nothing is taken to be gone, whatever its price list says.
        last = end - selling[:, ::-1].argmax(axis=1) + 2 * timeline.frequency.recent
        span = np.stack([selling.argmax(axis=1), np.where(last > end, end + timeline.horizon, last)])
        return cls(terms, slopes, centre, ratio(level, level.max())[:, None], span[..., None])

    def pull(self, panel: Panel) -> np.ndarray:
        """[N, T + H]."""
        found = _pull(panel, self.terms, self.slopes) - self.centre
        return found.clip(-MAX_LOG_EFFECT, MAX_LOG_EFFECT, out=found)

    def size(self, panel: Panel) -> np.ndarray:
        """[N, T + H]: the level, or 0 while not on sale. An offer that nobody can buy moves nothing."""
        periods = np.arange(panel.timeline.length + panel.timeline.horizon)
        return self.level * (panel.sellable() & (periods >= self.span[0]) & (periods < self.span[1]))


def _pull(panel: Panel, terms: list[PriceTerm], slopes: np.ndarray) -> np.ndarray:
    return reduce(np.add, (slopes[:, [place]] * term.values(panel) for place, term in enumerate(terms)))
