"""The commands, as their stages in order."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa

from rayforecast.data.ingest.stage import fingerprint
from rayforecast.data.ingest.survey import Survey, survey
from rayforecast.errors import DataError, JobError
from rayforecast.forecasting.backtest import Backtest
from rayforecast.forecasting.final import FinalForecasts
from rayforecast.forecasting.members import Members
from rayforecast.forecasting.scoring import BacktestForecasts
from rayforecast.job.schema import Job
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.frequency import Frequency
from rayforecast.pipeline.checkpoints import Stages, fingerprint_job
from rayforecast.pipeline.connection import SMALL_INPUT, Connect, by_engine, is_small_night, with_metrics
from rayforecast.pipeline.pipeline import Pipeline
from rayforecast.pipeline.provenance import Provenance, learnt_before, learnt_here
from rayforecast.pipeline.release import Published, finished_run, publish_again, publish_run, write_run
from rayforecast.pipeline.selection import Selection, select_models
from rayforecast.planning.orders.stock import Stock, read_stock
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.relations.prepared import Relations
from rayforecast.training.stage import Trained

PREDICT_YEARS = 6
"""No model looks further back when it forecasts, so `predict` builds its shards from no more."""
Made = tuple[Relations, Provenance, FinalForecasts, Stock | None]


def _train(
    pipeline: Pipeline, dataset: Dataset, final: bool
) -> tuple[Relations, Selection, Trained, Backtest]:
    """Without `final`, the models learn only as far as the backtest needs."""
    job = pipeline.job
    selection = select_models(job, dataset)
    if not final and not selection.periods.origins:
        raise JobError(" ".join(selection.warnings) or "backtest.origins is 0. Remove the key, or raise it.")
    relations = pipeline.relate(dataset, {name: job.options(name).needs() for name in selection.models})
    selection = select_models(job, dataset, relations)
    trained = pipeline.train(relations, selection, final)
    tested = pipeline.backtest(pipeline.members(trained, relations, "backtest"), selection.periods)
    return relations, selection, trained.without(tested.dropped), tested


def _learn(pipeline: Pipeline) -> Made:
    job, dataset = pipeline.job, pipeline.ingest()
    stock = pipeline.stock(dataset)
    relations, selection, trained, backtest = _train(pipeline, dataset, final=True)
    final = pipeline.members(trained, relations, "final")
    inference = pipeline.forecast(final, backtest.blend)
    levels = pipeline.reconcile(final, backtest.blend, inference, backtest, None)
    tested = BacktestForecasts(backtest, levels, dataset, job.quantiles)
    provenance = learnt_here(final, selection, trained, tested, pipeline.score(tested))
    return relations, provenance, FinalForecasts(job, dataset, provenance.ensemble, inference, levels), stock


def run(job: Job, progress: Progress, force: bool = False, connect: Connect = by_engine) -> Published:
    return with_metrics(job, progress, "run", lambda: _produce(job, progress, force, connect, None, _learn))


def predict(
    job: Job, progress: Progress, source: str | None = None, force: bool = False, connect: Connect = by_engine
) -> Published:
    return with_metrics(job, progress, "predict", lambda: _predict(job, progress, source, force, connect))


def _predict(job: Job, progress: Progress, source: str | None, force: bool, connect: Connect) -> Published:
    provenance = learnt_before(Output(job.output), source)
    ensemble, trained_in = provenance.ensemble, str(provenance.run)
    ensemble.check_job(job, trained_in)

    def reuse(pipeline: Pipeline) -> Made:
        read = [config.periods_read for config in ensemble.configs.values()]
        dataset = pipeline.ingest(max([PREDICT_YEARS * Frequency.of(job.data.frequency).year, *read]))
        ensemble.check_data(dataset, trained_in)
        stock = pipeline.stock(dataset)
        needs = {name: config.needs for name, config in ensemble.configs.items()}
        relations = pipeline.relate(dataset, needs, ensemble)
        members = Members.of(
            ensemble.configs, provenance.files, relations, pipeline.effects(dataset, provenance)
        )
        today = pipeline.update(members, ensemble)
        inference = pipeline.forecast(members, today.blend)
        levels = pipeline.reconcile(members, today.blend, inference, None, ensemble.level_fit)
        noted = replace(
            provenance, ensemble=today, warnings=provenance.cautions(job, dataset.timeline.cutoff)
        )
        return relations, noted, FinalForecasts(job, dataset, today, inference, levels), stock

    return _produce(job, progress, force, connect, provenance, reuse)


def _produce(
    job: Job,
    progress: Progress,
    force: bool,
    connect: Connect,
    source: Provenance | None,
    make: Callable[[Pipeline], Made],
) -> Published:
    inputs, output = fingerprint(job.data), Output(job.output)
    command, trained_in = ("predict", source.run) if source else ("run", None)
    stages = Stages(output, fingerprint_job(job, command, inputs, trained_in), progress)
    with stages.exclusive(job.cluster.wait_minutes):
        if finished := finished_run(stages):
            return publish_again(job, inputs, stages, finished, force)
        if source:
            source.hold(stages)
        small = source is not None and is_small_night(output.manifest(source.held_in), inputs.bytes)
        with connect(job, progress, source is None, small) as workers:
            pipeline = Pipeline(job, inputs, stages, workers)
            run_id = stages.resume(lambda: write_run(pipeline, *make(pipeline), force))
        return publish_run(job, stages, run_id)


def backtest(job: Job, progress: Progress, connect: Connect = by_engine) -> pa.Table:
    inputs = fingerprint(job.data)
    stages = Stages(Output(job.output), fingerprint_job(job, "backtest", inputs), progress)
    with stages.exclusive(job.cluster.wait_minutes), connect(job, progress, True, False) as workers:
        stages.begin()
        pipeline = Pipeline(job, inputs, stages, workers)
        relations, selection, trained, tested = _train(pipeline, pipeline.ingest(), final=False)
        past = pipeline.members(trained, relations, "backtest")
        levels = pipeline.reconcile(past, tested.blend, None, tested, None)
        scores = pipeline.score(BacktestForecasts(tested, levels, relations.dataset, job.quantiles)).scores()
        stages.clean_up()
    for name, reason in (selection.skipped | trained.dropped).items():
        progress.say(f"{'Not in the blend' if name in tested.scored else 'Not scored'}: {name} ({reason})")
    return scores


def _with_stock(job: Job, found: Survey, folder: Folder, workers: Workers) -> Survey:
    if job.orders is None or found.dataset is None:
        return found
    try:
        stock = read_stock(job.data, job.orders, found.dataset, folder, workers)
    except DataError as error:
        return replace(found, dataset=None, problems=[str(error)])
    return replace(found, warnings=found.warnings + stock.warnings)


def _is_small_check(job: Job) -> bool:
    """Only Ray can say whether it has the training workers that a job asks for."""
    if job.cluster.workers or job.cluster.cpus_per_worker > 1:
        return False
    try:
        return fingerprint(job.data).bytes <= SMALL_INPUT
    except DataError:  # The survey names the missing files, with all else that is wrong.
        return True


def check(job: Job, progress: Progress, connect: Connect = by_engine) -> Survey:
    stages = Stages(Output(job.output), f"check-{uuid.uuid4().hex}", progress)
    with connect(job, progress, True, _is_small_check(job)) as workers:
        stages.begin()
        try:
            found = _with_stock(job, survey(job, stages.folder, workers), stages.folder / "stock", workers)
        finally:
            stages.clean_up()
    if found.dataset is None:
        return found
    selection = select_models(job, found.dataset)
    facts = [
        ("Models that can run", ", ".join(selection.models)),
        *(("Cannot run", f"{name} {reason}") for name, reason in selection.skipped.items()),
        ("Backtest origins", str(len(selection.periods.origins))),
    ]
    return replace(found, facts=found.facts + facts, warnings=found.warnings + selection.warnings)
