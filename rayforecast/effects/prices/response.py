"""The response to `data.price`, and to the promotions that come with it, as an effect of the chain."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.effects.prices.regression import Slopes, fit_slopes
from rayforecast.effects.prices.terms import price_terms
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles

MAX_ELASTICITY = 6


@dataclass(frozen=True)
class PriceResponse(Effect):
    name = "price"

    slopes: Slopes
    """The first is the price's, and is never above 0."""

    @staticmethod
    def applies(past: Panel, roles: Roles) -> bool:
        return bool(roles.price)

    @classmethod
    def fit(cls, past: Panel, roles: Roles, without: Collection[str] = ()) -> PriceResponse:
        slopes = fit_slopes(past, past.sales, price_terms(past, roles), roles, cls.name)
        slopes.values[:, 0] = slopes.values[:, 0].clip(-MAX_ELASTICITY, 0)
        return cls(slopes)

    def remove(self, linked: LinkedPanel, past: np.ndarray | None, for_training: bool) -> LinkedPanel:
        """The panel as if prices had always been at their recent level, and without the column of prices."""
        panel, price = linked.panel, self.slopes.terms[0].column
        known, usual = ({k: v for k, v in each.items() if k != price} for each in (panel.known, linked.usual))
        left = replace(linked, panel=replace(panel, known=known), usual=usual, price=panel.known[price])
        return super().remove(left, past, for_training)

    def multiplier(self, panel: Panel) -> Multiplier:
        """It averages 1 over the latest periods, whatever is planned after them."""
        found = np.exp(self.slopes.logs(panel, slice(1)) + self.slopes.logs(panel, slice(1, None)))
        end = panel.timeline.length
        found /= found[:, max(end - panel.timeline.frequency.recent, 0) : end].mean(axis=1, keepdims=True)
        return Multiplier(found[:, :end], found[:, end:])
