"""What closures and the assortment do to every model's forecast of a shard."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayforecast.forecasting.ensemble.blend import MemberForecasts
from rayforecast.models.forecast import Forecast
from rayforecast.models.launches.ages import Starts, unsold_periods
from rayforecast.models.launches.handover import ShardLaunches
from rayforecast.panel.kinds import KINDS, LAUNCH
from rayforecast.panel.panel import Panel


def as_planned(forecast: Forecast, panel: Panel, launches: ShardLaunches | None) -> Forecast:
    """`forecast` with the launches mixed in, and exactly 0 where a series is closed or not listed."""
    if not (panel.open or panel.listed):
        return forecast
    forecast = Forecast(forecast.mean.copy(), forecast.quantiles.copy())
    if launches is not None:
        launches.mix_into(forecast)
    return forecast.times(panel.sellable(slice(panel.timeline.length, None)))


def members_as_planned(
    given: MemberForecasts, panel: Panel, launches: ShardLaunches | None
) -> MemberForecasts:
    """`as_planned` for each member and for the fallback. Series with no history get a kind of their own."""
    if not (panel.open or panel.listed):
        return given
    members = [as_planned(given.forecasts.take(m), panel, launches) for m in range(len(given.forecasts.mean))]
    fallback = Forecast.zeros(*members[0].quantiles.shape)
    fallback.put(given.used_fallback, given.fallback)
    kinds = given.kinds.copy()
    if launches is not None:
        kinds[launches.without_history] = KINDS.index(LAUNCH)
    fallback = as_planned(fallback, panel, launches).take(given.used_fallback)
    return replace(given, forecasts=Forecast.stack(members), kinds=kinds, fallback=fallback)


def actual_sales(panel: Panel, origin: int, kinds: np.ndarray, missing_is_zero: bool) -> np.ndarray:
    """[N, H]: what a backtest from `origin` is scored against; NaN where it is not.

    A series that had not started is scored only as a launch, and then from its planned date.
    """
    ahead, launching = slice(origin, origin + panel.timeline.horizon), kinds == KINDS.index(LAUNCH)
    actual = panel.sales[:, ahead].copy()
    actual[np.isnan(panel.sales[:, :origin]).all(axis=1) & ~launching] = np.nan
    if panel.stocked_out is not None:
        actual[~np.isnan(panel.stocked_out[:, ahead])] = np.nan
    if missing_is_zero and launching.any():
        launches = panel.take(np.flatnonzero(launching))
        starts = Starts.of(launches, is_cutoff=False)
        unsold = unsold_periods(launches, starts.first, starts.first_known)
        actual[launching] = np.where(unsold[:, ahead], 0, actual[launching])
    return actual
