"""Rows that are sums of other rows, found by their values whatever they are called."""

from __future__ import annotations

import numpy as np

PERIODS_COMPARED = 64
"""Enough to rule out chance, and few enough to hold for every row."""
_ODDS = 10_000
"""At most one table in this many should have a row that passes for a total by chance."""
_DEEPEST = 8
"""Levels of subtotals."""


def find_totals(values: np.ndarray, named: np.ndarray) -> np.ndarray:
    """Whether each row of `[row, period]` is the sum of all the others, or of a run just above or below it.

    `named` marks the rows whose label speaks of a total. They need only add up, however few the periods.
    """
    values = _in_last_digits(np.nan_to_num(values))
    left = np.arange(len(values))
    for _ in range(_DEEPEST):
        found = _innermost(values[left], named[left]) if len(left) > 2 else np.zeros(0, bool)
        if not found.any():
            break
        left = left[~found]
    return ~np.isin(np.arange(len(values)), left)


def _in_last_digits(values: np.ndarray) -> np.ndarray:
    """Each cell may have been rounded by half of one."""
    exact = (n for n in (1, 10, 100) if np.allclose(values * n, np.round(values * n), rtol=0, atol=1e-6))
    return values * next(exact, 1000)


def _innermost(values: np.ndarray, named: np.ndarray) -> np.ndarray:
    """The totals that have no subtotal among their rows."""
    below = _sums_below(values, named) | _sums_below(values[::-1], named[::-1])[::-1]
    largest = int(np.abs(values).sum(axis=1).argmax())
    if not below.any():
        below[largest] = _adds_up(values[largest], np.delete(values, largest, 0), named[largest], 1)
    return below


def _sums_below(values: np.ndarray, named: np.ndarray) -> np.ndarray:
    """The rows that are the sum of a run of rows that follows them."""
    running = np.vstack([np.zeros(values.shape[1]), values.cumsum(axis=0)])
    reach, own = np.maximum.accumulate(running.sum(axis=1)), values.sum(axis=1)
    # Only one run can have a row's own sum over all periods, so each row is compared with that run alone.
    starts = np.arange(1, len(values) + 1)
    stops = np.searchsorted(reach, reach[starts] + own).clip(1, len(values))
    stops -= reach[stops] - reach[starts] - own > reach[starts] + own - reach[stops - 1]
    stops = np.maximum(stops, starts)
    errors = np.abs(running[stops] - running[starts] - values).max(axis=1)
    found, grouped = np.zeros(len(values), bool), np.zeros(len(values), bool)
    for row in np.flatnonzero((stops - starts > 1) & (errors <= _rounding(stops - starts)) & (own > 0)):
        if _adds_up(values[row], values[row + 1 : stops[row]], named[row], len(values)):
            found[row] = grouped[row : stops[row]] = True
    # A group of one has a subtotal too, which is told from a like series only by the groups around it.
    twins = np.append((values[:-1] == values[1:]).all(axis=1), False) & (own > 0)
    return found | (twins & ~grouped & (found.any() | named) & ~np.roll(named, -1))


def _rounding(rows: np.ndarray | int) -> np.ndarray:
    """How far a sum may be from that of its rounded rows: three and a half standard deviations."""
    return np.sqrt(rows + 1)


def _adds_up(total: np.ndarray, rows: np.ndarray, named: bool, tries: int) -> bool:
    errors = np.abs(rows.sum(axis=0) - total)
    if errors.max() > _rounding(len(rows)) or errors.sum() > 0.005 * np.abs(total).sum() or not total.any():
        return False
    if named:
        return True
    # Periods in which the rows have the same shares repeat one coincidence, as with 1, 2 and 3 throughout.
    shares = rows[np.abs(rows).sum(axis=1).argmax()] / np.where(total > 0, total, np.inf)
    periods = np.unique(shares.round(6), return_index=True)[1]
    periods = periods[(total[periods] > 0) & (shares[periods] != 1)]
    # A count of about n meets a given number about once in 2 √n times.
    odds = np.maximum(2 * np.sqrt(total[periods]) / (2 * errors[periods] + 1), 1)
    return bool(len(periods) > 2 and np.log(odds).sum() > np.log(_ODDS * tries))
