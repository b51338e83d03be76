"""The one path from the members' forecasts to published numbers: blend, reconcile, calibrate and round.

Reconciliation needs the sums over all shards, so the path has two halves. `Blended.of` is the first, and its
result waits in scratch. `finished` is the second. The backtest and the published run both call these.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from rayforecast.effects.chain import after_blending
from rayforecast.errors import RayforecastError
from rayforecast.forecasting.ensemble.blend import Blend, MemberForecasts
from rayforecast.forecasting.ensemble.calibration import Calibration, finish_quantiles
from rayforecast.forecasting.ensemble.distribution import read_at, with_its_mean
from rayforecast.models.forecast import Forecast
from rayforecast.models.registry import FALLBACK
from rayforecast.panel.flat import flatten, unflatten
from rayforecast.panel.kinds import KINDS, LAUNCH
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name


@dataclass(frozen=True)
class Blended:
    """One shard's blended forecast from one origin. The other fields are as in `MemberForecasts`."""

    base: Forecast
    kinds: np.ndarray
    used_fallback: np.ndarray
    factors: dict[str, np.ndarray]
    notes: dict[str, np.ndarray]

    @classmethod
    def of(cls, given: MemberForecasts, blend: Blend) -> Blended:
        return cls(blend.apply(given), given.kinds, given.used_fallback, given.factors, given.notes)

    @cached_property
    def forecast(self) -> Forecast:
        return self.base.times(after_blending(self.factors))

    def model_names(self, blend: str) -> pa.Array:
        """Each series' entry in the `model` column."""
        places = np.where(self.kinds == KINDS.index(LAUNCH), 2, self.used_fallback)
        return pa.array([blend, FALLBACK, LAUNCH]).take(places)


def finished(
    forecast: Forecast,
    kinds: np.ndarray,
    promoted: np.ndarray,
    calibration: Calibration,
    quantiles: list[float],
    whole_numbers: bool,
) -> Forecast:
    """The published numbers, at the job's `quantiles`, from a forecast that has been reconciled."""
    forecast = with_its_mean(calibration.apply(forecast, kinds, promoted), calibration.levels)
    if not all(np.isfinite(array).all() for array in forecast):
        raise RayforecastError("A forecast is not finite, so nothing was published. Look for huge sales.")
    return rounded(forecast, calibration.levels, quantiles, whole_numbers)


def rounded(
    forecast: Forecast, levels: tuple[float, ...], quantiles: list[float], whole_numbers: bool
) -> Forecast:
    """A forecast at `levels`, read at `quantiles`, which are in order and whole if sales are."""
    found = read_at(
        forecast._replace(quantiles=finish_quantiles(forecast.quantiles, False)), levels, quantiles
    )
    return Forecast(forecast.mean, np.rint(found) if whole_numbers else found)


def case_file(shard: int, origin: int) -> str:
    return f"{shard_name(shard)}-{origin}.safetensors"


@dataclass(frozen=True)
class BlendedStore:
    folder: Folder

    def write(self, shard: int, origin: int, blended: Blended) -> None:
        self.folder.write_arrays(case_file(shard, origin), flatten(blended))

    def read(self, shard: int, origin: int) -> Blended:
        return unflatten(Blended, self.folder.read_arrays(case_file(shard, origin)))
