"""The commands as Python functions. Each imports the pipeline only once its job has proved valid."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

from rayforecast.errors import DataError, JobError
from rayforecast.job.document import Overrides
from rayforecast.job.locations import InMemory, absolute, check_address
from rayforecast.job.schema import (
    Job,
    anchored,
    parse_job,
    planning_inputs,
    with_inputs,
    with_planning_inputs,
)
from rayforecast.platform.runtime.progress import Progress

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from rayforecast.outputs.results import Run

JobOrPath = Job | str | os.PathLike[str]


def run(job: JobOrPath, *, force: bool = False, quiet: bool = False) -> Run:
    """Ingest, train, backtest, forecast and publish. `force` publishes even if a publishing check fails."""
    ready = prepare(job)
    from rayforecast.outputs.results import Run
    from rayforecast.pipeline import commands

    published = commands.run(ready, Progress(silent=quiet), force=force)
    return Run(published.output, published.run_id)


def predict(job: JobOrPath, *, source: str | None = None, force: bool = False, quiet: bool = False) -> Run:
    """Forecast and publish with the models of the run whose id is `source`; by default, the latest."""
    ready = prepare(job)
    from rayforecast.outputs.results import Run
    from rayforecast.pipeline import commands

    published = commands.predict(ready, Progress(silent=quiet), source=source, force=force)
    return Run(published.output, published.run_id)


def scenario(
    job: JobOrPath, changes: Any, *, name: str, source: str | None = None, quiet: bool = False
) -> pd.DataFrame:
    """The forecasts of the run `source`, by default the latest, under a changed plan, beside its `baseline`.

    `changes` is a path, or a pandas or Arrow table: some keys, a date or a `start` and an `end`, and new
    values of `known` columns. The result is also written to `OUTPUT/scenarios/NAME/forecasts/`.
    """
    ready = anchored(job, os.getcwd()) if isinstance(job, Job) else load(job)
    import pyarrow as pa

    from rayforecast.outputs.results import part_files
    from rayforecast.pipeline.scenario import scenario as forecast_changes

    is_path = isinstance(changes, str | os.PathLike)
    location = changes_location(changes) if is_path else _spill(changes, "changes", ready)
    folder, summary = forecast_changes(ready, location, name, Progress(silent=quiet), source)
    for warning in summary["warnings"]:
        warnings.warn(warning, stacklevel=2)
    folder /= "forecasts"
    return pa.concat_tables(map(folder.read_table, part_files(folder))).to_pandas(date_as_object=False)


def changes_location(path: str | os.PathLike[str]) -> str:
    try:
        return absolute(check_address(os.fspath(path)), os.getcwd())
    except ValueError as error:
        raise JobError(f"The address of the changes: {error}") from None


def backtest(job: JobOrPath, *, quiet: bool = False) -> pd.DataFrame:
    """Scores by model, origin, level, step and kind; null there means all of them. Publishes nothing."""
    ready = prepare(job)
    from rayforecast.pipeline import commands

    return commands.backtest(ready, Progress(silent=quiet)).to_pandas().astype({"step": "Int64"})


def accuracy(
    job: JobOrPath,
    by: str | Sequence[str] | None = None,
    lag: int | None = None,
    start: date | str | None = None,
    end: date | str | None = None,
    *,
    quiet: bool = False,
) -> pd.DataFrame:
    """Scores what was published, and the job's `compare`, against what then sold, on the same rows for each.

    `by` names keys, static columns or `lag`. `lag` takes each period's forecast from that many periods before
    it. `start` and `end` are the first and last date to score. Its warnings are Python warnings.
    """
    ready = prepare(job)
    from rayforecast.pipeline.accuracy import AccuracyRequest
    from rayforecast.pipeline.accuracy import accuracy as score

    found = score(ready, AccuracyRequest.of(ready, by, lag, start, end), Progress(silent=quiet))
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return found.table.to_pandas()


def tune(job: JobOrPath, *, quiet: bool = False) -> tuple[dict[str, dict[str, Any]], pd.DataFrame]:
    """Search the networks' options. Returns the best, in the form of `model_options`, and the trials."""
    ready = prepare(job)
    from rayforecast.pipeline.tune import tune as search

    tuned = search(ready, Progress(silent=quiet))
    return tuned.options, tuned.trials.to_pandas()


def load(location: str | os.PathLike[str], overrides: Overrides = ()) -> Job:
    """As `Job.load`, but the job file may also be on S3."""
    location = os.fspath(location)
    if "://" not in location:
        return Job.load(location, overrides)
    try:
        check_address(location)
    except ValueError as error:
        raise JobError(f"The job file's address: {error}") from None
    from rayforecast.platform.storage.folder import Folder

    try:
        return parse_job(Folder(location).read_bytes(""), location, overrides)
    except FileNotFoundError:
        raise JobError(f"There is no job file at {location}. Check the address.") from None


def prepare(job: JobOrPath) -> Job:
    """The job as the pipeline takes it: absolute paths only, with tables in memory written to files."""
    if not isinstance(job, Job):
        return load(job)
    job = anchored(job, os.getcwd())
    keys = ["data.sales", *["data.tables"] * len(job.data.tables)]
    keys += [*["data.assortment.table"] * bool(job.data.assortment), "data.exclude"]
    inputs = zip(keys, job.data.inputs, strict=False)
    planned = {key: _stored(at, key, job) for key, at in planning_inputs(job).items()}
    return with_planning_inputs(with_inputs(job, [_stored(at, key, job) for key, at in inputs]), planned)


def _stored(location: str, key: str, job: Job) -> str:
    return _spill(location.table, key, job) if isinstance(location, InMemory) else location


def _spill(table: Any, key: str, job: Job) -> str:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from rayforecast.platform.storage.runs import Output
    from rayforecast.platform.storage.table_cache import store_table

    sink = pa.BufferOutputStream()
    try:
        pq.write_table(_as_arrow(table).replace_schema_metadata().combine_chunks(), sink)
    except (pa.ArrowException, ValueError) as error:
        raise DataError(
            f"{key}: the table cannot be stored as Parquet: {'; '.join(map(str, error.args))}. "
            "Give each column a name of its own and one type, for example with `astype(str)`."
        ) from error
    return store_table(Output(job.output), sink.getvalue())


def _as_arrow(table: Any) -> pa.Table:
    import pandas as pd
    import pyarrow as pa

    if not isinstance(table, pd.DataFrame):
        return pa.table(table)
    # A named index, such as `groupby` leaves, holds columns. An unnamed one holds only row numbers.
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return pa.Table.from_pandas(table.reset_index(named) if named else table, preserve_index=False)
