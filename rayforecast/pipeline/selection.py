"""Which of the job's models can run on its data, and why the others cannot."""

from __future__ import annotations

from dataclasses import dataclass

from rayforecast.job.schema import Job
from rayforecast.models.registry import AUTO, FALLBACK, expand
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.storage.pretrained import missing_extra
from rayforecast.relations.prepared import Relations
from rayforecast.training.plan import MIN_HISTORY, Split, split_history

PRETRAINED_SECONDS = 300
"""The CPU time that `auto` may spend on a pretrained model, over the backtest and the forecast."""
LOADING_SECONDS = 20
SECONDS_A_STEP = 0.25
"""A job that limits `train.steps` limits that time too, at this rate."""
GPU_GAIN = 30


@dataclass(frozen=True)
class Selection:
    periods: Split
    models: list[str]
    skipped: dict[str, str]
    warnings: list[str]


def _too_costly(job: Job, dataset: Dataset, periods: Split, name: str) -> str | None:
    each = job.options(name).seconds_a_series(job.data, dataset.timeline)
    forecasts = dataset.series * (len(periods.origins) + 1)
    cost = LOADING_SECONDS + each * forecasts / (GPU_GAIN if job.cluster.gpu else 1)
    limits = [SECONDS_A_STEP * (job.train.steps or 0), 60 * (job.train.minutes or 0), PRETRAINED_SECONDS]
    budget = min(filter(None, limits))
    if not each or cost <= budget:
        return None
    return f"would take about {cost:,.0f} s, and auto allows it {budget:,.0f}. Name it in models to use it"


def _obstacle(job: Job, dataset: Dataset, periods: Split, name: str) -> str | None:
    options = job.options(name)
    if lacks := options.lacks(job.data):
        return f"needs {lacks}"
    if not options.needs().training:
        unweighed = AUTO in job.models and not periods.origins and name != FALLBACK
        if unweighed:
            return "needs a backtest to earn a weight"
        if AUTO in job.models:
            return _too_costly(job, dataset, periods, name) or missing_extra(name, options.needs().pretrained)
        return None
    if periods.backtest < job.horizon + MIN_HISTORY:
        return f"needs {job.horizon + MIN_HISTORY} periods of history, and there are {periods.backtest}"
    if not any(dataset.period_sales[: periods.validation]):
        return "needs sales to learn from, and the earlier history has none"
    return None


def select_models(job: Job, dataset: Dataset, relations: Relations | None = None) -> Selection:
    """`relations`, once they are prepared, show whether a model was left with nothing to learn from."""
    periods = split_history(dataset.timeline, job.backtest.origins)
    names = expand(job.models, dataset.timeline.frequency.has_weekdays)
    names = sorted(names, key=lambda name: not job.options(name).needs().training)
    skipped = {name: why for name in names if (why := _obstacle(job, dataset, periods, name))}
    if relations is not None:
        empty = [name for name, maps in relations.maps.items() if not maps.sizes]
        skipped |= dict.fromkeys(empty, "needs sales from a store with coordinates")
    warnings = (
        [] if AUTO in job.models else [f"{name} was left out: it {why}." for name, why in skipped.items()]
    )
    found, wanted = len(periods.origins), job.backtest.origins
    if found < (1 if wanted is None else wanted):
        needed = ((wanted or 1) + 1) * job.horizon + MIN_HISTORY
        left_out = f"only {found} origins" if found else "no origin, so nothing is scored or calibrated"
        warnings.append(
            f"The backtest needs {needed} periods of history, and there are {periods.cutoff}. "
            f"It has {left_out}."
        )
    return Selection(
        periods, [name for name in names if name not in skipped] or [FALLBACK], skipped, warnings
    )
