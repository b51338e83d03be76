"""Combines direct and bottom-up forecasts, and makes the levels agree.

An atom is a distinct combination of all the levels' columns, so every node is a sum of atoms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from rayforecast.forecasting.aggregates.allocation import CORRECTION_LIMITS, SeriesRecord
from rayforecast.forecasting.aggregates.direct_forecast import DirectForecast, widen
from rayforecast.job.columns import TOTAL
from rayforecast.models.forecast import Forecast
from rayforecast.panel.grouping import Grouping

WEIGHTS = np.linspace(0, 1, 11)
"""The weights of the direct forecast that each backtest origin tries."""
TOTAL_PRIOR, OTHER_PRIOR, PRIOR_DEVIATION = 0.5, 0.3, 0.2
FACTOR_LIMITS = (0.01, 2.0)
"""How far a node may be moved from the sum of its series."""
FORESEEN = 0.25
"""A direct forecast has half of its weight when known causes move the series by this share."""
MAX_ROUNDS = 12
PRIOR_STRETCH_ERRORS = 20


class LevelRecord(BaseModel):
    """What the backtest origins so far say about one level."""

    errors: float = 0
    """Roughly how many independent errors there were."""
    losses: list[float] = [0.0] * len(WEIGHTS)
    """The absolute error that each of `WEIGHTS` would have given."""
    missed: float = 0
    """The roots of the reconciled forecasts' relative errors, weighted by those forecasts."""
    expected: float = 0
    """What the direct model's own errors led one to expect of `missed`."""

    def weight(self, prior: float) -> float:
        """The posterior mean, for Laplace errors of unknown size and a normal prior."""
        losses = np.array(self.losses)
        belief = -0.5 * ((WEIGHTS - prior) / PRIOR_DEVIATION) ** 2
        if losses.max() > 0:
            belief -= self.errors * np.log(losses / losses.max() + 1e-6)
        return float(np.average(WEIGHTS, weights=np.exp(belief - belief.max())))

    def stretch(self) -> float:
        """How much wider the level's quantiles are than the direct model's errors suggest."""
        if self.expected == 0:
            return 1.0
        found = min(max((self.missed / self.expected) ** 2, 0.1), 20)
        return found ** (self.errors / (self.errors + PRIOR_STRETCH_ERRORS))


class LevelFit(BaseModel):
    """Stored with the models. It names no node or quantile, and a new level starts at the prior."""

    records: dict[str, LevelRecord] = {}
    series: SeriesRecord | None = None
    """None in format 1."""
    pretrained: bool = False
    """Whether a pretrained member shares in the direct forecasts, which before format 3 it did not."""


class Level(NamedTuple):
    """M is nodes, O origins and H the horizon."""

    name: str
    atoms: Grouping
    direct_forecast: DirectForecast
    closing: np.ndarray
    """[O, H]: the chance that the business is closed."""
    growth: np.ndarray
    """[O, H]: the size of errors, relative to the direct forecast's."""
    outcomes: np.ndarray
    """[M, O - 1, H]: NaN where unknown."""
    foreseen: np.ndarray
    """[M, O, H]: the share of the series' forecasts that comes of a cause which they know of."""


class Reconciler:
    """Takes the origins in order, and learns from each only after forecasting it."""

    uses_loadings, limits = True, CORRECTION_LIMITS

    def __init__(self, levels: list[Level], fit: LevelFit, direct: bool) -> None:
        # Coarser levels come later and have the last word; the total has the very last.
        self.levels = sorted(
            levels, key=lambda level: (level.name == TOTAL, -len(level.atoms.labels), level.name)
        )
        self.records = {level.name: fit.records.get(level.name, LevelRecord()) for level in levels}
        self.series, self.direct, self.pretrained = fit.series, direct, fit.pretrained

    @property
    def fit(self) -> LevelFit:
        return LevelFit(records=dict(self.records), series=self.series, pretrained=self.pretrained)

    def direct_weights(self, level: Level, origin: int, weight: float) -> np.ndarray:
        """[M, H]: the direct forecast's weight at the level's `origin`-th origin."""
        weights = level.direct_forecast.trust[:, origin, None] * weight
        # When most of the business is shut, each series' own record says whether it trades.
        weights = weights * np.maximum(1 - 4 * level.closing[origin], 0)
        # Nor does the level know better which of its series a season or a holiday will move.
        return weights / (1 + np.minimum(level.foreseen[:, origin] / FORESEEN, 1e3) ** 4)

    def target(self, level: Level, origin: int, bottom_up: np.ndarray, weight: float) -> np.ndarray:
        """[M, H]: the combination of the two forecasts that the level asks for."""
        pull = np.nan_to_num(level.direct_forecast.direct[:, origin] - bottom_up)
        combined = bottom_up + self.direct_weights(level, origin, weight) * pull
        return np.clip(combined, FACTOR_LIMITS[0] * bottom_up, FACTOR_LIMITS[1] * bottom_up)

    def corrections(self, origin: int, means: np.ndarray, loaded: np.ndarray) -> np.ndarray:
        """[atoms, H], at full strength. `loaded` is the atoms' sums of means times loadings."""
        loading = np.divide(loaded, means, out=np.ones(means.shape), where=means > 0)
        corrections = np.zeros(means.shape)
        for level in self.levels if self.direct else []:
            weight = self.records[level.name].weight(TOTAL_PRIOR if level.name == TOTAL else OTHER_PRIOR)
            target = self.target(level, origin, level.atoms.sum(means), weight)
            # What an atom at its limit cannot take is offered to the others again.
            for _ in range(MAX_ROUNDS):
                factors = 1 + loading * corrections
                gap, movable = target - level.atoms.sum(means * factors), level.atoms.sum(loaded * factors)
                shares = np.divide(gap, movable, out=np.zeros_like(gap), where=movable > 0)
                wanted = corrections + factors * shares[level.atoms.of]
                corrections = np.clip(wanted, *self.limits)
                if np.array_equal(wanted, corrections):
                    break
        return corrections

    def strength(self) -> float:
        return self.series.strength() if self.series else 1.0

    def forecast(self, level: Level, origin: int, reconciled: np.ndarray) -> Forecast:
        mean, width = level.atoms.sum(reconciled), level.growth[origin] * self.records[level.name].stretch()
        quantiles = mean[:, :, None] * widen(level.direct_forecast.ratios[:, origin, None], width[:, None])
        return Forecast(mean.astype(np.float32), np.sort(quantiles, axis=2).astype(np.float32))

    def learn_series(self, corrections: np.ndarray, terms: np.ndarray) -> None:
        self.series = self.series and self.series.updated(corrections, terms)

    def learn(self, level: Level, origin: int, means: np.ndarray, forecast: Forecast) -> None:
        actual, bottom_up = level.outcomes[:, origin], level.atoms.sum(means)
        known = ~np.isnan(actual)
        losses = [
            np.abs(self.target(level, origin, bottom_up, weight) - actual)[known].sum() for weight in WEIGHTS
        ]
        expected = forecast.mean * np.sqrt(level.direct_forecast.miss[:, origin, None] * level.growth[origin])
        record = self.records[level.name]
        self.records[level.name] = LevelRecord(
            # Errors from one origin are alike across steps, and more so across nodes.
            errors=record.errors + known.any(axis=0).sum() ** 0.5 * known.any(axis=1).sum() ** 0.25,
            losses=np.add(record.losses, losses).tolist(),
            missed=record.missed
            + float(np.sqrt(np.abs(forecast.mean - actual) * forecast.mean)[known].sum()),
            expected=record.expected + float(expected[known].sum()),
        )
