"""The checks that stand between a finished run and `latest.json`.

They see only the total of sales and of rows in each period, so each is measured against how much those
totals have moved before. `docs/guides/publishing.md` gives the rules and what they can miss.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from rayforecast.job.operations import PublishSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.timeline import Timeline

_CYCLES = 4
"""The usual value is the median of this many: the same weekdays, or the weeks or months just before."""
_CLOSED = 0.1
"""A period below this share of the usual counts as closed."""
_PRECEDENTS = 8
"""With fewer earlier periods than this, nothing is known of what is ordinary."""
_FEW_UNITS = 30
"""Counts below this halve or double by chance alone."""


def failed_checks(
    spec: PublishSpec,
    dataset: Dataset,
    changed: float,
    forecast_total: list[float],
    previous_manifest: dict[str, Any] | None,
) -> list[str]:
    """A message for each failed check. `changed` is when the sales last did, in seconds since the epoch."""
    cutoff = dataset.timeline.cutoff.isoformat()
    # A backfill has nothing to learn from a run that knew more.
    previous = previous_manifest if previous_manifest and previous_manifest["cutoff"] <= cutoff else None
    forecast = np.asarray(forecast_total, float)
    findings = {
        "max_input_age_hours": lambda limit: _stale(limit, changed),
        "min_last_period": lambda limit: _stray_end(dataset, previous) or _partly_loaded(limit, dataset),
        "max_missing_series": lambda limit: (
            _fewer_series(limit, dataset, previous) or _silent_series(limit, dataset)
        ),
        "max_total_ratio": lambda limit: (
            _far_from_sales(limit, dataset, forecast)
            or _far_from_last_run(limit, dataset, forecast, previous)
        ),
    }
    return [
        _with_setting(finding, key, limit)
        for key, check in findings.items()
        if (limit := getattr(spec, key)) is not None and (finding := check(limit))
    ]


def stale_input(spec: PublishSpec, changed: float) -> str | None:
    """The one check that a job with nothing new to publish can still fail."""
    limit = spec.max_input_age_hours
    finding = limit and _stale(limit, changed)
    return _with_setting(finding, "max_input_age_hours", limit) if limit and finding else None


def _with_setting(finding: str, key: str, limit: float) -> str:
    return f"{finding} (publish.{key} is {limit:g}.)"


def _stale(hours: float, changed: float) -> str | None:
    age = (time.time() - changed) / 3600
    return f"The sales last changed {age:,.1f} hours ago. Look at their export." if age > hours else None


def _usual(values: np.ndarray, cycle: int) -> np.ndarray:
    """What each period would ordinarily hold, from the periods before it; NaN for the first few."""
    usual = np.full(len(values), np.nan)
    first = _CYCLES * cycle
    if len(values) > first:
        earlier = [values[first - back : len(values) - back] for back in range(cycle, first + 1, cycle)]
        usual[first:] = np.median(earlier, axis=0)
    return usual


def _shares(values: np.ndarray, cycle: int) -> np.ndarray:
    """Each period as a share of its usual value; NaN where there is none, as on a weekly closing day."""
    usual = _usual(values, cycle)
    return np.divide(values, usual, out=np.full(len(values), np.nan), where=usual > 0)


def _is_unheard_of(shares: np.ndarray, limit: float, timeline: Timeline) -> bool:
    """Whether the last share is under the limit, and neither noise, a slump nor a holiday explains it."""
    last, earlier = shares[-1], shares[:-1]
    trading = earlier[earlier >= _CLOSED][-2 * timeline.year :]
    if len(trading) < _PRECEDENTS or not last < min(limit, 0.9 * np.quantile(trading, 0.01)):
        return False
    # A holiday returns on its date or on its weekday.
    lags = (364, 365, 366, 371) if timeline.frequency.has_weekdays else (timeline.year,)
    alike = np.array([earlier[-lag] for lag in (1, *lags) if lag <= len(earlier)])
    return not np.any(np.abs(alike - last) < 0.15)


def _is_low(values: np.ndarray, limit: float, timeline: Timeline) -> bool:
    cycle = timeline.frequency.week
    if not _is_unheard_of(_shares(values, cycle), limit, timeline):
        return False
    # The end of a promotion or of December is far below the usual too, but not below the weeks before it.
    earlier = values[::-cycle][1 : 2 * _CYCLES + 1]
    return bool(values[-1] < limit * earlier[earlier >= _CLOSED * np.median(earlier)].min())


def _stray_end(dataset: Dataset, previous: dict[str, Any] | None) -> str | None:
    """Dates after a gap pass once a published run has had the first of them, and more have followed."""
    stray, cutoff = dataset.stray_end, dataset.timeline.cutoff.isoformat()
    if stray is None or (previous and stray.first.isoformat() <= previous["cutoff"] < cutoff):
        return None
    return stray.text


def _partly_loaded(limit: float, dataset: Dataset) -> str | None:
    timeline, cycle = dataset.timeline, dataset.timeline.frequency.week
    rows = np.asarray(dataset.selling_series or dataset.period_series, float)
    sales = np.asarray(dataset.selling_sales or dataset.period_sales, float)
    row_shares, sales_shares = _shares(rows, cycle), _shares(sales, cycle)
    # A closed day has all its rows with no sales in them, or is like earlier days with hardly a row.
    if sales_shares[-1] < _CLOSED and (row_shares[-1] >= 0.9 or np.any(row_shares[:-1] < _CLOSED)):
        return None
    usual_rows, usual_sales = _usual(rows, cycle)[-1], _usual(sales, cycle)[-1]
    few_rows = usual_rows - rows[-1] >= 2 and _is_low(rows, limit, timeline)
    few_sales = usual_sales >= _slack(dataset) and _is_low(sales, limit, timeline)
    if not (few_rows or few_sales):
        return None
    return (
        f"The last {timeline.frequency.noun}, {timeline.cutoff}, looks partly loaded: {rows[-1]:,.0f} series "
        f"have a row and sales are {sales[-1]:,.0f}, where {usual_rows:,.0f} and {usual_sales:,.0f} are "
        "usual. Load the rest, or set cutoff to the period before."
    )


def _fewer_series(limit: float, dataset: Dataset, previous: dict[str, Any] | None) -> str | None:
    if previous is None or dataset.series >= (1 - limit) * previous["counts"]["series"]:
        return None
    return (
        f"The input has {dataset.series:,} series, and run {previous['run']} had "
        f"{previous['counts']['series']:,}. Look for missing files."
    )


def _silent_series(limit: float, dataset: Dataset) -> str | None:
    """Series that are still in the history, but whose rows have stopped arriving."""
    rows = np.asarray(dataset.selling_series or dataset.period_series, float)
    cycle = dataset.timeline.frequency.week
    span = 3 if cycle > 1 else 2
    shares, usual = _shares(rows, cycle), _usual(rows, cycle)
    trading = np.flatnonzero(shares >= _CLOSED)
    recent, earlier = trading[-span:], trading[:-span]
    if len(earlier) < _PRECEDENTS or np.min(usual[recent] - rows[recent]) < 2:
        return None
    if shares[recent].max() >= min(1 - limit, np.quantile(shares[earlier], 0.05)):
        return None
    return (
        f"In the last {span} trading {dataset.timeline.frequency.noun}s, {rows[recent].mean():,.0f} series "
        f"had a row on average, where {usual[recent].mean():,.0f} are usual. "
        "Look for a feed that has stopped."
    )


def _slack(dataset: Dataset) -> float:
    return _FEW_UNITS if dataset.whole_numbers else 0.0


def _recent_totals(dataset: Dataset, horizon: int, end: int | None = None) -> list[float]:
    """What the horizon would sell at the last cycle's pace, at the usual pace, and as it did a year ago."""
    sales, cycle = np.asarray(dataset.period_sales[:end], float), dataset.timeline.frequency.week
    cycles = min(_CYCLES, len(sales) // cycle)
    if not cycles:
        return []
    recent = sales[-cycles * cycle :].reshape(cycles, cycle)
    paces = [recent[-1], np.median(recent, axis=0)]
    if len(sales) >= dataset.timeline.year:
        paces.append(sales[-dataset.timeline.year :])
    return [float(np.resize(pace, horizon).sum()) for pace in paces]


def _with_plans(totals: list[float], dataset: Dataset) -> list[float]:
    """The totals, and what planned closures, delistings and launches would make of them."""
    change = dataset.planned_change
    return [] if change is None else [*totals, *(total * change for total in totals)]


def _is_far(total: float, references: list[float], ratio: float, slack: float) -> bool:
    return not min(references) / ratio - slack <= total <= max(references) * ratio + slack


def _far_from_sales(ratio: float, dataset: Dataset, forecast: np.ndarray) -> str | None:
    # The totals lack what a silent group sold, so those from before it count too.
    ends, views = {None, dataset.silent_from}, [dataset]
    if dataset.excess_sales:
        ordinary = np.subtract(dataset.period_sales, dataset.excess_sales).tolist()
        views.append(dataset.model_copy(update={"period_sales": ordinary}))
    references = _with_plans(
        [x for view in views for end in ends for x in _recent_totals(view, len(forecast), end)], dataset
    )
    # A horizon that falls on closed days alone has no pace of its own to be measured against.
    slack = _slack(dataset) + _CLOSED * float(np.mean(dataset.period_sales[-28:]))
    if not any(references) or not _is_far(forecast.sum(), references, ratio, slack):
        return None
    return (
        f"The forecast adds up to {forecast.sum():,.0f} over the horizon, and recent sales suggest "
        f"{min(references):,.0f} to {max(references):,.0f}. Look at the run's report."
    )


def _far_from_last_run(
    ratio: float, dataset: Dataset, forecast: np.ndarray, previous: dict[str, Any] | None
) -> str | None:
    if previous is None:
        return None
    dates = np.array(previous["totals"]["dates"], "datetime64[D]")
    shared, here, there = np.intersect1d(dataset.timeline.future(), dates, return_indices=True)
    # Runs of different frequencies share scattered dates, whose totals mean different things.
    consecutive = np.all(np.diff(here) == 1) and np.all(np.diff(there) == 1)
    if len(shared) < min(2, len(forecast)) or not consecutive:
        return None
    earlier, planned = np.asarray(previous["totals"]["mean"])[there], previous["totals"].get("on_sale")
    now, before = forecast[here].sum(), earlier.sum()
    references = _with_plans([before], dataset)
    if dataset.on_sale and planned:
        # The plans for these dates may have changed since: a closure announced, or one called off.
        on_sale, was_on_sale = np.asarray(dataset.on_sale)[here], np.asarray(planned)[there]
        if np.any((was_on_sale == 0) & (on_sale > 0)):
            return None
        references.append(float(earlier @ (on_sale / np.where(was_on_sale > 0, was_on_sale, 1))))
    if not references or not _is_far(now, references, ratio, _slack(dataset) + _CLOSED * forecast.mean()):
        return None
    return (
        f"The forecast adds up to {now:,.0f} from {shared[0]} to {shared[-1]}, and run {previous['run']} "
        f"had {before:,.0f}. Look for a change of units, or for rows loaded twice."
    )
