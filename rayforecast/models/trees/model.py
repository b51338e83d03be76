"""LightGBM behind the model contract: one booster for the mean, and one for the spread about it.

Rows of like spread share the quantiles of sales over the mean. So any number of quantiles costs the same,
and they never cross. Those ratios are measured on periods that a first, rougher fit did not see.
"""

from __future__ import annotations

from typing import Any

import lightgbm
import numpy as np
from pydantic import BaseModel

from rayforecast.models.contract import Model, ModelForecast, TrainingData
from rayforecast.models.forecast import Forecast
from rayforecast.models.trees.forest import Forest
from rayforecast.models.trees.lag_features import LagFeatures
from rayforecast.models.trees.linear import Linear, bounded_exp
from rayforecast.models.trees.options import TreeOptions
from rayforecast.models.trees.sample import sample
from rayforecast.models.trees.table import Features, FeatureTable
from rayforecast.models.trees.window_features import WindowFeatures
from rayforecast.panel.linked import LinkedPanel

FEATURES: dict[str, type[Features]] = {kind.NAME: kind for kind in (WindowFeatures, LagFeatures)}
MIN_ROWS = 2_000
FORECAST_ROWS = 16_384
MANY_ROWS = 50_000
"""Of a shard's forecast: from here on, the trees are read by a compiled loop."""
HELD_OUT = 4
"""One stretch of periods in this many is kept from the rough fit."""
ROUGHNESS = 3
"""The rough fit has this many times fewer trees, each that many times larger a step."""
SPREAD_TREES = 40
MAX_GROUPS, GROUP_ROWS = 30, 500

_COMMON = {
    "max_bin": 63,
    "bin_construct_sample_cnt": 10_000,
    "min_data_in_leaf": 100,
    "lambda_l2": 30,
    "cat_smooth": 50,
    "cat_l2": 50,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}
_SPREAD = {"objective": "l2", "num_leaves": 15, "learning_rate": 0.15, "feature_fraction": 0.6}


class SavedTrees(BaseModel):
    """The stored file. The boosters are in LightGBM's own text format."""

    features: str = WindowFeatures.NAME
    linear: Linear
    mean: str
    spread: str
    spreads: list[float]
    """The mean spread of each group of rows, rising."""
    ratios: list[list[float]]
    """By quantile level and group: sales over the mean."""


def _features(table: FeatureTable, logs: np.ndarray) -> np.ndarray:
    """The table's own, labels first, and a forecast so far: scaled, and in units."""
    return np.column_stack([table.labels, table.numbers, logs, logs + table.log_scale]).astype(
        np.float32, copy=False
    )


def _train(parameters: dict[str, Any], trees: int, table: FeatureTable, logs: np.ndarray, **rows: Any) -> str:
    parameters = parameters.copy()
    labels = parameters.pop("categorical_feature")
    dataset = lightgbm.Dataset(_features(table, logs), categorical_feature=labels, **rows)
    return lightgbm.train(parameters, dataset, max(trees, 1)).model_to_string()


def _fit_mean(table: FeatureTable, parameters: dict[str, Any], trees: int) -> tuple[Linear, str]:
    linear = Linear.fit(table)
    start, weight = linear.predict(table), table.weight / table.weight.mean()
    return linear, _train(
        parameters, trees, table, start, label=table.target, weight=weight, init_score=start
    )


def _mean(linear: Linear, forest: Forest, table: FeatureTable, many: bool) -> np.ndarray:
    start = linear.predict(table)
    return bounded_exp(start + forest.scores(_features(table, start), many))


def _ratio_quantiles(
    spread: np.ndarray, ratio: np.ndarray, weight: np.ndarray, levels: tuple[float, ...]
) -> dict[str, Any]:
    count = int(np.clip(len(spread) // GROUP_ROWS, 1, MAX_GROUPS))
    group = np.searchsorted(np.quantile(spread, np.arange(1, count) / count), spread)
    groups = [group == each for each in np.unique(group)]
    ratios = [np.quantile(ratio[x], levels, weights=weight[x], method="inverted_cdf") for x in groups]
    return {"spreads": [spread[x].mean() for x in groups], "ratios": np.transpose(ratios).tolist()}


class LightGBM(Model):
    _saved: SavedTrees | None = None
    """None if the history had no window to learn from. The model then serves no series."""

    def fit(self, data: TrainingData, end: int, seed: int, steps: int) -> None:
        options: TreeOptions = self.config.settings
        encoding = self.config.encoding
        kind = LagFeatures if encoding.frequency.has_weekdays else WindowFeatures
        recipe = kind.RECIPE
        rows = int(np.clip(recipe.rows_a_step * steps, MIN_ROWS, recipe.most_rows))
        table = sample(data, kind, encoding, end, rows, seed)
        if table is None or not table.target.any():
            return
        common: dict[str, Any] = _COMMON | {"seed": seed % 2**31, "num_threads": options.threads}
        common["categorical_feature"] = list(range(table.labels.shape[1] * recipe.categorical))
        rate, leaves = options.learning_rate or recipe.learning_rate, options.leaves or recipe.leaves
        fine = (
            common | recipe.parameters | {"objective": "tweedie", "num_leaves": leaves, "learning_rate": rate}
        )
        rough = fine | {"learning_rate": min(ROUGHNESS * rate, 1)}
        trees = options.trees or min(steps, recipe.most_trees)
        linear, booster = _fit_mean(table, fine, trees)

        stretch = max(min(encoding.frequency.recent, end // (2 * HELD_OUT)), 1)
        held = (end - 1 - table.period) // stretch % HELD_OUT == 0
        if table.target[held].any() and table.target[~held].any():
            first = _fit_mean(table.take(~held), rough, trees // ROUGHNESS)
            table = table.take(held)
        else:
            first = linear, booster
        many = len(table) >= MANY_ROWS
        mean = _mean(first[0], Forest(first[1]), table, many)
        # The held-out periods may have been high or low as a whole, which says nothing of the future.
        mean *= (table.weight @ table.target) / (table.weight @ mean)
        ratio, weight, logs = table.target / mean, table.weight * mean, np.log(mean)
        miss, root = np.abs(ratio - 1) / (ratio + 1), np.sqrt(weight / weight.mean())
        spread = _train(common | _SPREAD, min(SPREAD_TREES, trees), table, logs, label=miss, weight=root)
        expected = Forest(spread).scores(_features(table, logs), many)
        saved = SavedTrees(
            features=kind.NAME,
            linear=linear,
            mean=booster,
            spread=spread,
            **_ratio_quantiles(expected, ratio, weight, self.config.levels),
        )
        self.load(saved.model_dump_json().encode())

    def save(self) -> bytes:
        return self._saved.model_dump_json().encode() if self._saved else b"null"

    def load(self, saved: bytes) -> None:
        self._saved = None if saved == b"null" else SavedTrees.model_validate_json(saved)
        if self._saved:
            self._forest, self._spread = Forest(self._saved.mean), Forest(self._saved.spread)

    def predict(self, linked: LinkedPanel) -> ModelForecast:
        count, horizon, saved = len(linked.panel), self.config.encoding.horizon, self._saved
        forecast, served = Forecast.zeros(count, horizon, len(self.config.levels)), np.zeros(count, bool)
        if saved is None:
            return ModelForecast(forecast, served)
        features = FEATURES[saved.features](linked, self.config.encoding)
        size, many = max(FORECAST_ROWS // horizon, 1), count * horizon >= MANY_ROWS
        for first in range(0, count, size):
            rows = np.arange(first, min(first + size, count))
            origins = np.full(len(rows), linked.panel.timeline.length)
            table = features.table(rows, origins, np.tile(np.arange(horizon), (len(rows), 1)))
            scale = table.scale[::horizon]
            mean = _mean(saved.linear, self._forest, table, many)
            spread = self._spread.scores(_features(table, np.log(mean)), many)
            quantiles = np.stack([mean * np.interp(spread, saved.spreads, x) for x in saved.ratios], axis=1)
            found = Forecast(mean.reshape(len(rows), horizon), quantiles.reshape(len(rows), horizon, -1))
            found = found.times(scale[:, None])
            good = (scale > 0) & np.isfinite(found.quantiles).all(axis=(1, 2))
            forecast.put(rows[good], found.take(good))
            served[rows] = good
        return ModelForecast(forecast, served)
