"""What the driver knows of the ingested data: names and counts, never rows."""

from __future__ import annotations

from datetime import date

from pydantic import BaseModel

from rayforecast.panel.timeline import Timeline

LARGE = 3_000_000
"""From this many series times periods, a night takes long enough to be worth saving on."""


class StrayEnd(BaseModel, frozen=True):
    """The last dates of the sales, where they lie apart from the rest."""

    sound: date
    """The last date before them."""
    first: date
    text: str


class Dataset(BaseModel):
    """The result of ingest. `storage.shards.read_shard(dataset, i)` gives shard i as a `Panel`."""

    folder: str
    """Where the shards are."""
    shard_sizes: list[int]
    """The number of series in each shard."""
    timeline: Timeline
    key_types: dict[str, str]
    """The Arrow type that each key is published with, as `pyarrow.type_for_alias` reads it."""
    label_columns: list[str]
    """The attributes and covariates that hold labels; the others hold numbers."""
    whole_numbers: bool
    """Whether all sales up to the cutoff are whole numbers."""
    period_sales: list[float]
    """The sum over all series, for each period of history."""
    period_series: list[int]
    """How many series have a row, for each period of history."""
    counts: dict[str, int]
    """For the manifest: files, rows, series, observed periods, negative totals, gaps and the like."""
    warnings: list[str]
    selling_sales: list[float] | None = None
    selling_series: list[int] | None = None
    """Like `period_sales` and `period_series`, over only the series that were open, listed and in stock in
    the last period. None if the job declares none of the three."""
    excess_sales: list[float] | None = None
    """With `data.exclude`: by how much each period's excluded sales are above their series' usual level."""
    planned_change: float | None = 1.0
    """How many times closures, listings and stock-outs alone would change the total, from the last few
    periods to the horizon. None if nothing was on sale in those periods."""
    on_sale: list[float] | None = None
    """For each step of the horizon, the usual sales of the series that are open and listed."""
    stray_end: StrayEnd | None = None
    silent_from: int | None = None
    """The first period in which a group's sales are unknown because its rows stopped."""
    sales_digest: int | None = None
    """Of the dates and values of all sales rows, whatever the cutoff and however they lie in files."""

    @property
    def series(self) -> int:
        return sum(self.shard_sizes)

    @property
    def is_large(self) -> bool:
        return self.series * self.timeline.length >= LARGE

    @property
    def average_sales(self) -> float:
        """What an average series has sold in a horizon, over the last year."""
        lately = self.period_sales[-self.timeline.year :]
        return sum(lately) / len(lately) * self.timeline.horizon / self.series

    @property
    def shards(self) -> range:
        return range(len(self.shard_sizes))
