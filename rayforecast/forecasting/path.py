"""The one path from the members' forecasts to published numbers: blend, reconcile, calibrate and round.

Reconciliation needs the sums over all shards, so the path has two halves. `Blended.of` is the first, and its
result waits in scratch. `Blended.finish` is the second. The backtest and the published run both call these.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.errors import RayforecastError
from rayforecast.forecasting.ensemble.blend import Blend, MemberForecasts
from rayforecast.forecasting.ensemble.calibration import Calibration, finish_quantiles
from rayforecast.models.forecast import Forecast
from rayforecast.models.registry import FALLBACK
from rayforecast.panel.kinds import KINDS, LAUNCH
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name

_NOTE = "note/"


@dataclass(frozen=True)
class Blended:
    """One shard's blended forecast from one origin. The other fields are as in `MemberForecasts`."""

    forecast: Forecast
    kinds: np.ndarray
    used_fallback: np.ndarray
    foreseen: np.ndarray
    """[N, H]: the units that are added or taken away for a cause that the series itself knows of."""
    promoted: np.ndarray
    notes: dict[str, np.ndarray]
    neutral: np.ndarray | None = None

    @classmethod
    def of(cls, given: MemberForecasts, blend: Blend) -> Blended:
        forecast, neutral = blend.apply(given), blend.neutral_mean(given)
        foreseen = (forecast.mean if neutral is None else neutral) * given.calendar_change
        return cls(forecast, given.kinds, given.used_fallback, foreseen, given.promoted, given.notes, neutral)

    def model_names(self, blend: str) -> pa.Array:
        """Each series' entry in the `model` column."""
        places = np.where(self.kinds == KINDS.index(LAUNCH), 2, self.used_fallback)
        return pa.array([blend, FALLBACK, LAUNCH]).take(places)

    def finish(
        self, factors: np.ndarray, calibration: Calibration, quantiles: list[float], whole_numbers: bool
    ) -> Forecast:
        """The published numbers, at the job's `quantiles`. `factors` [N, H] are those of reconciliation."""
        return finished(
            self.forecast.times(factors), self.kinds, self.promoted, calibration, quantiles, whole_numbers
        )


def finished(
    forecast: Forecast,
    kinds: np.ndarray,
    promoted: np.ndarray,
    calibration: Calibration,
    quantiles: list[float],
    whole_numbers: bool,
) -> Forecast:
    forecast = calibration.apply(forecast, kinds, promoted)
    if not all(np.isfinite(array).all() for array in forecast):
        raise RayforecastError("A forecast is not finite, so nothing was published. Look for huge sales.")
    return rounded(forecast, calibration.levels, quantiles, whole_numbers)


def rounded(
    forecast: Forecast, levels: tuple[float, ...], quantiles: list[float], whole_numbers: bool
) -> Forecast:
    """A forecast at `levels`, cut down to `quantiles`, which are in order and whole if sales are."""
    chosen = [levels.index(level) for level in quantiles]
    return Forecast(forecast.mean, finish_quantiles(forecast.quantiles, whole_numbers)[..., chosen])


def case_file(shard: int, origin: int) -> str:
    return f"{shard_name(shard)}-{origin}.safetensors"


@dataclass(frozen=True)
class BlendedStore:
    folder: Folder

    def write(self, shard: int, origin: int, blended: Blended) -> None:
        arrays = blended.forecast._asdict() | {"kinds": blended.kinds, "used_fallback": blended.used_fallback}
        arrays |= {"foreseen": blended.foreseen, "promoted": blended.promoted}
        if blended.neutral is not None:
            arrays["neutral"] = blended.neutral
        notes = {_NOTE + name: note for name, note in blended.notes.items()}
        self.folder.write_arrays(case_file(shard, origin), arrays | notes)

    def read(self, shard: int, origin: int) -> Blended:
        arrays = self.folder.read_arrays(case_file(shard, origin))
        notes = {name.removeprefix(_NOTE): note for name, note in arrays.items() if name.startswith(_NOTE)}
        return Blended(
            Forecast(arrays["mean"], arrays["quantiles"]),
            arrays["kinds"],
            arrays["used_fallback"],
            arrays["foreseen"],
            arrays["promoted"],
            notes,
            arrays.get("neutral"),
        )
