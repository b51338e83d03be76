"""The terms of the regression on known columns: logs of prices, and promotions scaled by their range."""

from __future__ import annotations

import numpy as np
from pydantic import BaseModel

from rayforecast.panel.arrays import filled
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.roles import HOLIDAYS, Roles
from rayforecast.panel.timeline import Timeline

YEARS = 3
MOST_TERMS, MOST_LABELS = 10, 6
RESTING = 0.5
"""A promotion's column has one value in at least this share of the periods. A temperature does not."""
_SAMPLE = 500


class PriceTerm(BaseModel):
    column: str
    label: str | None = None
    """For a column of labels, the one that this term marks."""
    rest: float = 0
    low: float = 0
    high: float = 0
    """For a column of numbers, its usual value and its range. The price has neither, nor a label."""

    @property
    def in_logs(self) -> bool:
        return self.label is None and self.low == self.high

    def values(self, panel: Panel) -> np.ndarray:
        """float32 [N, T + H]. A promotion is 0 at rest, and about 1 when it is on."""
        column = panel.known[self.column]
        if self.label is not None:
            labels = column.labels or ()
            found = column.values == (labels.index(self.label) if self.label in labels else -1)
        elif self.low < self.high:
            found = column.values.clip(self.low, self.high)
            found -= self.rest
            found /= self.high - self.low
            found[np.isnan(found)] = 0
        else:
            found = _log_prices(column.values, panel.timeline.length)
        return column.by_series(found.astype(np.float32, copy=False))


def _log_prices(prices: np.ndarray, end: int) -> np.ndarray:
    """Against each row's last past price. A gap, or a price that is not above 0, repeats the one before.

    A row with no past price is all 0: a price ahead must never be what another is measured against.
    """
    given = prices > 0
    logs = np.log(prices if given.all() else filled(np.fmax(prices, np.float32(1e-30)), given))
    logs -= logs[:, end - 1 : end].copy()
    logs[~given[:, :end].any(axis=1)] = 0
    return logs


def _promotion_terms(name: str, column: Covariate, periods: slice) -> list[PriceTerm]:
    past = column.values[:, periods]
    sample = past[:: -(-len(past) // _SAMPLE)]
    if np.isnan(past).all():
        return []
    values, counts = np.unique(sample if column.labels else sample[~np.isnan(sample)], return_counts=True)
    if not len(values) or counts.max() < RESTING * counts.sum():
        return []
    rest = values[counts.argmax()]
    if column.labels is None:
        low, high = float(np.nanmin(past)), float(np.nanmax(past))
        return [PriceTerm(column=name, rest=float(rest), low=low, high=high)] * (low < high)
    others = [column.labels[int(value)] for value in values if value != rest and not np.isnan(value)]
    return [PriceTerm(column=name, label=label) for label in others] * (len(others) <= MOST_LABELS)


def fitted_periods(timeline: Timeline) -> slice:
    return slice(max(timeline.length - YEARS * timeline.year, 0), timeline.length)


def price_terms(panel: Panel, roles: Roles) -> list[PriceTerm]:
    """The price, and then the columns that look like promotions."""
    periods, left_out = fitted_periods(panel.timeline), {roles.price, HOLIDAYS if roles.holidays else None}
    others = [name for name in panel.known if name not in left_out]
    found = [term for name in others for term in _promotion_terms(name, panel.known[name], periods)]
    return [PriceTerm(column=str(roles.price)), *found][:MOST_TERMS]


def _number_terms(name: str, column: Covariate, periods: slice) -> list[PriceTerm]:
    """One term if the column holds numbers that have varied: in logs, if they are always positive."""
    past = column.values[:, periods]
    if column.labels or np.isnan(past).all():
        return []
    low, high = float(np.nanmin(past)), float(np.nanmax(past))
    return [PriceTerm(column=name) if low > 0 else PriceTerm(column=name, low=low, high=high)] * (low < high)


def other_terms(panel: Panel, names: list[str], roles: Roles) -> list[PriceTerm]:
    """Of the numeric columns among `names`, but for those that the response to `data.price` has taken."""
    periods, terms = fitted_periods(panel.timeline), []
    for name in names:
        if not (roles.price and _promotion_terms(name, panel.known[name], periods)):
            terms += _number_terms(name, panel.known[name], periods)
    return terms[:MOST_TERMS]


def offer_terms(panel: Panel, names: list[str], roles: Roles) -> list[PriceTerm]:
    """The price if the job names one, and then all that could be a price or a promotion among `names`."""
    periods, terms = fitted_periods(panel.timeline), [PriceTerm(column=roles.price)] if roles.price else []
    for name in (name for name in names if name != roles.price):
        column = panel.known[name]
        terms += (_promotion_terms if column.labels else _number_terms)(name, column, periods)
    return terms[:MOST_TERMS]
