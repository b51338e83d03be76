"""The `tune` command: one ingest, then a search for each network that can run."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import yaml

from rayforecast.data.ingest.stage import fingerprint
from rayforecast.errors import DataError, JobError, RayforecastError
from rayforecast.job.schema import Job
from rayforecast.models.registry import expand, searchable
from rayforecast.pipeline.checkpoints import Stages, fingerprint_job
from rayforecast.pipeline.connection import log_file
from rayforecast.pipeline.pipeline import Pipeline
from rayforecast.pipeline.selection import select_models
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.session import dashboard_address, start_workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.training.plan import Plan
from rayforecast.training.stage import configure, make_plan
from rayforecast.training.tuning.log import Log, Trial
from rayforecast.training.tuning.search import search, trial_shape
from rayforecast.training.tuning.space import Space
from rayforecast.training.tuning.trial import Runner

TABLE = "trials.parquet"
OPTIONS = "model_options.yaml"
"""Written last, so it marks a finished search."""


@dataclass(frozen=True)
class Tuned:
    folder: str
    trials: pa.Table
    options: dict[str, dict[str, Any]]
    """The job's whole `model_options`, with the best values found."""


def tune(job: Job, progress: Progress) -> Tuned:
    spaces, inputs, output = _spaces(job, progress), fingerprint(job.data), Output(job.output)
    stages = Stages(output, fingerprint_job(job, "tune", inputs), progress)
    folder = output.root / "tune" / stages.fingerprint
    with stages.exclusive(job.cluster.wait_minutes):
        if folder.exists(OPTIONS):
            progress.say("Nothing has changed since this search finished, so it is not run again")
        else:
            with start_workers(job.cluster, log_file(), progress, dashboard=True) as workers:
                progress.say(f"Ray's own messages go to {workers.log_file}")
                workers.check_shared(output.root)
                trials = _search_all(Pipeline(job, inputs, stages, workers), spaces, folder, workers.log_file)
            best = {name: spaces[name].given | found[0].values for name, found in trials.items()}
            folder.write_table(TABLE, _table(trials))
            folder.write_bytes(OPTIONS, yaml.safe_dump(job.model_options | best, sort_keys=False).encode())
            stages.clean_up()
    path = shlex.quote((folder / OPTIONS).uri)
    reader = f"aws s3 cp {path} -" if folder.on_s3 else f"cat {path}"
    progress.say(f'To run with the best options: rayforecast run JOB --set "model_options=$({reader})"')
    return Tuned(folder.uri, folder.read_table(TABLE), yaml.safe_load(folder.read_bytes(OPTIONS)))


def _spaces(job: Job, progress: Progress) -> dict[str, Space]:
    names = [name for name in expand(job.models) if name in searchable()]
    if not names:
        raise JobError(
            f"models: {', '.join(job.models)} has no options to search. Add one of {', '.join(searchable())}."
        )
    for name in sorted(job.tune.space.keys() - set(names)):
        progress.say(f"Not searched: {name} (it is in tune.space, but not in models)")
    return {name: Space(job, name) for name in names}


def _search_all(
    pipeline: Pipeline, spaces: dict[str, Space], folder: Folder, ray_log: Path
) -> dict[str, list[Trial]]:
    """Each network's trials, the best first."""
    stages, progress = pipeline.stages, pipeline.stages.progress
    shape = trial_shape(pipeline.job, progress)
    stages.begin()
    plan = _plan(pipeline, list(spaces))
    if address := dashboard_address():
        progress.say(f"Ray's dashboard: {address}")
    progress.say(f"To follow the trials: tensorboard --logdir {shlex.quote(folder.uri)}")
    trials = {}
    for task in plan.tasks:
        name = task.config.name
        log, runner = (
            Log(folder / name),
            Runner(replace(plan, tasks=[task]), shape, stages.folder / "trials"),
        )
        search(spaces[name], runner, log, progress, ray_log)
        trials[name] = _ranked(name, log.trials, ray_log)
    return trials


def _plan(pipeline: Pipeline, wanted: list[str]) -> Plan:
    job, dataset = pipeline.job, pipeline.ingest()
    able = select_models(job, dataset).models
    relations = pipeline.relate(dataset, {name: job.options(name).needs() for name in wanted if name in able})
    selection = select_models(job, dataset, relations)
    reasons = {name: why for name, why in selection.skipped.items() if name in wanted}
    names = [name for name in wanted if name in selection.models]
    if not names:
        listed = "; ".join(f"{name} {why}" for name, why in reasons.items())
        raise DataError(f"No network can be searched: {listed}.")
    for name, why in reasons.items():
        pipeline.stages.progress.say(f"Not searched: {name} ({why})")
    configs = configure(job, relations, pipeline.effects(), names, selection.periods, pipeline.workers)
    return make_plan(job, relations, pipeline.effects(), configs, selection.periods)


def _ranked(network: str, trials: list[Trial], ray_log: Path) -> list[Trial]:
    if trials[0].state == "failed":
        raise RayforecastError(
            f"{network}: the trial of the job's own options kept failing, so there is nothing to compare "
            f"with. See {ray_log}; running again retries it."
        )
    scored = [trial for trial in trials if trial.state == "finished" and trial.validation is not None]
    if not scored:
        raise DataError(
            f"{network}: no trial could be scored. Either the periods just before the backtest have no known "
            "sales, or training diverged. Set another cutoff, or search lower values of learning_rate."
        )
    best = min(scored, key=lambda trial: trial.validation or 0.0)
    return sorted(trials, key=lambda trial: (trial is not best, trial.validation is None, trial.validation))


def _table(trials: dict[str, list[Trial]]) -> pa.Table:
    rows = [
        {
            "network": network,
            "trial": trial.number,
            "state": trial.state,
            "steps": trial.checks[-1].step if trial.checks else 0,
            "validation": trial.validation,
            **trial.values,
        }
        for network, found in trials.items()
        for trial in found
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    return pa.table({name: _column([row.get(name) for row in rows]) for name in names})


def _column(values: list[Any]) -> pa.Array:
    """Two networks may use one name for options of different types."""
    if len({type(value) for value in values if value is not None}) > 1:
        values = [None if value is None else str(value) for value in values]
    return pa.array(values)
