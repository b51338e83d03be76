"""What planners' overrides do to a shard's forecast. C is their rows, N series, and H the horizon.

They come after all that is learnt and scored. `planning/overrides/` reads them and works out the shares.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rayforecast.data.choice.rows import Choices
from rayforecast.models.forecast import Forecast
from rayforecast.panel.arrays import ratio
from rayforecast.panel.panel import Panel

UNITS, ADD, PERCENT = range(3)
GUESS_DEVIATION = 0.3
"""A planner's figure for a series whose own band says nothing is taken to be off by this share. A forecast
of a steady seller is typically off by as much."""
STEADY = 0.5
"""A band whose p10 is this share of the mean, or more, keeps its shape when the mean is raised."""


@dataclass(frozen=True)
class Overriding:
    """Where a row holds, the mean becomes `factor` times the forecast, plus an even share."""

    choices: Choices
    kind: np.ndarray
    """[C]: `UNITS`, `ADD` or `PERCENT`."""
    factor: np.ndarray
    on_sale: np.ndarray
    anywhere: np.ndarray
    """[C]: for a row that chooses only zeros, the units for each period on sale; or, if none is, for all."""

    def of(self, panel: Panel, mean: np.ndarray) -> Overridden:
        timeline = panel.timeline
        holder = self.choices.match(panel.series).latest(timeline.length, timeline.horizon)
        held = holder >= 0
        rows, sellable = holder[held], panel.sellable(slice(timeline.length, None))[held]
        after, kind = mean.copy(), np.full(mean.shape, -1, np.int8)
        after[held] = mean[held] * self.factor[rows] + sellable * self.on_sale[rows] + self.anywhere[rows]
        kind[held] = self.kind[rows]
        return Overridden(holder, kind, mean, after)


@dataclass(frozen=True)
class Overridden:
    """[N, H] each."""

    holder: np.ndarray
    kind: np.ndarray
    """The row that holds, and its kind; -1 where none does."""
    unadjusted: np.ndarray
    mean: np.ndarray

    @property
    def certain(self) -> np.ndarray:
        """The units that `add` puts on top, such as a known order. They bring no uncertainty with them."""
        return np.where(self.kind == ADD, np.maximum(self.mean - self.unadjusted, 0), 0)

    def applied(self, forecast: Forecast, levels: Sequence[float], whole_numbers: bool) -> Forecast:
        """`forecast` is at `levels`, which include 0.1, and is not rounded yet."""
        moved, quantiles = self.mean != self.unadjusted, forecast.quantiles.copy()
        before, after = self.unadjusted[moved][:, None], self.mean[moved][:, None]
        band, wanted = quantiles[moved], np.array(levels, np.float32)
        # No more than 10% of the chance can lie above ten times the mean, and so on (Markov's inequality).
        ceiling = np.where(after < before, after / (1 - wanted), np.inf)
        shifted = np.clip(band + (after - before), 0, ceiling)
        # A slow seller's band, such as 0 to 1, is the chance of a single sale, and says nothing of 900.
        own, steady = (
            ratio(band, before),
            ratio(band[:, levels.index(0.1), None], STEADY * before).clip(max=1),
        )
        shape = steady * own + (1 - steady) * _usual_shape(after, wanted, whole_numbers)
        scaled = np.where(after < before, own * after, band + (after - before) * shape)
        quantiles[moved] = np.where(self.kind[moved][:, None] == ADD, shifted, scaled)
        return Forecast(self.mean, quantiles)


def _usual_shape(mean: np.ndarray, levels: np.ndarray, whole_numbers: bool) -> np.ndarray:
    """A gamma's quantiles as shares of its mean, by Wilson and Hilferty's cube. Counts vary more."""
    deviation = np.sqrt(GUESS_DEVIATION**2 + whole_numbers / np.maximum(mean, 0.25)) / 3
    return np.maximum(1 - deviation**2 + ndtri(levels) * deviation, 0) ** 3
