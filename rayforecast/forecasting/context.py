"""What is worked out from a whole shard before any model forecasts its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayforecast.effects.calendar.adjustment import Adjustment
from rayforecast.effects.prices.response import PriceResponse
from rayforecast.models.launches.handover import ShardLaunches


@dataclass(frozen=True)
class ShardContext:
    response: PriceResponse
    adjustment: Adjustment
    launches: ShardLaunches | None
    rows: np.ndarray | None = None
    """The rows of the shard that this is for, in order. None: all of them."""

    def take(self, rows: np.ndarray) -> ShardContext:
        whole, launches = self.adjustment, self.launches
        seasonal = np.isin(whole.seasonal, rows)
        adjustment = whole._replace(
            **{name: getattr(whole, name)[rows] for name in ("past", "ahead", "lately")},
            seasonal=np.searchsorted(rows, whole.seasonal[seasonal]),
            stand_ins=whole.stand_ins[seasonal],
        )
        if launches is not None:
            kept = np.isin(launches.rows, rows)
            places = np.searchsorted(rows, launches.rows[kept])
            launches = ShardLaunches(places, launches.share[kept], launches.forecast.take(kept))
        return ShardContext(self.response.take(rows), adjustment, launches, rows)
