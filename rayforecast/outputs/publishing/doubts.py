"""The second opinion on a run: its summary for the manifest, and its table of the series in doubt."""

from __future__ import annotations

import heapq

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from rayforecast.forecasting.evaluation.second_opinion import REASONS, Doubts
from rayforecast.forecasting.final import FinalForecasts, FinalShard
from rayforecast.job.columns import beside_keys

FOLDER = "details/second_opinion"
LISTED, NAMED = 25, 3
"""How many series the manifest and the report list, and how many the warning names."""


class Doubt(BaseModel):
    keys: dict[str, str]
    reason: str
    forecast: float
    """The mean, summed over the horizon."""
    recent: float | None
    year_ago: float | None
    gap: float


class SecondOpinion(BaseModel):
    series: int = 0
    largest: list[Doubt] = []

    def joined(self, other: SecondOpinion) -> SecondOpinion:
        largest = heapq.nlargest(LISTED, self.largest + other.largest, key=lambda doubt: doubt.gap)
        return SecondOpinion(series=self.series + other.series, largest=largest)

    def warnings(self) -> list[str]:
        if not self.series:
            return []
        named = "; ".join(
            f"{', '.join(f'{key}={value!r}' for key, value in doubt.keys.items())} ({doubt.reason})"
            for doubt in self.largest[:NAMED]
        )
        return [
            f"The forecast of {self.series:,} series disagrees wildly with their own sales. "
            f"The largest: {named}. Look at them before ordering: {FOLDER} lists them all."
        ]


def describe_doubts(
    forecasts: FinalForecasts, shard: FinalShard, doubts: Doubts
) -> tuple[SecondOpinion, pa.Table]:
    """The summary, and a row for each series in doubt."""
    keys, mean = forecasts.job.data.keys, shard.unadjusted
    series = shard.panel.series.select(keys).take(doubts.rows)
    figures = {
        "forecast": mean[doubts.rows].sum(axis=1),
        "recent": doubts.recent,
        "year_ago": doubts.year_ago,
    }
    columns = {"reason": pa.array(REASONS).take(doubts.reasons)} | {
        name: pa.array(values, pa.float32(), from_pandas=True)
        for name, values in (figures | {"gap": doubts.gap}).items()
    }
    largest = np.argsort(-doubts.gap, kind="stable")[:LISTED]
    rows = zip(series.take(largest).to_pylist(), pa.table(columns).take(largest).to_pylist(), strict=True)
    found = SecondOpinion(series=len(series), largest=[Doubt(keys=names, **row) for names, row in rows])
    return found, pa.table(forecasts.key_columns(series, np.arange(len(series))) | beside_keys(columns, keys))
