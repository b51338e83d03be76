"""History and forecast of one series or aggregate, as the page draws them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from rayforecast.forecasting.evaluation.second_opinion import recorded_total
from rayforecast.panel.timeline import Timeline
from rayforecast.planning.history import shown_periods

VALUES = 120_000
"""For the sampled series, and again for the levels. At up to 12 bytes each they keep the page under 4 MB."""
LABEL_LENGTH = 200


def curves_within_budget(timeline: Timeline, drivers: int = 0) -> int:
    return VALUES // (2 * shown_periods(timeline) + (3 + drivers) * timeline.horizon)


def look_back(timeline: Timeline) -> int:
    """A forecast is compared with as many periods from this far back: for days, the same weekdays."""
    return -(-timeline.horizon // 7) * 7 if timeline.frequency.has_weekdays else timeline.horizon


def sales_before(sales: np.ndarray, timeline: Timeline) -> np.ndarray:
    """[N]: what sold in those periods; NaN if none is known, or a series began in them."""
    start = sales.shape[1] - look_back(timeline)
    if start < 0:
        return np.full(len(sales), np.nan)
    window = sales[:, start : start + timeline.horizon]
    return np.where(np.isnan(sales[:, : start + 1]).all(axis=1), np.nan, recorded_total(window))


def numbers(values: Iterable[float]) -> list[float | None]:
    """Short in JSON: whole numbers from 100, three digits below, and null for NaN."""
    return [_short(value) for value in np.asarray(values, np.float64).tolist()]


def _short(value: float) -> float | None:
    if value != value:
        return None
    if abs(value) >= 1e10:
        return float(f"{value:.5g}")
    return round(value) if abs(value) >= 100 or value.is_integer() else round(float(f"{value:.3g}"), 4)


def label(values: Iterable[Any]) -> str:
    text = " · ".join("(none)" if value is None else str(value) for value in values)
    return text if len(text) <= LABEL_LENGTH else text[:LABEL_LENGTH] + "…"


def curve(name: str, sales: np.ndarray, mean: np.ndarray, quantiles: np.ndarray, timeline: Timeline) -> dict:
    """From `sales` [T], `mean` [H] and `quantiles` [H, Q]. A lone quantile makes no band."""
    total, before = float(mean.sum(dtype=np.float64)), float(sales_before(sales[None], timeline)[0])
    band = [numbers(quantiles[:, 0]), numbers(quantiles[:, -1])] if quantiles.shape[1] > 1 else None
    return {
        "label": name,
        "sales": numbers(sales[-shown_periods(timeline) :]),
        "mean": numbers(mean),
        "band": band,
        "total": total,
        "change": total / before - 1 if before > 0 else None,
    }
