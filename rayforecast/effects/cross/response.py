"""The cross effects as one effect of the chain."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from rayforecast.effects.cross import borrowing
from rayforecast.effects.cross.markets import MOST_LEVELS, Circles, Markets
from rayforecast.effects.cross.offers import BLOCK, Offers, Weeks, by_week
from rayforecast.effects.cross.pairs import MOST_PARTNERS, find_partners
from rayforecast.effects.cross.slopes import FOLDS, CrossRegression, copies_of, standard_errors
from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.effects.prices.regression import MAX_LOG_EFFECT, slope_pools
from rayforecast.effects.prices.terms import PriceTerm, offer_terms
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles

LEAST_WEEKS = FOLDS * BLOCK - BLOCK // 2
"""Or longer periods. With fewer, there is not a block for each part that is held out."""


@dataclass(frozen=True)
class Rivalry:
    """What other items' offers do to each series."""

    circles: Circles
    circle_slopes: np.ndarray
    """[N, circles]."""
    partners: np.ndarray
    """int [N, partners]: their rows."""
    partner_slopes: np.ndarray

    def logs(self, pull: np.ndarray, size: np.ndarray) -> np.ndarray:
        """[N, periods]. `size` is as `Offers` gives it."""
        found = np.zeros_like(pull)
        for slopes, pressure in zip(self.circle_slopes.T, self.circles.pressures(pull, size), strict=True):
            found += slopes[:, None] * pressure
        for slopes, partners in zip(self.partner_slopes.T, self.partners.T, strict=True):
            rows = np.flatnonzero(slopes)
            found[rows] += slopes[rows, None] * pull[partners[rows]] * (size[partners[rows]] > 0)
        return found

    def most_gained(self, elasticity: np.ndarray) -> np.ndarray:
        """[N]: the greatest elasticity that a series can have to all its rivals' prices together."""
        found = (np.maximum(-self.partner_slopes, 0) * elasticity[self.partners]).sum(axis=1)
        for slopes, nodes in zip(self.circle_slopes.T, self.circles.outer, strict=True):
            highest = np.zeros(nodes.max() + 1, np.float32)
            np.maximum.at(highest, nodes, elasticity)
            found += np.maximum(-slopes, 0) * highest[nodes]
        return found


@dataclass(frozen=True)
class CrossEffects(Effect):
    name = "cross"

    offers: Offers
    rivalry: Rivalry
    borrowed: np.ndarray
    """[N, columns]: the slopes of the `borrowing_columns`."""
    relative: np.ndarray
    """[N, 1]: the part of a series' own elasticity that is applied here, and so not by `PriceResponse`.

    It is all that its rivals' prices can add. Prices that rise together therefore raise none of their series.
    """
    held: np.ndarray
    """[N, H]: the logs of what other items do ahead, whatever the plan. Empty if they follow the plan."""

    @staticmethod
    def applies(past: Panel, roles: Roles) -> bool:
        if not past.known or past.timeline.length < LEAST_WEEKS * past.timeline.frequency.week:
            return False
        return bool(roles.price or _terms(past, Markets.of(past.series, roles), roles))

    @classmethod
    def fit(cls, past: Panel, roles: Roles, without: Collection[str] = ()) -> CrossEffects:
        markets = Markets.of(past.series, roles)
        offers = Offers.fit(past, _terms(past, markets, roles), roles)
        circles = Circles.of(past.series, roles, markets.market)
        learn = cache(partial(_learn, past, roles, markets, offers, circles))
        around, borrowed, partners, paired = _as_kept(past, circles, learn) if past.estimates else learn()
        used = np.flatnonzero(around.any(axis=0))
        rivalry = Rivalry(circles.take(used), around[:, used], partners, paired)
        elasticity = -offers.slopes[:, 0] * bool(roles.price)
        return cls(offers, rivalry, borrowed, rivalry.most_gained(elasticity)[:, None], np.zeros((0, 0)))

    @property
    def is_nothing(self) -> bool:
        return not any(
            x.any() for x in (self.borrowed, self.rivalry.circle_slopes, self.rivalry.partner_slopes)
        )

    def multiplier(self, panel: Panel) -> Multiplier | None:
        """It averages 1 over the latest periods, as that of the price does."""
        if self.is_nothing:
            return None
        end, frequency, pull = panel.timeline.length, panel.timeline.frequency, self.offers.pull(panel)
        logs = self.rivalry.logs(pull, self.offers.size(panel))
        if self.held.size:
            logs[:, end:] = self.held
        # Columns after the last that is used are never worked out.
        used = self.borrowed.T[: np.flatnonzero(self.borrowed.any(axis=0)).max(initial=-1) + 1]
        for slopes, column in zip(used, borrowing.borrowing_columns(pull, frequency.week), strict=False):
            logs += slopes[:, None] * column
        if self.relative.any():
            logs -= self.relative * self.offers.terms[0].values(panel)
        found = np.exp(logs.clip(-MAX_LOG_EFFECT, MAX_LOG_EFFECT))
        found /= found[:, max(end - frequency.recent, 0) : end].mean(axis=1, keepdims=True)
        return Multiplier(found[:, :end], found[:, end:])

    def holding(self, panel: Panel) -> CrossEffects:
        """With other items' offers kept as `panel` plans them, so that a change moves only its own series."""
        ahead = (
            each[:, panel.timeline.length :] for each in (self.offers.pull(panel), self.offers.size(panel))
        )
        return replace(self, held=self.rivalry.logs(*ahead))


class _CrossSlopes(NamedTuple):
    """As in `Rivalry` and `CrossEffects`."""

    circles: np.ndarray
    borrowed: np.ndarray
    partners: np.ndarray
    paired: np.ndarray


def _learn(past: Panel, roles: Roles, markets: Markets, offers: Offers, circles: Circles) -> _CrossSlopes:
    timeline, week = past.timeline, past.timeline.frequency.week
    pull, size = (each[:, : timeline.length] for each in (offers.pull(past), offers.size(past)))
    weeks, shown = Weeks.of(past, pull), by_week(pull * (size > 0), timeline) / np.float32(week)
    errors = standard_errors(weeks.sales, weeks.pull)
    copies = copies_of(errors, markets.item)
    year = timeline.year // week
    partners, beliefs = find_partners(errors, shown, offers.level[:, 0], markets, copies, year)

    kinds = ["brand" if each else "shelf" for each in circles.is_brand]
    kinds += [*borrowing.KINDS, *["partner"] * partners.shape[1]]
    daily = chain(circles.pressures(pull, size), borrowing.borrowing_columns(pull, week))
    columns = [weeks.pull, *weeks.means(daily)]
    # A partner that is less believed gets a smaller column, which the same prior holds nearer to 0.
    columns += list((beliefs[..., None, None] * shown[partners]).swapaxes(0, 1))
    pools = slope_pools(past.series, roles) | {"item": markets.item}
    regression = CrossRegression(
        weeks.sales, np.stack(columns, axis=1), np.array(kinds), pools, copies[markets.item]
    )
    bounds = np.cumsum([len(circles.outer), len(borrowing.KINDS)])
    around, borrowed, paired = np.split(regression.weighed_slopes(), bounds, axis=1)
    return _CrossSlopes(around, borrowed, partners, paired * beliefs)


def _as_kept(past: Panel, circles: Circles, learn: Callable[[], _CrossSlopes]) -> _CrossSlopes:
    """Through estimates that mean the same in any shard. A partner that is now in another one is let go."""
    assert past.estimates
    ids, places = past.estimates.ids, np.where(circles.is_brand, MOST_LEVELS, np.arange(len(circles.outer)))

    def placed(values: np.ndarray, columns: np.ndarray | slice, width: int) -> np.ndarray:
        found = np.zeros((len(values), width), values.dtype)
        found[:, columns] = values
        return found

    def by_partner(values: np.ndarray) -> np.ndarray:
        return placed(values, slice(values.shape[1]), MOST_PARTNERS)

    around = past.estimate("circle slopes", lambda: placed(learn().circles, places, MOST_LEVELS + 1))
    borrowed = past.estimate("borrowing slopes", lambda: learn().borrowed)
    wanted = past.estimate("partners", lambda: by_partner(ids[learn().partners]))
    paired = past.estimate("partner slopes", lambda: by_partner(learn().paired))
    order = np.argsort(ids)
    partners = order[np.searchsorted(ids, wanted, sorter=order) % len(ids)].astype(np.int32)
    return _CrossSlopes(around[:, places], borrowed, partners, paired * (ids[partners] == wanted))


def _terms(past: Panel, markets: Markets, roles: Roles) -> list[PriceTerm]:
    return offer_terms(past, markets.own_columns(past, roles), roles)
