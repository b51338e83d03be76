"""The networks' own inputs as features. With few periods to learn from, their smoothing helps."""

from __future__ import annotations

import numpy as np

from rayforecast.models.trees.table import SCALE_DIVISOR, Features, FeatureTable, Recipe
from rayforecast.panel.encoding import Encoding
from rayforecast.panel.features import squash
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.windows import Windows

CONTEXT = 4
"""The latest periods that are features one by one."""


class WindowFeatures(Features):
    NAME = "windows"
    RECIPE = Recipe(
        rows_a_step=120,
        most_rows=240_000,
        steps_a_window=4,
        rows_a_target=None,
        most_trees=200,
        leaves=31,
        learning_rate=0.06,
        categorical=True,
        parameters={"tweedie_variance_power": 1.3, "feature_fraction": 0.4, "extra_trees": True},
    )

    def __init__(self, linked: LinkedPanel, encoding: Encoding) -> None:
        super().__init__(linked, encoding)
        self._windows = Windows(linked, encoding, CONTEXT)

    def table(self, rows: np.ndarray, origins: np.ndarray, steps: np.ndarray) -> FeatureTable:
        batch, latest = self._windows.batch(rows, origins), CONTEXT - 1
        windows, steps = np.repeat(np.arange(len(rows)), steps.shape[1]), steps.ravel()
        by_window = [
            np.log(batch.scale)[:, None] / SCALE_DIVISOR,
            batch.summary,
            squash(batch.sales) * batch.seen,
            batch.static.numbers,
            *(role.numbers[:, latest] for role in (batch.known, batch.observed, batch.events)),
        ]
        by_step = [
            np.log1p(steps, dtype=np.float32)[:, None] / 2,
            np.log(batch.anchor[windows, steps, None]),
            batch.profile[windows, steps],
            batch.calendar[windows, CONTEXT + steps],
            batch.known.numbers[windows, CONTEXT + steps],
        ]
        labels = [batch.static.labels, batch.observed.labels[:, latest], batch.events.labels[:, latest]]
        return FeatureTable(
            np.hstack([np.hstack(by_window)[windows], *by_step], dtype=np.float32),
            np.hstack(
                [np.hstack(labels)[windows], batch.known.labels[windows, CONTEXT + steps]], dtype=np.float32
            ),
            batch.shared[windows, steps],
            batch.target[windows, steps],
            batch.weight[windows, steps],
            (batch.scale * batch.served)[windows],
            origins[windows] + steps,
        )
