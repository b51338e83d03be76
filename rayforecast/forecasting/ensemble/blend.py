"""The weighted mean of several models' forecasts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from pydantic import BaseModel, field_validator

from rayforecast.effects.chain import after_blending
from rayforecast.forecasting.ensemble.weights import Evidence, combine, fit_weights
from rayforecast.models.forecast import Forecast
from rayforecast.models.registry import standings
from rayforecast.panel.kinds import for_every_kind
from rayforecast.panel.timeline import Timeline

BLEND = "blend"


@dataclass(frozen=True)
class MemberForecasts:
    """What the M members of a blend forecast for one shard."""

    bases: Forecast
    """[M, N, ...], at recent prices. Where a member cannot serve a series, the fallback model's forecast."""
    kinds: np.ndarray
    """int [N]: each series' position in `KINDS`."""
    used_fallback: np.ndarray
    """bool [N]: some members choose which series they serve, and none of those served this one."""
    fallback: Forecast
    """The fallback model's forecast of those series."""
    factors: dict[str, np.ndarray]
    """[N, H] by effect: how many times it changes each period, against the latest periods."""
    notes: dict[str, np.ndarray]
    skipped: dict[str, np.ndarray] = field(default_factory=dict)
    """bool [N] by member: the series that it had no time for."""

    @cached_property
    def forecasts(self) -> Forecast:
        return self.bases.times(after_blending(self.factors))

    def take(self, rows: np.ndarray, kept: np.ndarray) -> MemberForecasts:
        """Of these `rows`, which may repeat, and 0 wherever `kept`, bool [rows, H], is false."""
        used = self.used_fallback[rows]
        fallback = self.fallback.take(self.used_fallback.cumsum()[rows[used]] - 1).times(kept[used])
        factors, notes, skipped = (
            {name: each[rows] for name, each in own.items()}
            for own in (self.factors, self.notes, self.skipped)
        )
        bases = self.bases.take((slice(None), rows)).times(kept)
        return MemberForecasts(bases, self.kinds[rows], used, fallback, factors, notes, skipped)

    def stood_in(self, names: list[str], daily: bool) -> MemberForecasts:
        """Where a member had no time for a series, it takes the others' mean, weighted by their standings."""
        bases = self.bases
        for name in (name for name in self.skipped if name in names and names[1:]):
            weights = np.array([standings(names, daily)]) * np.not_equal(names, name)
            theirs = combine(
                self.bases.take((slice(None), self.skipped[name])), *[weights / weights.sum()] * 2
            )
            bases = Forecast(bases.mean.copy(), bases.quantiles.copy())
            bases.take(names.index(name)).put(self.skipped[name], theirs)
        return replace(self, bases=bases)


class Blend(BaseModel):
    """Each table has a row for each kind of series, and a column for each member."""

    members: list[str]
    mean_weights: list[list[float]]
    quantile_weights: list[list[float]]
    bias: float = 1
    """What `predict` multiplies the blend by, from its errors since training."""
    _every_kind = field_validator("mean_weights", "quantile_weights")(for_every_kind)

    @classmethod
    def fit(cls, members: list[str], evidence: Evidence, timeline: Timeline) -> Blend:
        known = np.array(standings(members, timeline.frequency.has_weekdays))
        means, quantiles = fit_weights(evidence, known, timeline.horizon)
        return cls(members=members, mean_weights=means.tolist(), quantile_weights=quantiles.tolist())

    @property
    def name(self) -> str:
        return self.members[0] if len(self.members) == 1 else BLEND

    def towards(self, other: Blend, step: float) -> Blend:
        tables = {
            name: (
                (1 - step) * np.array(getattr(self, name)) + step * np.array(getattr(other, name))
            ).tolist()
            for name in ("mean_weights", "quantile_weights")
        }
        return self.model_copy(update=tables)

    def apply(self, given: MemberForecasts) -> Forecast:
        weights = (np.array(table)[given.kinds] for table in (self.mean_weights, self.quantile_weights))
        blended = combine(given.bases, *(self.bias * each for each in weights))
        blended.put(given.used_fallback, given.fallback)
        return blended
