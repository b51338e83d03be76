"""The `accuracy` command. It reads the sales as they are now, and changes no run."""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any, Self

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.stage import ingest
from rayforecast.errors import JobError, StorageError
from rayforecast.forecasting.accuracy.past import BACKTEST, REALISED, Records
from rayforecast.forecasting.accuracy.stage import Answer, Hindsight, Question
from rayforecast.forecasting.accuracy.tally import SCORE_TYPES, ratios
from rayforecast.job.schema import Job
from rayforecast.outputs.publishing.checks import failed_checks
from rayforecast.panel.dataset import Dataset
from rayforecast.pipeline.checkpoints import Stages
from rayforecast.pipeline.connection import Connect, by_engine
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.runs import Output
from rayforecast.section import suggestion

LAG, BASIS = "lag", "basis"
SMALL_JOB = 50_000_000
"""In rows of sales and of past forecasts. Fewer are scored in about the time that Ray takes to start."""


@dataclass(frozen=True)
class AccuracyRequest:
    by: Sequence[str] = ()
    lag: int | None = None
    start: date | None = None
    end: date | None = None

    @classmethod
    def of(cls, job: Job, by: Any = None, lag: Any = None, start: Any = None, end: Any = None) -> Self:
        """From a caller's arguments. `by` is a list, or names between commas. Raises `JobError`."""
        allowed = list(dict.fromkeys([*job.data.keys, *job.data.attributes, LAG]))
        if isinstance(by, str):
            by = [by] if by in allowed else [name.strip() for name in by.split(",") if name.strip()]
        if lag is not None and (isinstance(lag, bool) or not hasattr(lag, "__index__")):
            raise JobError(f"lag: should be a whole number of periods, but is {lag!r}.")
        names = [] if by is None else list(map(str, by))
        request = cls(names, None if lag is None else int(lag), _as_date(start), _as_date(end))
        request._check(allowed)
        return request

    def _check(self, allowed: list[str]) -> None:
        for name in self.by:
            if name not in allowed:
                raise JobError(f"by: {name!r} is not a key or a static column. {suggestion(name, allowed)}")
            if self.by.count(name) > 1:
                raise JobError(f"by: {name!r} is listed twice. Keep one.")
            if name in (*SCORE_TYPES, BASIS):
                raise JobError(
                    f"by: the table has a column {name!r} of its own. Rename yours, in the files too."
                )
        if self.lag is not None and self.lag < 1:
            raise JobError(f"lag: {self.lag} should be at least 1, which is the period after a run's cutoff.")
        if self.start and self.end and self.start > self.end:
            raise JobError(f"The dates {self.start} to {self.end} end before they start. Swap them.")


def _as_date(value: Any) -> date | None:
    """Takes pandas' and numpy's dates too. `01/02/2024` could be either of two days, so it is refused."""
    try:
        return None if value is None else datetime.fromisoformat(str(value).strip()).date()
    except ValueError:
        raise JobError(f"{value!r} is not a date. Write it as in 2024-01-31.") from None


@dataclass(frozen=True)
class Accuracy:
    table: pa.Table
    basis: str
    dates: tuple[str, str] | None
    """The first and the last period that was scored. None if there is none."""
    cutoffs: int
    answer: Answer
    warnings: list[str]


def accuracy(
    job: Job, request: AccuracyRequest, progress: Progress, connect: Connect = by_engine
) -> Accuracy:
    output = Output(job.output)
    if not (runs := output.recorded_runs()):
        raise JobError(f"{output.uri} has no run to score. Use `rayforecast run` first.")
    stages = Stages(output, f"accuracy-{uuid.uuid4().hex}", progress)
    with connect(job, progress, False, _rows(output, len(runs)) <= SMALL_JOB) as workers:
        stages.begin()
        try:
            dataset = ingest(
                job, stages.folder / "ingest", workers, cache=output.cache / "pieces", plans=False
            )
            hindsight = Hindsight(
                dataset, job.data, job.compare, stages.folder / "scores", workers, strict=True
            )
            return _score(job, request, hindsight)
        finally:
            stages.clean_up()


def _rows(output: Output, runs: int) -> float:
    """Judged by the latest run."""
    with suppress(StorageError):
        if latest := output.sound_manifest(output.latest()):
            return latest["counts"]["rows"] + runs * latest["counts"]["forecast_rows"]
    return math.inf


def _score(job: Job, request: AccuracyRequest, hindsight: Hindsight) -> Accuracy:
    dataset, timeline = hindsight.dataset, hindsight.dataset.timeline
    columns = tuple(name for name in request.by if name in (*job.data.keys, *job.data.attributes))
    history = timeline.dates(np.arange(timeline.length))
    first, last = np.array([request.start or date.min, request.end or date.max], "datetime64[D]")
    periods = range(np.searchsorted(history, first), np.searchsorted(history, last, side="right"))
    question = Question([columns], len(columns) < len(request.by), request.lag, periods)
    records = Records(Output(job.output), job.data, timeline, [])
    pasts, basis = question.narrow(list(records.published())), REALISED
    if not pasts:
        pasts, basis = next(filter(None, map(question.narrow, records.backtests())), []), BACKTEST
    answer = (hindsight if pasts else replace(hindsight, compare={})).answer(pasts, question)
    table = _table(dataset, request.by, columns, answer)
    table = table.append_column(BASIS, pa.repeat(basis, len(table)))
    scored = [history[period] for past in answer.pasts for period in past.periods[[0, -1]]]
    dates = (str(min(scored)), str(max(scored))) if len(table) else None
    warnings = records.warnings + answer.warnings + _cautions(job, dataset, answer)
    warnings += [] if dates else [_nothing(job, request, dataset)]
    return Accuracy(table, basis, dates, len(answer.pasts), answer, list(dict.fromkeys(warnings)))


def _table(dataset: Dataset, by: Sequence[str], columns: tuple[str, ...], answer: Answer) -> pa.Table:
    if not (found := answer.sums.get(columns)):
        return pa.schema({**dict.fromkeys(by, pa.string()), **SCORE_TYPES}).empty_table()
    labels = {LAG: found.sums["lag"], **dict(zip(columns, found.labels, strict=True))}
    for key in dataset.key_types.keys() & set(columns):
        labels[key] = labels[key].cast(pa.type_for_alias(dataset.key_types[key]))
    table = pa.table({**{name: labels[name] for name in by}, **ratios(found.sums)})
    return table.sort_by([(name, "ascending") for name in by]) if by else table


def _cautions(job: Job, dataset: Dataset, answer: Answer) -> list[str]:
    pasts, found = answer.pasts, []
    if gone := sum((past.series - n) * len(past.steps) for past, n in zip(pasts, answer.found, strict=True)):
        found.append(f"{gone:,} rows are in no group, since their series are no longer in the sales.")
    if unfair := [past.run for past in pasts if not past.fair]:
        found.append(
            f"Models that had learnt from later sales made {len(unfair):,} of the runs, such as {unfair[0]}. "
            "Their scores are no fair test."
        )
    if len({(past.quantiles[0], past.quantiles[-1]) for past in pasts if past.quantiles[1:]}) > 1:
        found.append("The runs have different quantiles, so `coverage` mixes bands of different widths.")
    if any(past.periods[-1] == dataset.timeline.length - 1 for past in pasts):
        checks = job.publish.model_copy(update={"max_total_ratio": None, "max_input_age_hours": None})
        found += [
            f"The last sales may be incomplete, and were scored. {finding}"
            for finding in failed_checks(checks, dataset, math.inf, [], None)
        ]
    return found


def _nothing(job: Job, request: AccuracyRequest, dataset: Dataset) -> str:
    asked = f" at lag {request.lag}" * bool(request.lag) + " in those dates" * bool(
        request.start or request.end
    )
    end = "the job's cutoff, " * bool(job.cutoff) + str(dataset.timeline.cutoff)
    return (
        f"Nothing was scored. No run or backtest with the job's keys, target and frequency forecast a period"
        f"{asked} whose sales are in. They are read up to {end}, and the horizon is {job.horizon}."
    )
