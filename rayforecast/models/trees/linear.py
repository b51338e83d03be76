"""The log-linear regression that the trees start from.

Trees fit a smooth response, such as that to a price, slowly and in steps. They also cannot be shown what a
whole group shares, as they would learn each date by heart. A ridge regression does both well.
"""

from __future__ import annotations

import numpy as np
from pydantic import BaseModel

from rayforecast.models.trees.table import FeatureTable

RIDGE = 0.04
NEWTON_STEPS = 6
LOG_RANGE = (-12.0, 5.0)
"""Of a forecast, in units of its window's scale."""


def bounded_exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logs, *LOG_RANGE))


def _design(table: FeatureTable) -> np.ndarray:
    design = np.hstack([table.numbers, 0.8 * table.shared, np.ones((len(table), 1), np.float32)])
    design[np.isnan(design)] = 0
    return design


class Linear(BaseModel):
    coefficients: list[float]
    low: list[float]
    high: list[float]
    """Each feature is held within the range that it had in training."""

    @classmethod
    def fit(cls, table: FeatureTable) -> Linear:
        """Minimises the Poisson deviance, by Newton's method with step halving."""
        design, weight = _design(table), table.weight / table.weight.sum()
        ridge = np.append(np.full(design.shape[1] - 1, RIDGE), 1e-9)

        def loss(values: np.ndarray) -> float:
            mean = bounded_exp(design @ values.astype(np.float32))
            return weight @ (mean - table.target * np.log(mean)) + ridge @ values**2 / 2

        found = np.zeros(design.shape[1])
        found[-1] = np.log(max(weight @ table.target, 1e-6))
        for _ in range(NEWTON_STEPS):
            mean = bounded_exp(design @ found.astype(np.float32))
            weighted = design * np.sqrt(weight * mean)[:, None]
            slope = design.T @ (weight * (table.target - mean)) - ridge * found
            step, before = np.linalg.solve(weighted.T @ weighted + np.diag(ridge), slope), loss(found)
            while np.abs(step).max() > 1e-6 and loss(found + step) > before:
                step /= 2
            found += step
        return cls(coefficients=found.tolist(), low=design.min(0).tolist(), high=design.max(0).tolist())

    def predict(self, table: FeatureTable) -> np.ndarray:
        """The log of each row's mean."""
        low, high, values = np.array([self.low, self.high, self.coefficients], np.float32)
        # Not a matrix product, whose rounding would depend on a row's place in the table.
        return np.clip((np.clip(_design(table), low, high) * values).sum(axis=1), *LOG_RANGE)
