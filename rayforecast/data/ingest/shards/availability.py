"""When a shard's series could sell: `data.open`, `data.assortment` and `data.in_stock` as arrays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import row_at
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import naming
from rayforecast.data.ingest.shards import cells
from rayforecast.data.ingest.shards.copies import joint_rows
from rayforecast.data.ingest.shards.shard_rows import ShardRows
from rayforecast.data.ingest.shards.tally import Tally
from rayforecast.panel.panel import Covariate, Panel

OUT_OF_STOCK_SHARE = 0.1
"""A period is out of stock if more than this share of its days are: one day of a week, four of a month."""


def open_periods(tables: list[tuple[ShardRows, bool]], name: str, periods: Periods) -> Covariate:
    """`tables` has each table's rows, and whether one speaks for its whole period."""
    series, index = joint_rows([rows for rows, _ in tables])
    closed = [_closed(rows, name, periods, by_period)[rows.index[series]] for rows, by_period in tables]
    return _distinct(~np.logical_or.reduce(closed), index)


def stock_outs(tables: list[tuple[ShardRows, bool]], name: str, periods: Periods) -> np.ndarray:
    """bool [N, T]."""
    return np.logical_or.reduce([_out(rows, name, periods, by_period) for rows, by_period in tables])


def _closed(rows: ShardRows, name: str, periods: Periods, by_period: bool) -> np.ndarray:
    """A period is closed if no row calls it open, and rows call every trading day in it closed."""
    width = periods.timeline.length + periods.timeline.horizon
    shape, values, period = (rows.count, width), rows.values[name].to_numpy(), periods.of(rows.day)
    inside = (period >= 0) & (period < width) & ~np.isnan(values)
    cell = rows.row.astype(np.int64) * width + period
    shut = inside & (values == 0)
    closed = cells.occupied(cell[shut], shape[0] * width).reshape(shape)
    closed.ravel()[cell[inside & ~shut]] = False
    if not by_period:
        shut &= periods.trades_on(rows.day)
        closed &= cells.days_in(cell[shut], rows.day[shut], shape) >= periods.trading_days(width)
    return closed


def _out(rows: ShardRows, name: str, periods: Periods, by_period: bool) -> np.ndarray:
    width, period = periods.timeline.length, periods.of_stock(rows.day)
    shape = (rows.count, width)
    out = (period >= 0) & (period < width) & (rows.values[name].to_numpy() <= 0)
    if not by_period:
        out &= periods.trades_on(rows.day)
    cell = rows.row[out].astype(np.int64) * width + period[out]
    if by_period:
        return cells.occupied(cell, shape[0] * width).reshape(shape)[rows.index]
    days = cells.days_in(cell, rows.day[out], shape)
    return (days > OUT_OF_STOCK_SHARE * periods.trading_days(width))[rows.index]


def listed_periods(ranges: pa.RecordBatch, series: int, periods: Periods) -> Covariate:
    """A period is listed if any of its days is in a range."""
    width, row = periods.timeline.length + periods.timeline.horizon, ranges["row"].to_numpy()
    steps = np.zeros((series, width + 1), np.int8)
    np.add.at(steps, (row, np.clip(periods.of(ranges["first"].to_numpy()), 0, width)), 1)
    np.add.at(steps, (row, np.clip(periods.of(ranges["last"].to_numpy()) + 1, 0, width)), -1)
    return _distinct(np.cumsum(steps[:, :-1], axis=1, dtype=np.int8) != 0, np.arange(series))


def _distinct(flags: np.ndarray, index: np.ndarray) -> Covariate:
    packed = np.packbits(flags, axis=1)
    _, firsts, inverse = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    return Covariate(flags[firsts].astype(np.float32), inverse.astype(np.int32)[index])


def without_unavailable(
    panel: Panel,
    out: np.ndarray | None,
    excluded: np.ndarray | None,
    starts: np.ndarray,
    seen: np.ndarray,
    keys: list[str],
    tally: Tally,
) -> Panel:
    """The panel with NaN sales wherever a series could not sell, or is `excluded`. `seen`: has a row."""
    timeline, sales = panel.timeline, panel.sales
    length, recorded = timeline.length, sales.copy()
    started = np.arange(length) >= starts[:, None]
    on_sale = np.ones((len(sales), length + timeline.horizon), bool)
    for kind, flags in (("unlisted", panel.listed), ("closed", panel.open)):
        if flags is not None:
            allowed = (flags.values > 0)[flags.index]
            barred = ~allowed[:, :length] & on_sale[:, :length] & started
            sold = barred & (sales > 0)
            tally.counts[f"{kind}_periods"] = int(np.count_nonzero(barred))
            tally.counts[f"{kind}_ahead"] = int(np.count_nonzero(~allowed[:, length:] & on_sale[:, length:]))
            tally.counts[f"{kind}_with_sales"] = int(np.count_nonzero(sold))
            if sold.any():
                row, period = divmod(int(sold.argmax()), length)
                when = timeline.dates(np.array([period]))[0]
                who = naming(row_at(panel.series, row, keys))
                tally.examples[kind] = [f"{who} sold {sales[row, period]:,g} on {when}"]
            on_sale &= allowed
    selling, stocked_out, aside = on_sale[:, :length], None, None
    if excluded is not None:
        aside = np.where(excluded & selling & started, np.nan_to_num(sales), np.float32(np.nan))
        tally.counts["excluded_periods"] = int(np.count_nonzero(excluded & selling & started))
    if out is not None:
        out = out & selling & started & (aside is None or np.isnan(aside))
        stocked_out = np.where(out, np.nan_to_num(sales), np.float32(np.nan))
        tally.counts["out_of_stock_periods"] = int(np.count_nonzero(out))
        selling = selling & ~out
    telling = selling if excluded is None else selling & ~excluded
    sales[~telling] = np.nan
    last, level = telling[:, -1], _usual_level(panel)
    if aside is not None:
        tally.excess_sales = np.nansum(aside - level[:, None], axis=0)
    tally.selling_sales = np.asarray(np.nansum(recorded[last], axis=0, dtype=np.float64))
    tally.selling_series = seen[last].sum(axis=0)
    tally.capacity = _capacity(panel, level, selling & started, on_sale[:, length:])
    return replace(panel, stocked_out=stocked_out, excluded=aside)


def _usual_level(panel: Panel) -> np.ndarray:
    past = panel.sales[:, -panel.timeline.year :]
    counts, sums = (~np.isnan(past)).sum(axis=1), np.nansum(past, axis=1, dtype=np.float64)
    return np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(counts.sum(), 1))


def _capacity(panel: Panel, level: np.ndarray, selling: np.ndarray, ahead: np.ndarray) -> tuple[float, ...]:
    """What the series would sell a period at their usual `level`: as they were on sale lately, and ahead."""
    recent = 4 * panel.timeline.frequency.week
    return float(level @ selling[:, -recent:].mean(axis=1)), *(level @ ahead).tolist()
