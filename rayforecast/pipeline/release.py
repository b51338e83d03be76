"""Writing a run, checking it, and publishing it."""

from __future__ import annotations

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, Literal

from pydantic import BaseModel

from rayforecast.errors import PublishRefused
from rayforecast.forecasting.evaluation.lost_demand import lost_demand
from rayforecast.forecasting.evaluation.track_record import score_earlier_runs
from rayforecast.forecasting.final import FinalForecasts
from rayforecast.forecasting.members import Members
from rayforecast.job.schema import Job
from rayforecast.outputs.publishing.checks import failed_checks
from rayforecast.outputs.publishing.doubts import SecondOpinion
from rayforecast.outputs.publishing.latest import apply_retention, publish, verify_rows
from rayforecast.outputs.report.stage import write_report
from rayforecast.pipeline.checkpoints import Stages
from rayforecast.pipeline.pipeline import Pipeline
from rayforecast.pipeline.provenance import Provenance
from rayforecast.pipeline.series_files import write_series_files
from rayforecast.planning.drivers import Drivers
from rayforecast.planning.inputs import keep_inputs
from rayforecast.planning.lead_times import lead_time_warnings
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import FORMAT_VERSION, MANIFEST, Output, new_run_id
from rayforecast.relations.cointegration.stage import publish_subsets
from rayforecast.relations.hierarchy.diagnostics_stage import publish_diagnostics
from rayforecast.relations.prepared import Relations

_RUN = "run.json"


@dataclass(frozen=True)
class Published:
    output: str
    run_id: str
    manifest: dict[str, Any]
    state: Literal["latest", "backfill", "unchanged"]


class _Written(BaseModel):
    """The stage's files are in the run's folder."""

    second_opinion: SecondOpinion


def begun_run(stages: Stages) -> str | None:
    """The run that an earlier attempt began to write."""
    try:
        return stages.folder.read_json(_RUN)
    except FileNotFoundError:
        return None


def write_run(
    pipeline: Pipeline, relations: Relations, provenance: Provenance, forecasts: FinalForecasts, force: bool
) -> str:
    """Write every file of the run, and its manifest last."""
    stages, output = pipeline.stages, pipeline.stages.output
    run_id = begun_run(stages)
    if run_id is None or output.is_complete(run_id):
        stages.forget("write")
        run_id = new_run_id(relations.dataset.timeline.cutoff)
        stages.folder.write_json(_RUN, run_id)
    folder, ensemble = output.run_folder(run_id), forecasts.ensemble
    members = Members(ensemble.configs, provenance.files, relations, pipeline.effects(ensemble))
    drivers = pipeline.explain(members, ensemble.blend, forecasts.inference)
    written = stages.run(
        "write", _Written, lambda _: _write_files(pipeline, members, provenance, forecasts, drivers, folder)
    )
    verify_rows(folder / "forecasts", relations.dataset.series * pipeline.job.horizon)
    manifest = _manifest(pipeline, relations, provenance, forecasts, run_id)
    manifest["second_opinion"] = written.second_opinion.model_dump()
    manifest["warnings"] += written.second_opinion.warnings() + (drivers.warnings if drivers else [])
    latest = output.latest()
    previous = output.manifest(latest) if latest and output.is_complete(latest) else None
    inputs, total = pipeline.inputs, forecasts.levels.total
    failed = failed_checks(pipeline.job.publish, relations.dataset, inputs.newest, total, previous)
    if force:
        manifest["warnings"] += [f"Published by force. {finding}" for finding in failed]
    else:
        manifest["refused"] = failed
    started = time.monotonic()
    _write_report(pipeline, provenance, forecasts, drivers, manifest)
    manifest["timings"]["report"] = round(time.monotonic() - started, 2)
    folder.write_json(MANIFEST, manifest)
    return run_id


def _write_report(
    pipeline: Pipeline,
    provenance: Provenance,
    forecasts: FinalForecasts,
    drivers: Drivers | None,
    manifest: dict[str, Any],
) -> None:
    """Score the earlier runs into `manifest`, and write the page that shows it."""
    stages, workers = pipeline.stages, pipeline.workers
    folder, scratch = stages.output.run_folder(manifest["run"]), stages.folder / "track_record"
    record = score_earlier_runs(
        forecasts.dataset, pipeline.job.data, stages.output, scratch, folder / "details", workers
    )
    manifest["track_record"] = record.runs
    manifest["warnings"] += record.warnings
    write_report(folder, manifest, forecasts, provenance.backtest, drivers, workers)


def _write_files(
    pipeline: Pipeline,
    members: Members,
    provenance: Provenance,
    forecasts: FinalForecasts,
    drivers: Drivers | None,
    folder: Folder,
) -> _Written:
    job, workers, relations, dataset = pipeline.job, pipeline.workers, members.relations, forecasts.dataset
    opinion = write_series_files(forecasts, drivers, folder, workers)
    if job.data.known:
        keep_inputs(members, forecasts.inference, folder, workers)
    for level, rows in forecasts.levels.publish(job, folder, workers, forecasts.model).items():
        verify_rows(folder / "aggregates" / level, rows)
    provenance.write(folder)
    details, ready = folder / "details", forecasts.inference.details
    for name in ready.names():
        details.write_bytes(name, ready.read_bytes(name))
    for model in relations.subsets:
        publish_subsets(dataset, job.data, relations.subsets_folder(model), details / "subsets", workers)
    if any(need.parents for need in relations.needs.values()):
        publish_diagnostics(dataset, job.data, relations.read, details, workers)
    return _Written(second_opinion=opinion)


def _manifest(
    pipeline: Pipeline, relations: Relations, provenance: Provenance, forecasts: FinalForecasts, run_id: str
) -> dict[str, Any]:
    job, dataset, inputs = pipeline.job, relations.dataset, pipeline.inputs
    series_by_model = forecasts.inference.series_by_model
    map_warnings = [warning for maps in relations.maps.values() for warning in maps.warnings]
    planning_warnings = lead_time_warnings(job, forecasts.ensemble.sums)
    return {
        "format_version": FORMAT_VERSION,
        "version": version("rayforecast"),
        "run": run_id,
        "command": "predict" if provenance.run else "run",
        "created": datetime.now(UTC).isoformat(),
        "cutoff": dataset.timeline.cutoff.isoformat(),
        "models_from": provenance.run or run_id,
        "refused": [],
        "job": job.model_dump(mode="json"),
        "fingerprint": pipeline.stages.fingerprint,
        "inputs": {"digest": inputs.digest, "files": inputs.files, "bytes": inputs.bytes},
        "counts": {**dataset.counts, "forecast_rows": dataset.series * job.horizon},
        "rows_by_model": {name: count * job.horizon for name, count in series_by_model.items()},
        "warnings": [*dataset.warnings, *provenance.warnings, *map_warnings, *planning_warnings],
        "timings": dict(pipeline.stages.timings),
        "totals": {
            "dates": dataset.timeline.future().astype(str).tolist(),
            "mean": forecasts.levels.total,
            "on_sale": dataset.on_sale,
        },
        "lost_demand": lost_demand(dataset, job.data, pipeline.workers),
        "models": provenance.models,
        "accuracy": provenance.accuracy,
        "subsets": next((summary.model_dump(mode="json") for summary in relations.subsets.values()), None),
    }


def publish_run(job: Job, stages: Stages, run_id: str) -> Published:
    """Point `latest.json` at a written run, and tidy up. A refused run keeps its stages for `--force`."""
    output = stages.output
    manifest = output.manifest(run_id)
    if manifest["refused"]:
        findings = "".join(f"\n- {finding}" for finding in manifest["refused"])
        raise PublishRefused(
            f"The run was not published:{findings}\nIt is kept in {output.run_folder(run_id).uri}. "
            "Mend the input, or run again with --force to publish it as it is."
        )
    moved = publish(output, run_id)
    stages.clean_up()
    for deleted in apply_retention(output, job.publish.keep_runs) if moved else []:
        stages.progress.say(f"Deleted run {deleted} (publish.keep_runs is {job.publish.keep_runs})")
    return Published(output.uri, run_id, manifest, "latest" if moved else "backfill")


def finished_run(output: Output, fingerprint: str) -> dict[str, Any] | None:
    """The manifest of a published run of the same job on the same data."""
    same = [
        run for run in output.runs(strict=False) if run["fingerprint"] == fingerprint and not run["refused"]
    ]
    return output.manifest(same[-1]["run"]) if same else None
