"""What a level's own history says at each origin: direct forecasts, and the shape of their errors.

M is nodes, O origins, H the horizon and Q the quantiles.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from rayforecast.forecasting.aggregates.calendar import Calendar
from rayforecast.forecasting.aggregates.covariance import ALTERNATIVES
from rayforecast.forecasting.aggregates.gaussian_process import DirectModel, weigh_by_likelihood
from rayforecast.forecasting.aggregates.history import LevelHistory
from rayforecast.forecasting.evaluation.metrics import series_scale
from rayforecast.panel.timeline import Timeline

CHUNK = 512
MANY_NODES = 200
"""A level with more is forecast from fewer rolling origins, with fixed variances and no leads or lags."""
DISTRUST = 0.4
"""A node whose direct forecasts typically miss by this share gets half of its level's weight."""
PRIOR_VARIATION, PRIOR_ERRORS = 0.2, 3
"""Without errors to go by, sales vary by this share of the mean; that counts as this many errors."""


class DirectForecast(NamedTuple):
    direct: np.ndarray
    """[M, O, H]: NaN where a node has not sold yet."""
    trust: np.ndarray
    """[M, O], from 0 to 1: low for a node that is erratic or new."""
    ratios: np.ndarray
    """[M, O, Q]: quantiles of sales over their forecast, at a `growth` of one."""
    miss: np.ndarray
    """[M, O]: that ratio's typical distance from one: the square of its mean root, to mute outliers."""
    scale: np.ndarray
    """[M, O]: as `metrics.series_scale`, and likewise `volume`."""
    volume: np.ndarray


def widen(ratios: np.ndarray, by: np.ndarray | float) -> np.ndarray:
    """Move ratios `by` times as far from one, keeping their order and their sign. `1 / by` undoes it."""
    return np.where(ratios < 1, np.minimum(ratios, 1) ** by, 1 + (ratios - 1) * by)


class DirectForecaster:
    """Makes the `DirectForecast` of one level."""

    def __init__(
        self,
        calendar: Calendar,
        origins: Sequence[int],
        quantiles: Sequence[float],
        nodes: int,
        counts: bool,
    ) -> None:
        timeline, few = calendar.timeline, nodes <= MANY_NODES
        self.origins, self.quantiles, self.counts = np.array(origins), np.array(quantiles), counts
        self.span, self.warm_up = timeline.frequency.error_span, timeline.frequency.warm_up
        self.models = self._models(calendar, few)
        # The strides share no factor with seven, so that daily origins visit every weekday.
        stride = (5 if timeline.frequency.has_weekdays else 1) * (1 if few else 4)
        latest = self._latest_origin(timeline, stride)
        self.rolling = np.arange(latest, max(origins[0] - self.span - 1, 0), -stride)
        self.every = np.concatenate([self.origins, self.rolling])
        self.closing = np.array([calendar.closing(origin) for origin in self.every])
        self.growth = self.models[0].growth(self.every)

    def _models(self, calendar: Calendar, few: bool) -> list[DirectModel]:
        if few and not calendar.timeline.frequency.has_weekdays:
            return [DirectModel(calendar, few, each, recurring=True) for each in ALTERNATIVES]
        return [DirectModel(calendar, few)]

    def _latest_origin(self, timeline: Timeline, stride: int) -> int:
        """Rolling origins fall on fixed dates, so a backtest sees at an origin what a run on that day saw."""
        return timeline.length - 1 - (timeline.first_ordinal + timeline.length) % stride

    def direct_forecast(self, history: LevelHistory) -> DirectForecast:
        chunks = (slice(start, start + CHUNK) for start in range(0, len(history.sales), CHUNK))
        parts = [self._chunk(history.sales[rows], history.numbers[rows]) for rows in chunks]
        return DirectForecast(
            *(np.concatenate(field, dtype=np.float32) for field in zip(*parts, strict=True))
        )

    def _chunk(self, sales: np.ndarray, numbers: np.ndarray) -> DirectForecast:
        count, horizon = len(self.origins), self.closing.shape[1]
        posteriors = [model.forecast(sales, numbers, self.every) for model in self.models]
        forecasts = weigh_by_likelihood(posteriors) * (1 - self.closing)
        periods = self.rolling[:, None] + np.arange(horizon)
        actual = np.pad(sales, ((0, 0), (0, horizon)), constant_values=np.nan)[:, periods]
        settled = (sales > 0).argmax(axis=1)[:, None] + self.warm_up <= self.rolling
        usable = settled[:, :, None] & ~np.isnan(actual) & (forecasts[:, count:] > 0)
        by_origin = []
        for origin in self.origins:
            past = (periods < origin) & (self.rolling[:, None] >= origin - self.span)
            forecast = np.where(usable, forecasts[:, count:], 0)[:, past]
            recent = np.fmax(sales[:, max(origin - 28, 0) : origin], 0)
            level = recent.sum(axis=1) / max(recent.shape[1], 1)
            errors = _errors(actual[:, past], forecast, self.growth[count:][past], self.quantiles)
            # Forecasts from several origins that miss the same period are one piece of evidence.
            distinct = errors.used * len(np.unique(periods[past])) / max(past.sum(), 1)
            by_origin.append((*self._with_prior(errors, distinct, level), *series_scale(sales[:, :origin])))
        return DirectForecast(
            forecasts[:, :count], *(np.stack(field, axis=1) for field in zip(*by_origin, strict=True))
        )

    def _with_prior(
        self, errors: _Errors, evidence: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Trust, ratios and miss. The prior is a gamma distribution, with Poisson noise for counts."""
        shape = 1 / (PRIOR_VARIATION**2 + self.counts / np.maximum(level, 0.5))
        prior = gammaincinv(shape[:, None], self.quantiles) / shape[:, None]
        own = evidence / (evidence + PRIOR_ERRORS)
        ratios = own[:, None] * errors.ratios + (1 - own[:, None]) * prior
        miss = own * errors.miss + (1 - own) * np.minimum(0.68 / np.sqrt(shape), 1)
        return own / (1 + (miss / DISTRUST) ** 4), ratios, miss


class _Errors(NamedTuple):
    used: np.ndarray
    ratios: np.ndarray
    miss: np.ndarray


def _errors(actual: np.ndarray, forecast: np.ndarray, growth: np.ndarray, quantiles: np.ndarray) -> _Errors:
    """From each node's past forecasts [M, forecasts], which are zero where they do not count."""
    typical = (forecast**2).sum(axis=1) / np.maximum(forecast.sum(axis=1), 1e-300)
    # The ratio says nothing on a day that was expected to be closed.
    used = forecast > 0.1 * typical[:, None]
    count, actual, forecast = used.sum(axis=1), np.where(used, actual, 0), np.where(used, forecast, 0)
    # The quantiles will stand around a reconciled mean, which does not share this model's bias.
    unbiased = forecast * (actual.sum(axis=1) / np.maximum(forecast.sum(axis=1), 1e-300))[:, None]
    ratios = widen(actual / np.where(unbiased > 0, unbiased, 1), 1 / growth)
    miss = ((np.sqrt(np.abs(ratios - 1)) * used).sum(axis=1) / np.maximum(count, 1)) ** 2
    ordered = np.sort(np.pad(np.where(used, ratios, 1e30), ((0, 0), (0, 1)), constant_values=1e30), axis=1)
    # The k-th of n errors is expected at level k / (n + 1).
    place = np.clip(quantiles * (count[:, None] + 1) - 1, 0, np.maximum(count - 1, 0)[:, None])
    low, high = (np.take_along_axis(ordered, side(place).astype(int), axis=1) for side in (np.floor, np.ceil))
    return _Errors(count, np.where(count[:, None] > 0, low + (high - low) * (place % 1), 1), miss)
