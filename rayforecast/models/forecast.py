"""A forecast of N series over a horizon of H periods, with Q quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np


class Forecast(NamedTuple):
    """Finite and not negative, with quantiles in ascending order."""

    mean: np.ndarray
    """float32 [N, H]."""
    quantiles: np.ndarray
    """float32 [N, H, Q]."""

    @staticmethod
    def zeros(series: int, horizon: int, quantiles: int) -> Forecast:
        shape = (series, horizon)
        return Forecast(np.zeros(shape, np.float32), np.zeros((*shape, quantiles), np.float32))

    @staticmethod
    def stack(forecasts: Sequence[Forecast]) -> Forecast:
        """Several forecasts of the same series, with a new first axis."""
        return Forecast(*(np.stack(arrays, dtype=np.float32) for arrays in zip(*forecasts, strict=True)))

    def take(self, rows: np.ndarray | slice | int | tuple) -> Forecast:
        return Forecast(self.mean[rows], self.quantiles[rows])

    def put(self, rows: np.ndarray, other: Forecast) -> None:
        """Overwrite `rows` with `other`, which has a row for each."""
        self.mean[rows], self.quantiles[rows] = other

    def times(self, *factors: np.ndarray) -> Forecast:
        """The mean and every quantile multiplied by each of `factors` [N, H]."""
        each = reduce(np.multiply, factors, np.ones((1, 1), np.float32)).astype(np.float32, copy=False)
        return Forecast(self.mean * each, self.quantiles * each[..., None])

    def mix_in(self, other: Forecast, share: np.ndarray) -> None:
        """Move each row towards that of `other`, by its `share` [N]."""
        rows = np.flatnonzero(share)
        own, theirs = self.take(rows).times(1 - share[rows, None]), other.take(rows).times(share[rows, None])
        self.put(rows, Forecast(own.mean + theirs.mean, own.quantiles + theirs.quantiles))
