"""Joins the codes of one item into one series. N is series, T periods of history, and H the horizon.

The code that is current after the cutoff carries the whole history, as if the item had always had it. The
other codes have none, so nothing is learnt twice, and no total counts a sale twice.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayforecast.panel.panel import Covariate, Panel, Succession, first_codes


def joined(panel: Panel, before: np.ndarray) -> Panel:
    """`before` [N] has the row that each series replaces, or -1. `panel.listed` is given."""
    assert panel.listed
    length, rows = panel.timeline.length, np.union1d(np.flatnonzero(before >= 0), before[before >= 0])
    # From here on, positions count among `rows`.
    earlier = np.where(before[rows] >= 0, np.searchsorted(rows, before[rows]), -1)
    item = np.unique(first_codes(earlier), return_inverse=True)[1]
    listed, sold = panel.listed.values[panel.listed.index[rows]] > 0, panel.sales[rows]
    current = _current(listed, ~np.isnan(sold), earlier, item)
    carrier, periods = current[:, length], np.arange(listed.shape[1])

    def of_current(values: np.ndarray) -> np.ndarray:
        return values[current[:, : values.shape[1]], periods[: values.shape[1]]]

    def carried(values: np.ndarray, of_item: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[rows], values[rows[carrier]] = np.nan, of_item
        return values

    def summed(values: np.ndarray) -> np.ndarray:
        """An old code's last stock may sell beside the new one. Its zeros do not fill the new one's gaps."""
        total = np.zeros((len(current), length), np.float32)
        np.add.at(total, item, np.nan_to_num(values))
        return np.where(np.isnan(of_current(values)) & (total == 0), np.nan, total)

    def shared(column: Covariate) -> Covariate:
        """All codes have the current one's values, or, where it has none, another's."""
        if (column.index[rows] == column.index[rows[carrier]][item]).all():
            return column
        own = column.values[column.index[rows]]
        spare = np.full((len(current), own.shape[1]), np.nan, np.float32)
        np.fmax.at(spare, item, own)
        values = of_current(own)
        return _with_rows(column, rows, np.where(np.isnan(values), spare, values), item)

    sales, apart = summed(sold), {}
    for name in ("stocked_out", "excluded"):
        if (values := getattr(panel, name)) is not None:
            aside = ~np.isnan(of_current(values[rows]))
            apart[name] = carried(
                values, np.where(aside, np.nan_to_num(sales) + of_current(values[rows]), np.nan)
            )
            sales[aside] = np.nan
    ever = np.zeros(current.shape, bool)
    np.logical_or.at(ever, item, listed)
    holder = np.where(periods < length, carrier[:, None], current)
    on_sale = ever[item] & (holder[item] == np.arange(len(rows))[:, None])
    carriers = np.arange(len(panel), dtype=np.int32)
    carriers[rows] = rows[carrier][item]
    return replace(
        panel,
        sales=carried(panel.sales, sales),
        known={name: shared(column) for name, column in panel.known.items()},
        observed={name: shared(column) for name, column in panel.observed.items()},
        open=panel.open and shared(panel.open),
        listed=_with_rows(panel.listed, rows, on_sale, np.arange(len(rows))),
        succession=Succession(carriers, rows, sold),
        stocked_out=apart.get("stocked_out"),
        excluded=apart.get("excluded"),
    )


def _current(listed: np.ndarray, known: np.ndarray, earlier: np.ndarray, item: np.ndarray) -> np.ndarray:
    """[items, T + H]: the newest code that has begun.

    A code begins when it is first listed. One that is listed since ever begins with its first sales, or, if
    it has none yet, when the old one ends, or else after the cutoff.
    """
    length, width = known.shape[1], listed.shape[1]
    old_ends = np.where(listed[earlier, -1], length, width - listed[earlier, ::-1].argmax(axis=1))
    undated = np.where(
        known.any(axis=1), known.argmax(axis=1), np.where(listed[earlier].any(axis=1), old_ends, 0)
    )
    begins = np.where(listed[:, 0], undated, np.where(listed.any(axis=1), listed.argmax(axis=1), width))
    current = np.zeros((item.max() + 1, width), np.int32)
    codes = np.flatnonzero(earlier < 0)
    begins[codes] = 0
    while len(codes):
        begun = np.arange(width) >= begins[codes, None]
        current[item[codes]] = np.where(begun, codes[:, None], current[item[codes]])
        codes = np.flatnonzero(np.isin(earlier, codes))
    return current


def _with_rows(column: Covariate, rows: np.ndarray, values: np.ndarray, index: np.ndarray) -> Covariate:
    places = column.index.copy()
    places[rows] = len(column.values) + index
    whole = replace(column, values=np.concatenate([column.values, values], dtype=np.float32), index=places)
    return whole.take(np.arange(len(places)))
