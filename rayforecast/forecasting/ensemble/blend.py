"""The weighted mean of several models' forecasts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import BaseModel, field_validator

from rayforecast.forecasting.ensemble.weights import Evidence, combine, fit_weights
from rayforecast.models.forecast import Forecast
from rayforecast.panel.kinds import for_every_kind

BLEND = "blend"


@dataclass(frozen=True)
class MemberForecasts:
    """What the M members of a blend forecast for one shard."""

    forecasts: Forecast
    """[M, N, ...]. Where a member cannot serve a series, this holds the fallback model's forecast."""
    kinds: np.ndarray
    """int [N]: each series' position in `KINDS`."""
    used_fallback: np.ndarray
    """bool [N]: some members choose which series they serve, and none of those served this one."""
    fallback: Forecast
    """The fallback model's forecast of those series."""
    calendar_change: np.ndarray
    """[N, H]: as `Adjustment.change`."""
    promoted: np.ndarray
    """bool [N, H]: as `promoted_periods`."""
    notes: dict[str, np.ndarray] = field(default_factory=dict)
    neutral: np.ndarray | None = None
    """With `data.price`, [M, N, H]: the means if prices stayed as lately, which no planned price can move."""

    def at_planned_prices(self, multiplier: np.ndarray, sellable: np.ndarray) -> MemberForecasts:
        """These forecasts, which are at the prices of lately, times the price response. Both are [N, H]."""
        neutral = self.forecasts.mean * sellable
        neutral[:, self.used_fallback] = self.fallback.mean * sellable[self.used_fallback]
        fallback = self.fallback.times(multiplier[self.used_fallback])
        return replace(self, forecasts=self.forecasts.times(multiplier), fallback=fallback, neutral=neutral)

    def arrays(self) -> dict[str, np.ndarray]:
        """For storage, without the notes."""
        fallback = {f"fallback/{name}": array for name, array in self.fallback._asdict().items()}
        return (
            self.forecasts._asdict()
            | fallback
            | {"kinds": self.kinds, "used_fallback": self.used_fallback, "change": self.calendar_change}
            | {"promoted": self.promoted}
            | ({} if self.neutral is None else {"neutral": self.neutral})
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> MemberForecasts:
        forecasts, fallback = (
            Forecast(arrays[f"{prefix}mean"], arrays[f"{prefix}quantiles"]) for prefix in ("", "fallback/")
        )
        about = arrays["kinds"], arrays["used_fallback"], fallback, arrays["change"], arrays["promoted"]
        return cls(forecasts, *about, neutral=arrays.get("neutral"))


class Blend(BaseModel):
    """Each table has a row for each kind of series, and a column for each member."""

    members: list[str]
    mean_weights: list[list[float]]
    quantile_weights: list[list[float]]
    _every_kind = field_validator("mean_weights", "quantile_weights")(for_every_kind)

    @classmethod
    def fit(cls, members: list[str], evidence: Evidence) -> Blend:
        means, quantiles = fit_weights(evidence)
        return cls(members=members, mean_weights=means.tolist(), quantile_weights=quantiles.tolist())

    @property
    def name(self) -> str:
        return self.members[0] if len(self.members) == 1 else BLEND

    def neutral_mean(self, given: MemberForecasts) -> np.ndarray | None:
        if given.neutral is None:
            return None
        return np.einsum("mnh,nm->nh", given.neutral, np.array(self.mean_weights, np.float32)[given.kinds])

    def apply(self, given: MemberForecasts) -> Forecast:
        weights = (np.array(table)[given.kinds] for table in (self.mean_weights, self.quantile_weights))
        blended = combine(given.forecasts, *weights)
        blended.put(given.used_fallback, given.fallback)
        return blended
