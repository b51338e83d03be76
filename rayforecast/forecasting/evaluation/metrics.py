"""Scores from sums that add over shards and origins, so that no row travels to the driver.

N is series, H the horizon and Q the quantile levels. docs/reference/metrics.md defines every score.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rayforecast.models.forecast import Forecast

SUMS = (
    "points",
    "actual",
    "forecast",
    "actual_squared",
    "forecast_squared",
    "product",
    "absolute_error",
    "squared_error",
    "median_error",
    "points_with_sales",
    "relative_error",
    "absolute_log_error",
    "squared_log_error",
    "weight",
    "weighted_log_error",
    "volume",
    "scaled_error",
)
QUANTILE_SUMS = ("pinball", "below", "up_to")
"""These follow SUMS: all three for the first level, then for the second, and so on."""

VOLUME_PERIODS = 28
CHUNK_VALUES = 1 << 15
"""Values handled at once, so that temporaries stay in the processor's cache."""


def series_scale(history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """float64 [N] each: the mean squared change between known neighbours (0 if none), and recent sales."""
    squares = np.diff(history, axis=1) ** 2
    changes = np.maximum((~np.isnan(squares)).sum(axis=1), 1)
    scale = np.fmax(squares, 0).sum(axis=1, dtype=np.float64) / changes
    return scale, np.fmax(history[:, -VOLUME_PERIODS:], 0).sum(axis=1, dtype=np.float64)


def score_sums(
    actual: np.ndarray,
    forecast: Forecast,
    levels: Sequence[float],
    scale: np.ndarray,
    volume: np.ndarray,
    weight: np.ndarray | None,
    kinds: np.ndarray,
    n_kinds: int,
    whole_numbers: bool | None = None,
) -> np.ndarray:
    """float64 [n_kinds, H + 1, sums]. Step 0 is the whole horizon. A NaN in `actual` [N, H] is not scored.

    `whole_numbers` says whether sales are counts; by default each series' actuals decide.
    """
    series, horizon = actual.shape
    sums = np.zeros((n_kinds, horizon + 1, len(SUMS) + len(QUANTILE_SUMS) * len(levels)))
    weight = np.ones(series) if weight is None else np.nan_to_num(weight, nan=1.0)
    size = max(CHUNK_VALUES // horizon, 1)
    for start in range(0, series, size):
        rows = slice(start, start + size)
        part = Forecast(forecast.mean[rows], forecast.quantiles[rows])
        members = (kinds[rows] == np.arange(n_kinds)[:, None]).astype(np.float64)
        terms = _point_terms(actual[rows], part, levels, weight[rows])
        terms |= _rmsse_terms(terms["squared_error"], terms["points"], scale[rows], volume[rows])
        ordered = [
            *(terms[name] for name in SUMS),
            *_quantile_terms(actual[rows], part, levels, whole_numbers),
        ]
        by_step = np.stack([members @ term for term in ordered], axis=-1)
        by_horizon = by_step.sum(axis=1)
        # RMSSE takes a root for each series, so the horizon's is not the sum of the steps'.
        squares, points = (terms[name].sum(axis=1, keepdims=True) for name in ("squared_error", "points"))
        for name, term in _rmsse_terms(squares, points, scale[rows], volume[rows]).items():
            by_horizon[:, SUMS.index(name)] = members @ term[:, 0]
        sums[:, 0] += by_horizon
        sums[:, 1:] += by_step
    return sums


def _point_terms(
    actual: np.ndarray, forecast: Forecast, levels: Sequence[float], weight: np.ndarray
) -> dict[str, np.ndarray]:
    known = ~np.isnan(actual)
    actual, mean = np.where(known, actual, 0), np.where(known, forecast.mean, 0)
    median = forecast.quantiles[..., list(levels).index(0.5)] if 0.5 in levels else mean
    error, log_error = np.abs(mean - actual), np.abs(np.log1p(mean) - np.log1p(actual))
    # Variances are differences of these moments, which float32 would round away for a large, steady series.
    wide_actual, wide_mean = actual.astype(np.float64), mean.astype(np.float64)
    return {
        "points": known,
        "actual": wide_actual,
        "forecast": wide_mean,
        "actual_squared": wide_actual**2,
        "forecast_squared": wide_mean**2,
        "product": wide_actual * wide_mean,
        "absolute_error": error,
        "squared_error": error**2,
        "median_error": np.where(known, np.abs(median - actual), 0),
        "points_with_sales": actual > 0,
        "relative_error": error / (actual + (actual == 0)) * (actual > 0),
        "absolute_log_error": log_error,
        "squared_log_error": log_error**2,
        "weight": weight[:, None] * known,
        "weighted_log_error": weight[:, None] * log_error**2,
    }


def _rmsse_terms(
    squares: np.ndarray, points: np.ndarray, scale: np.ndarray, volume: np.ndarray
) -> dict[str, np.ndarray]:
    used = scale > 0
    share = np.where(used, volume, 0)[:, None]
    per_scale = share / np.sqrt(np.where(used, scale, 1))[:, None]
    error = np.sqrt(squares / np.maximum(points, 1, dtype=np.float32))
    return {"volume": share * (points > 0), "scaled_error": per_scale * error}


def _quantile_terms(
    actual: np.ndarray, forecast: Forecast, levels: Sequence[float], whole_numbers: bool | None
) -> Iterator[np.ndarray]:
    whole = ~(np.abs(actual - np.rint(actual)) > 0).any(axis=1) if whole_numbers is None else whole_numbers
    for column, level in enumerate(map(float, levels)):
        quantile = forecast.quantiles[..., column]
        error = actual - quantile
        yield np.fmax(np.maximum(level * error, (level - 1) * error), 0)
        rounded = as_sold(quantile, whole)
        yield actual < rounded
        yield actual <= rounded


def as_sold(quantile: np.ndarray, whole: bool | np.ndarray) -> np.ndarray:
    """A quantile of 0.001 means 0 for a count; unrounded, it would lie above every day without a sale."""
    precision = np.where(whole, 1, 100).astype(np.float32).reshape(-1, 1)
    return np.rint(quantile * precision) / precision


def scores(sums: np.ndarray, levels: Sequence[float]) -> dict[str, np.ndarray]:
    """Every score, shaped like `sums` without its last axis. NaN where one is undefined."""
    total = {name: sums[..., column] for column, name in enumerate(SUMS)}
    points, actual = total["points"], total["actual"]
    wape = _ratio(total["median_error"], actual)
    spread = _spread(total["actual_squared"], actual, points)
    forecast_spread = _spread(total["forecast_squared"], total["forecast"], points)
    covariance = total["product"] - _ratio(actual * total["forecast"], points)
    rse = np.sqrt(_ratio(total["squared_error"], spread))
    found = {
        "rmsse": _ratio(total["scaled_error"], total["volume"]),
        "wape": wape,
        "bias": _ratio(total["forecast"] - actual, actual),
        **_quantile_scores(sums[..., len(SUMS) :], levels, points, actual),
        "mae": _ratio(total["absolute_error"], points),
        "rmse": np.sqrt(_ratio(total["squared_error"], points)),
        "mape": _ratio(total["relative_error"], total["points_with_sales"]),
        "acc": 1 - wape,
        "rse": rse,
        "rmae": _ratio(total["absolute_error"], actual),
        "rrse": rse,
        "corr": np.clip(_ratio(covariance, np.sqrt(spread * forecast_spread)), -1, 1),
        "rmsle": _root(_ratio(total["squared_log_error"], points)),
        "rmswle": _root(_ratio(total["weighted_log_error"], points)),
        "nwrmsle": _root(_ratio(total["weighted_log_error"], total["weight"])),
        "rmale": _root(_ratio(total["absolute_log_error"], points)),
        "points": points,
    }
    return {name: np.asarray(value) for name, value in found.items()}


def _quantile_scores(
    sums: np.ndarray, levels: Sequence[float], points: np.ndarray, actual: np.ndarray
) -> dict[str, np.ndarray]:
    undefined = np.full(points.shape, np.nan)
    if not len(levels):
        return dict.fromkeys(("wql", "coverage", "calibration", "mid_calibration"), undefined)
    pinball, below, up_to = (sums[..., column :: len(QUANTILE_SUMS)] for column in range(len(QUANTILE_SUMS)))
    below, up_to = _ratio(below, points[..., None]), _ratio(up_to, points[..., None])
    coverage = up_to[..., np.argmax(levels)] - below[..., np.argmin(levels)]
    gaps = np.maximum(below - np.asarray(levels), np.asarray(levels) - up_to)
    return {
        "wql": _ratio(2 * pinball.mean(axis=-1), actual),
        "coverage": coverage if len(levels) > 1 else undefined,
        "calibration": np.maximum(gaps.max(axis=-1), 0),
        "mid_calibration": np.abs((below + up_to) / 2 - np.asarray(levels)).max(axis=-1),
    }


def _spread(squares: np.ndarray, total: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The sum of squared departures from the mean; zero when it is only rounding."""
    spread = squares - _ratio(total**2, points)
    return np.where(spread > 1e-12 * squares, spread, 0)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _root(value: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(value >= 0, value, np.nan))
