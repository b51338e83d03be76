"""Chronos-2 behind the model contract. A series is read with its `known` columns, or else with others."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rayforecast.errors import ModelUnavailable
from rayforecast.models.contract import Model, ModelForecast
from rayforecast.models.forecast import Forecast
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.windows import MIN_PERIODS

CPU_BATCH, GPU_BATCH = 64, 512
"""Series and covariates in one pass."""
CHUNK = 1024
"""Series handed to the library at a time, when each is forecast alone."""


def from_quantiles(values: np.ndarray, given: list[float], levels: tuple[float, ...]) -> Forecast:
    """The mean and the quantiles at `levels`, from `values` [N, H, given]. Beyond those, tails are flat.

    The library's own "mean" is the median, which for a slow seller is far too low.
    """
    values = np.sort(np.maximum(values, 0), axis=-1)
    edges = np.concatenate([[0], np.convolve(given, [0.5, 0.5], "valid"), [1]])
    mixes = np.stack([np.interp(levels, given, each) for each in np.eye(len(given))])
    quantiles = np.sort(values @ mixes, axis=-1)
    return Forecast((values @ np.diff(edges)).astype(np.float32), quantiles.astype(np.float32))


def _values(column: Covariate, row: int, periods: slice) -> np.ndarray:
    values = column.values[column.index[row], periods]
    if column.labels is None:
        return values.copy()
    return np.array([*column.labels, ""])[np.nan_to_num(values, nan=-1).astype(int)]


def series_input(panel: Panel, row: int, context: int) -> dict[str, Any]:
    """One series as the library takes it."""
    end = panel.timeline.length
    past, future = slice(max(end - context, 0), end), slice(end, end + panel.timeline.horizon)
    return {
        "target": panel.sales[row, past].copy(),
        "past_covariates": {name: _values(column, row, past) for name, column in panel.known.items()},
        "future_covariates": {name: _values(column, row, future) for name, column in panel.known.items()},
    }


def best_sellers(panel: Panel, share: float) -> np.ndarray:
    """bool [N]: that share of the series, by their sales in the last year."""
    sold = np.nansum(panel.sales[:, -panel.timeline.year :], axis=1)
    chosen = np.zeros(len(panel), bool)
    chosen[np.argsort(-sold, kind="stable")[: math.ceil(share * len(panel))]] = True
    return chosen


class Chronos(Model):
    def load_pretrained(self, folder: str) -> None:
        try:
            from chronos import Chronos2Pipeline
            from transformers.utils import logging

            logging.disable_progress_bar()
            self._pipeline = Chronos2Pipeline.from_pretrained(folder, use_safetensors=True)
        except Exception as error:  # The library has no error of its own for files of another kind.
            found = f"{type(error).__name__}: {str(error)[:200]}"
            reason = f"needs a whole Chronos-2 model, and {folder} could not be loaded as one ({found})"
            raise ModelUnavailable(self.config.name, reason) from error
        self._pipeline.model.to(self.device).eval()

    def predict(self, linked: LinkedPanel) -> ModelForecast:
        panel, options, pipeline = linked.panel, self.config.settings, self._pipeline
        timeline, context = panel.timeline, min(options.context, pipeline.model_context_length)
        lift = np.ones((1, 1), np.float32)
        if not options.covariates:
            past, lift = (
                (lift, lift) if panel.lift is None else np.split(panel.lift, [timeline.length], axis=1)
            )
            panel = replace(panel, sales=panel.sales / past, known={})
        history = panel.sales[:, -context:]
        served = (history > 0).any(axis=1) & ((~np.isnan(history)).sum(axis=1) >= MIN_PERIODS)
        skipped = served & ~best_sellers(linked.panel, options.share)
        forecast = Forecast.zeros(len(panel), timeline.horizon, len(self.config.levels))
        chosen, together = np.flatnonzero(served & ~skipped), options.together > 1 and not panel.known
        # Related series are neighbours in a panel, so they share a batch.
        batches = -(-len(chosen) // (options.together if together else CHUNK))
        for rows in np.array_split(chosen, batches) if batches else []:
            outputs = pipeline.predict(
                [series_input(panel, row, context) for row in rows],
                prediction_length=timeline.horizon,
                batch_size=len(rows) if together else CPU_BATCH if self.device == "cpu" else GPU_BATCH,
                cross_learning=together,
            )
            values = np.stack([output[0].float().numpy().T for output in outputs])
            served[rows] = np.isfinite(values).all(axis=(1, 2))
            values[~served[rows]] = 0
            forecast.put(rows, from_quantiles(values, pipeline.quantiles, self.config.levels))
        return ModelForecast(forecast.times(lift), served & ~skipped, skipped=skipped)
