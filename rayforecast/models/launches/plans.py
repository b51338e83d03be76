"""What a planned promotion or price does to sales, pooled over all established series."""

from __future__ import annotations

import numpy as np

from rayforecast.panel.panel import Panel

SAMPLE = 500
"""The series of each shard that are read. One slope for each column needs no more."""
PRIOR_WEIGHT = 2.0
MAX_LOG_EFFECT = 2.0


def plan_columns(panel: Panel, price: str | None) -> list[str]:
    """The numeric known columns, with `data.price` first."""
    names = [name for name, column in panel.known.items() if column.labels is None]
    return sorted(names, key=lambda name: name != price)


def usual_values(values: np.ndarray, is_price: bool) -> np.ndarray:
    """[U]: the mean of each row that is a price, or is always positive like one; else NaN."""
    usual = np.full(len(values), np.nan, np.float32)
    rows = np.flatnonzero(is_price | ~(values <= 0).any(axis=1))
    counts = np.count_nonzero(values[rows] > 0, axis=1)
    usual[rows] = np.fmax(values[rows], 0).sum(axis=1) / np.where(counts > 0, counts, np.nan)
    return usual


def plan_values(panel: Panel, name: str, price: str | None) -> np.ndarray:
    """[U, T + H], 0 in an ordinary period: a price in logs about its mean, a flag or a discount as it is."""
    values = panel.known[name].values
    usual, found = usual_values(values, name == price), np.where(np.isnan(values), np.float32(0), values)
    if name == price:
        # If planned prices set the usual one, raising some would make the others look like discounts.
        usual = usual_values(values[:, : panel.timeline.length], True)
        found[np.isnan(usual)] = 0
    priced = ~np.isnan(usual)
    ratios = found[priced] / usual[priced, None]
    # Large numbers, such as an advertising budget, are read in logs too.
    large = np.abs(found).max(axis=1) > 1
    found[large & ~priced] = np.sign(found[large & ~priced]) * np.log2(1 + np.abs(found[large & ~priced]))
    found[priced] = np.log(np.where(ratios > 0, ratios, np.float32(1)))
    return found


def slope_sums(panel: Panel, counted: np.ndarray, price: str | None) -> np.ndarray:
    """[C, C + 1], which add over shards: least squares of log sales on the C columns, within each series."""
    names, year = plan_columns(panel, price), min(panel.timeline.year, panel.timeline.length)
    if not names:
        return np.zeros((0, 1))
    rows = np.arange(0, len(panel), -(-len(panel) // SAMPLE))
    panel, counted = panel.take(rows), counted[rows, -year:]
    sales = np.where(counted, panel.sales[:, -year:], 0).astype(np.float64)
    means = sales.sum(axis=1, keepdims=True) / np.maximum(counted.sum(axis=1, keepdims=True), 1)
    past = slice(panel.timeline.length - year, panel.timeline.length)
    columns = np.stack([plan_values(panel, name, price)[panel.known[name].index, past] for name in names])
    # Halfway between the sales and their mean, so that zeros count and a doubling is measured as one.
    weights = np.divide(sales + means, 2 * means, out=np.zeros_like(sales), where=counted & (means > 0))
    errors = np.divide(sales - means, means, out=np.zeros_like(sales), where=counted & (means > 0))
    centres = (columns * weights).sum(axis=2, keepdims=True) / np.maximum(weights.sum(axis=1)[:, None], 1e-9)
    centred = columns - centres
    # What all series share in a period, such as a holiday, is left to the sales index.
    centred -= (centred * weights).sum(axis=1, keepdims=True) / np.maximum(weights.sum(axis=0), 1e-9)
    centred = centred.reshape(len(names), -1)
    return np.column_stack([(centred * weights.ravel()) @ centred.T, centred @ errors.ravel()])


def fit_slopes(sums: np.ndarray) -> np.ndarray:
    return np.linalg.solve(sums[:, :-1] + PRIOR_WEIGHT * np.eye(len(sums)), sums[:, -1])


def plan_effect(panel: Panel, slopes: np.ndarray, price: str | None) -> np.ndarray:
    """float32 [N, T + H]: what the known columns multiply sales by. A higher `price` never raises it."""
    logs = np.zeros((len(panel), panel.timeline.length + panel.timeline.horizon), np.float32)
    for name, slope in zip(plan_columns(panel, price), slopes, strict=True):
        if slope < 0 or (slope > 0 and name != price):
            logs += (np.float32(slope) * plan_values(panel, name, price))[panel.known[name].index]
    return np.exp(np.clip(logs, -MAX_LOG_EFFECT, MAX_LOG_EFFECT, out=logs), out=logs)
