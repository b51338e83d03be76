"""`regression` behind the model contract. It is fitted to a shard each time that it forecasts."""

from __future__ import annotations

import numpy as np

from rayforecast.models.baselines.hurdle import hurdle_quantiles, sale_chance
from rayforecast.models.contract import Model, ModelForecast
from rayforecast.models.forecast import Forecast
from rayforecast.models.pooled.level import running_levels
from rayforecast.models.pooled.model import tweedie_dispersion
from rayforecast.models.regression.design import calendar_terms, known_terms
from rayforecast.models.regression.fit import fitted_multipliers
from rayforecast.models.regression.options import DAYS, LONGER_YEARS
from rayforecast.panel.arrays import ratio
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.spikes import spike_ceiling
from rayforecast.panel.windows import MIN_PERIODS

UNSEEN = 1.5
"""Errors ahead have this many times the variance of those in periods that were fitted to."""


class OwnRegression(Model):
    def predict(self, linked: LinkedPanel) -> ModelForecast:
        panel, timeline = linked.panel, linked.panel.timeline
        frequency, horizon = timeline.frequency, timeline.horizon
        first = max(timeline.length - (DAYS if frequency.has_weekdays else LONGER_YEARS * timeline.year), 0)
        sales = panel.sales[:, first:]
        seen, end = ~np.isnan(sales), sales.shape[1]
        served = (sales > 0).any(axis=1) & (seen.sum(axis=1) >= MIN_PERIODS)
        if not served.any():
            return ModelForecast(Forecast.zeros(len(panel), horizon, len(self.config.levels)), served)
        sold = np.minimum(np.fmax(sales, 0), spike_ceiling(sales)[:, None])
        unit = ratio(sold.sum(axis=1), seen.sum(axis=1))[:, None]
        shares, terms = ratio(sold, unit), [*calendar_terms(timeline, first), *known_terms(panel, first)]
        multiplier = fitted_multipliers(np.where(seen, shares, np.nan), terms, np.flatnonzero(served))
        # The fitted level is straight for weeks at a time. A running mean follows what it has left.
        levels = unit * running_levels(shares, seen * multiplier[:, :end], frequency.recent, horizon)
        mean, lead = levels[:, -1:] * multiplier[:, end:], min(-(-horizon // 3), end - 1)
        fitted = levels[:, :-lead] * multiplier[:, lead:end]
        noise = UNSEEN * tweedie_dispersion(sold[:, lead:], fitted, seen[:, lead:], mean)
        chance = sale_chance(sales, frequency.week, horizon)
        quantiles = hurdle_quantiles(sales, mean, noise, chance, self.config.levels)
        return ModelForecast(Forecast(mean, quantiles), served & np.isfinite(quantiles).all(axis=(1, 2)))
