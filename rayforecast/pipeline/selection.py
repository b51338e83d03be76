"""Which of the job's models can run on its data, and why the others cannot."""

from __future__ import annotations

from dataclasses import dataclass, replace

from rayforecast.job.schema import Job
from rayforecast.models.registry import AUTO, FALLBACK, expand, standings
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.storage.pretrained import missing_extra
from rayforecast.relations.prepared import Relations
from rayforecast.training.plan import MIN_HISTORY, Split, split_history

PRETRAINED_SECONDS = 300
"""The CPU time that `auto` may spend on a pretrained model, over the backtest and the forecast."""
PARTIAL_SECONDS = 60
"""The same for a job that is too large for that, where the model helps with the best sellers only."""
LOADING_SECONDS = 20
SECONDS_A_STEP = 0.25
"""A job that limits `train.steps` limits that time too, at this rate."""
GPU_GAIN = 30
LEAST_SERIES = 20
"""A pretrained model that has time for fewer is not worth loading."""
SMALL_JOB = 50_000
"""With up to this many series times periods, more origins cost little."""
FEW_ORIGINS = 4
WEAK = 0.3
"""A model of lower standing must show in a backtest that it helps."""


@dataclass(frozen=True)
class Selection:
    job: Job
    """With the options that keep each model within its budget."""
    periods: Split
    models: list[str]
    skipped: dict[str, str]
    warnings: list[str]


def _seconds_a_series(job: Job, dataset: Dataset, periods: Split, most: float = PRETRAINED_SECONDS) -> float:
    """What `auto` allows a pretrained model for one forecast."""
    limits = [SECONDS_A_STEP * (job.train.steps or 0), 60 * (job.train.minutes or 0), most]
    seconds = (min(filter(None, limits)) - LOADING_SECONDS) * (GPU_GAIN if job.cluster.gpu else 1)
    return max(seconds, 0) / (dataset.series * (len(periods.origins) + len(periods.overlapping) + 1))


def _within_budget(job: Job, dataset: Dataset, periods: Split, name: str) -> Job:
    options, allowed = job.options(name), _seconds_a_series(job, dataset, periods)
    if (
        AUTO not in job.models
        or not allowed
        or options.seconds_a_series(job.data, dataset.timeline) <= allowed
    ):
        return job
    changes = (
        options.cheaper(job.data, dataset.timeline, _seconds_a_series(job, dataset, periods, PARTIAL_SECONDS))
        or {}
    )
    if changes.get("share", 1) * dataset.series < min(LEAST_SERIES, dataset.series):
        return job
    own = changes | job.model_options.get(name, {})
    return job.model_copy(update={"model_options": job.model_options | {name: own}})


def _too_costly(job: Job, dataset: Dataset, periods: Split, name: str) -> str | None:
    each = job.options(name).seconds_a_series(job.data, dataset.timeline)
    if each <= 1.001 * _seconds_a_series(job, dataset, periods):
        return None
    return "would take longer than auto allows it. Name it in models to use it"


def _split(job: Job, dataset: Dataset) -> Split:
    periods, horizon = split_history(dataset.timeline, job.backtest.origins), job.horizon
    few = job.backtest.origins is None and len(periods.origins) < FEW_ORIGINS
    if not few or horizon < 2 or dataset.series * periods.cutoff > SMALL_JOB:
        return periods
    return replace(periods, overlapping=tuple(origin + horizon // 2 for origin in periods.origins))


def _obstacle(job: Job, dataset: Dataset, periods: Split, name: str) -> str | None:
    options = job.options(name)
    if lacks := options.lacks(job.data):
        return f"needs {lacks}"
    if not options.needs().training:
        weak = standings([name], dataset.timeline.frequency.has_weekdays)[0] < WEAK
        if AUTO in job.models and not periods.origins and weak:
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
    periods = _split(job, dataset)
    names = expand(job.models, dataset.timeline.frequency.has_weekdays)
    names = sorted(names, key=lambda name: not job.options(name).needs().training)
    for name in names:
        job = _within_budget(job, dataset, periods, name)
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
        job, periods, [name for name in names if name not in skipped] or [FALLBACK], skipped, warnings
    )
