"""`orders/`: a row for every series."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.ensemble.sums import Sums
from rayforecast.forecasting.final import FinalForecasts, FinalShard
from rayforecast.job.columns import ON_HAND, ORDER_COLUMNS
from rayforecast.panel.grouping import Arrays
from rayforecast.planning.orders import policy
from rayforecast.planning.orders.paths import PATHS, DemandAhead
from rayforecast.planning.orders.stock import ARRIVING, Stock, series_name

FOLDER = "orders"
_NAMED = 5
_CELLS = 400_000
"""Series are worked on in blocks whose paths fit the processor's cache."""


@dataclass(frozen=True)
class Undecided:
    """The series whose order is empty."""

    count: int = 0
    named: list[str] = field(default_factory=list)

    def __add__(self, other: Undecided) -> Undecided:
        return Undecided(self.count + other.count, [*self.named, *other.named][:_NAMED])

    def warnings(self) -> list[str]:
        more = f"; and {self.count - _NAMED:,} more" * (self.count > _NAMED)
        text = (
            f"orders: the order is left empty for {self.count:,} series: {'; '.join(self.named)}{more}. "
            "Give each its numbers, with a row in orders.stock even if it has 0 on hand."
        )
        return [text] if self.count else []


def decide(sums: Sums, stock: Arrays, listed: np.ndarray) -> np.ndarray:
    """[4, N]: the `ORDER_COLUMNS`, NaN where they cannot be known. `listed` is bool [N, H]."""
    found = np.full((len(ORDER_COLUMNS), len(listed)), np.nan)
    spans = np.column_stack([stock["lead_time"], stock["review"]])
    known = ~np.isnan([each for each in stock.values() if each.ndim == 1]).any(axis=0)
    for lead, review in np.unique(spans[~np.isnan(spans).any(axis=1)], axis=0).astype(int).tolist():
        alike, steps = (spans == [lead, review]).all(axis=1), slice(lead, lead + review)
        rows, size = np.flatnonzero(alike & known), max(_CELLS // (PATHS * (lead + review)), 1)
        demand = DemandAhead.of(sums.take(rows), lead, review)
        for block in (slice(first, first + size) for first in range(0, len(rows), size)):
            own = {name: each[rows[block]] for name, each in stock.items()}
            found[:, rows[block]] = _decide_block(demand.take(block), own, listed[rows[block], lead:])
        found[1, alike] = sums.mean[alike, steps].sum(axis=1)
        found[0, alike & ~listed[:, steps].any(axis=1)] = 0
    found[0, ~listed.any(axis=1)] = 0
    return found


def _decide_block(demand: DemandAhead, stock: Arrays, listed: np.ndarray) -> list[np.ndarray]:
    """`listed` starts at the order's arrival."""
    (before, during), none = demand.draw(), np.zeros(len(listed))
    due, lead = stock[ARRIVING].T, len(before)
    supply = np.vstack([stock[ON_HAND], due[:lead]]).cumsum(axis=0).astype(np.float32)
    review = policy.Review.of(
        policy.stock_after(supply, before), due[lead : lead + len(during)].cumsum(axis=0), during
    )
    lots = policy.Lots.of(review, stock.get("pack", none), stock.get("minimum", none), demand.whole_numbers)
    if "service_level" in stock:
        order = policy.order_for_service(review, lots, stock["service_level"])
    else:
        later = demand.review.means.sum(axis=1) * listed[:, -1]
        order = policy.order_for_costs(
            review, lots, stock["holding_cost"], stock["shortage_cost"], later, lead
        )
    order = order * listed[:, : len(during)].any(axis=1)
    at_arrival = policy.expected_stock(supply, before, demand.lead.mean)
    return [order, demand.review.mean, at_arrival, review.in_stock(order.astype(np.float32))]


def order_table(
    forecasts: FinalForecasts, shard: FinalShard, sums: Sums, stock: Stock
) -> tuple[pa.Table, Undecided]:
    job, panel, numbers = forecasts.job, shard.panel, stock.read(shard.number)
    timeline, listed = panel.timeline, np.ones(shard.forecast.mean.shape, bool)
    if panel.listed:
        listed = (panel.listed.values[:, timeline.length :] > 0)[panel.listed.index]
    found, lead = decide(sums, numbers, listed), numbers["lead_time"]
    dates = timeline.dates(timeline.length + np.nan_to_num(lead).astype(int))
    columns = forecasts.key_columns(panel.series, np.arange(len(panel)))
    columns[job.data.date] = pa.array(dates, pa.date32(), mask=np.isnan(lead))
    # An order is exact. The others are estimates, and are stored as the forecasts are.
    values = [found[0].round(9), *found[1:].astype(np.float32)]
    columns |= {
        name: pa.array(each, from_pandas=True) for name, each in zip(ORDER_COLUMNS, values, strict=True)
    }
    rows, keys = np.flatnonzero(np.isnan(found[0])), panel.series.select(job.data.keys)
    named = [
        f"{series_name(keys, row)} has no "
        + next(name for name in (ON_HAND, *sorted(numbers)) if np.isnan(numbers[name][row]).any())
        for row in rows[:_NAMED].tolist()
    ]
    return pa.table(columns), Undecided(len(rows), named)
