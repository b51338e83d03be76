"""Learns from the backtest how errors add up over periods. Every run does, so that `predict` can ask."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rayforecast.forecasting.backtest import Backtest, Case
from rayforecast.forecasting.ensemble.sums import BAND, SumEvidence, SumFit, Sums, history_read
from rayforecast.forecasting.final import FinalForecasts, FinalShard
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.storage.shards import read_shard

LENGTHS = (1, 2, 3, 4, 7, 14, 28, 56, 112, 224, 448)
"""The sums that are fitted, with the horizon's. Any other length takes the fit of the nearest."""
MOST_SHARDS, MOST_FORECASTS, MOST_WINDOWS = 4, 10_000, 4


def fit_sums(backtest: Backtest, dataset: Dataset, banded: Callable[[Case], Forecast]) -> dict[int, SumFit]:
    """From a sample of the series. `banded` gives a case's final forecast, at `sums.BAND`."""
    horizon, recent, whole = (
        dataset.timeline.horizon,
        dataset.timeline.frequency.recent,
        dataset.whole_numbers,
    )
    shards = dataset.shards[:: -(-len(dataset.shards) // MOST_SHARDS)]
    thinning = -(
        -sum(dataset.shard_sizes[shard] for shard in shards) * len(backtest.origins) // MOST_FORECASTS
    )
    evidence, sold = defaultdict(list), defaultdict(list)
    for shard in shards:
        sales = read_shard(dataset, shard).sales
        for turn, origin in enumerate(backtest.origins):
            rows = slice(turn % thinning, None, thinning)
            actual = backtest.truth(shard, origin).actual[rows]
            # A period that is not scored is left out of both the sum and its forecast.
            forecast = banded((shard, origin)).take(rows).times(~np.isnan(actual))
            for length in {length for length in (*LENGTHS, horizon) if length <= horizon}:
                # Later windows of the horizon show more of the calendar than the first alone.
                for start in range(0, horizon - length + 1, length)[:MOST_WINDOWS]:
                    steps = slice(start, start + length)
                    found = SumEvidence.of(forecast, sales[rows, :origin], steps, recent, whole)
                    usable = (np.isnan(actual[:, steps]).mean(axis=1) <= 0.5) & (found.mean > 1e-6)
                    evidence[length].append(found.take(usable))
                    sold[length].append(np.nansum(actual[usable, steps], axis=1))
    origins = len(backtest.origins)
    return {
        length: SumFit.fit(SumEvidence.joined(evidence[length]), np.concatenate(sold[length]), origins, whole)
        for length in sorted(evidence)
    }


def shard_sums(forecasts: FinalForecasts, shard: FinalShard) -> Sums:
    """What lead times, rollups and orders are all made from."""
    levels, timeline, banded = forecasts.job.quantiles, shard.panel.timeline, shard.forecast
    certain = shard.certain
    if set(BAND) <= set(levels) and not certain.any():
        banded = Forecast(banded.mean, banded.quantiles[..., [levels.index(each) for each in BAND]])
    else:
        banded = forecasts.uncertain(shard, BAND)
    recent = timeline.frequency.recent
    past = shard.panel.sales[:, -history_read(timeline.horizon, recent) - 4 * recent :]
    return Sums(banded, certain, past, recent, forecasts.dataset.whole_numbers, forecasts.ensemble.sums)


def uncalibrated_warnings(forecasts: FinalForecasts) -> list[str]:
    job = forecasts.job
    summed = {"lead_times": job.lead_times and job.horizon > 1, "rollups": job.rollups, "orders": job.orders}
    if forecasts.ensemble.sums or not (keys := [key for key, wanted in summed.items() if wanted]):
        return []
    return [
        f"The quantiles in {' and '.join(keys)} are not calibrated, since these models have no backtest of "
        "sums. Use `rayforecast run`, with a backtest."
    ]
