"""`pooled` behind the model contract. It is fitted to a shard each time that it forecasts."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from rayforecast.effects.calendar.pools import Pool, attribute_pools
from rayforecast.effects.calendar.recurring import YEARS
from rayforecast.models.baselines.history import MEMORY, recency
from rayforecast.models.baselines.hurdle import HALF_LIFE, hurdle_quantiles, sale_chance
from rayforecast.models.contract import Model, ModelForecast
from rayforecast.models.forecast import Forecast
from rayforecast.models.pooled.level import running_levels
from rayforecast.models.pooled.response import fit_multipliers, standardised_terms
from rayforecast.models.pooled.season import seasonal_index
from rayforecast.panel.arrays import ratio
from rayforecast.panel.frequency import Frequency
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.spikes import spike_ceiling
from rayforecast.panel.windows import MIN_PERIODS


class Pooled(Model):
    def predict(self, linked: LinkedPanel) -> ModelForecast:
        panel, timeline = linked.panel, linked.panel.timeline
        first = max(timeline.length - min(MEMORY, YEARS * timeline.year), 0)
        sales, horizon = panel.sales[:, first:], timeline.horizon
        seen, end = ~np.isnan(sales), sales.shape[1]
        served = (sales > 0).any(axis=1) & (seen.sum(axis=1) >= MIN_PERIODS)
        if not served.any():
            return ModelForecast(Forecast.zeros(len(panel), horizon, len(self.config.levels)), served)
        # In units of the largest sale, squares neither overflow nor vanish in float32.
        sold = np.minimum(np.fmax(sales, 0), spike_ceiling(sales)[:, None])
        unit = sold.max()
        sold, pools = (
            sold / unit,
            attribute_pools(panel.series, ratio(sold.sum(axis=1) / unit, seen.sum(axis=1))),
        )
        response = np.ones((len(sold), end + horizon), np.float32)
        pools.append(Pool(np.arange(len(sold)), sparse.eye_array(len(sold), dtype=np.float32, format="csr")))
        season = partial(_seasons, sold, pools, timeline.frequency, horizon)
        shared, own = season(seen * response[:, :end])
        if (terms := standardised_terms(linked, first)).size:
            span = 3 * timeline.frequency.recent
            response = fit_multipliers(sold, seen * shared[:, :end], terms, pools, span)
            shared, own = season(seen * response[:, :end])
        multiplier = response * own
        levels = running_levels(sold, seen * multiplier[:, :end], timeline.frequency.recent, horizon)
        mean = unit * levels[:, -1:] * multiplier[:, end:]
        # A series' own season has been fitted to these very periods, so errors are measured without it.
        lead = min(-(-horizon // 3), end - 1)
        fitted = unit * levels[:, :-lead] * (response * shared)[:, lead:end]
        noise = tweedie_dispersion(unit * sold[:, lead:], fitted, seen[:, lead:], mean)
        chance = sale_chance(sales, timeline.frequency.week, horizon)
        quantiles = hurdle_quantiles(sales, mean, noise, chance, self.config.levels)
        return ModelForecast(Forecast(mean, quantiles), served & np.isfinite(quantiles).all(axis=(1, 2)))


def _seasons(
    sold: np.ndarray, pools: list[Pool], frequency: Frequency, horizon: int, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The seasonal index without the last pool, in which each series is alone, and with it."""
    shared = seasonal_index(sold, exposure, pools[:-1], frequency, horizon)
    return shared, shared * seasonal_index(
        sold, exposure * shared[:, :-horizon], pools[-1:], frequency, horizon
    )


def tweedie_dispersion(
    sold: np.ndarray, fitted: np.ndarray, seen: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """[N, H]: the variance for each unit of `mean`. It grows with the mean, as a Tweedie variable's does."""
    weights = recency(seen & (fitted > 0), HALF_LIFE)
    size = (sold + fitted).astype(np.float64) / 2
    found = ratio(
        (weights * np.square(sold - fitted, dtype=np.float64)).sum(axis=1), (weights * size**1.5).sum(axis=1)
    )
    known = weights.any(axis=1, keepdims=True)
    return np.where(known, found[:, None] * np.sqrt(mean), mean)
