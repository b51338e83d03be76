"""Writing a run, checking it, and publishing it."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, Literal

from pydantic import BaseModel

from rayforecast.data.ingest.stage import Inputs
from rayforecast.errors import Damaged, PublishRefused
from rayforecast.forecasting.accuracy.backtest import keep_backtest
from rayforecast.forecasting.accuracy.stage import Hindsight
from rayforecast.forecasting.evaluation.lost_demand import lost_demand
from rayforecast.forecasting.evaluation.track_record import score_earlier_runs
from rayforecast.forecasting.final import FinalForecasts, write_part
from rayforecast.forecasting.members import Members
from rayforecast.forecasting.summing import uncalibrated_warnings
from rayforecast.job.schema import Job
from rayforecast.outputs.publishing import succession
from rayforecast.outputs.publishing.checks import failed_checks, stale_input
from rayforecast.outputs.publishing.doubts import SecondOpinion
from rayforecast.outputs.publishing.latest import apply_retention, is_rolled_back, publish, verify_rows
from rayforecast.outputs.report.stage import write_report
from rayforecast.panel.dataset import Dataset
from rayforecast.pipeline.checkpoints import Stages
from rayforecast.pipeline.pipeline import Pipeline
from rayforecast.pipeline.provenance import Provenance
from rayforecast.pipeline.series_files import SeriesFiles
from rayforecast.planning.drivers import Drivers
from rayforecast.planning.inputs import keep_inputs
from rayforecast.planning.last_run import find_last_run
from rayforecast.planning.orders.stock import Stock
from rayforecast.planning.overrides.levels import OverriddenLevels
from rayforecast.planning.overrides.listing import LISTED, OverrideList
from rayforecast.planning.overrides.record import OverrideRecord
from rayforecast.planning.overrides.stage import share_overrides
from rayforecast.planning.rollups import write_level_rollups
from rayforecast.planning.summed import SummedTables
from rayforecast.platform.storage.contents import check_contents, record_contents
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import FORMAT_VERSION, MANIFEST, Output, new_run_id
from rayforecast.relations.cointegration.stage import publish_subsets
from rayforecast.relations.hierarchy.diagnostics_stage import publish_diagnostics
from rayforecast.relations.prepared import Relations

_RUN = "run.json"
_LATER = "whose cutoff is later"


@dataclass(frozen=True)
class Published:
    output: str
    run_id: str
    manifest: dict[str, Any]
    state: Literal["latest", "backfill", "unchanged"]

    def warned(self, *warnings: str) -> Published:
        """With warnings of this command, which the stored manifest does not have."""
        return replace(self, manifest=self.manifest | {"warnings": [*self.manifest["warnings"], *warnings]})


class _Written(BaseModel):
    """The stage's files are in the run's folder."""

    second_opinion: SecondOpinion
    exceptions: dict[str, int]
    last_run: str | None
    warnings: list[str] = []


def _begun_run(stages: Stages) -> str | None:
    """The run that an earlier attempt began to write."""
    try:
        return stages.folder.read_json(_RUN)["run"]
    except (FileNotFoundError, Damaged, KeyError, TypeError):
        return None


def write_run(
    pipeline: Pipeline,
    relations: Relations,
    provenance: Provenance,
    forecasts: FinalForecasts,
    stock: Stock | None,
    force: bool,
) -> str:
    """Write every file of the run, and its manifest last."""
    stages, output = pipeline.stages, pipeline.stages.output
    run_id = _begun_run(stages)
    if run_id is None or output.is_complete(run_id):
        run_id = new_run_id(relations.dataset.timeline.cutoff)
        stages.folder.write_json(_RUN, {"run": run_id}, sealed=True)
    stages.forget("write")
    stages.use(run_id)
    folder, ensemble = output.run_folder(run_id), forecasts.ensemble
    members = Members.of(
        ensemble.configs, provenance.files, relations, pipeline.effects(relations.dataset, provenance)
    )
    drivers = pipeline.explain(members, ensemble.blend, forecasts.inference)
    listed = None
    if pipeline.job.overrides:
        listed = OverrideList(share_overrides(forecasts, pipeline.workers), forecasts.dataset)
        forecasts = replace(forecasts, overriding=listed.shared.overriding)
        write_part(folder / LISTED, 0, listed.table())
    written = stages.run(
        "write",
        _Written,
        lambda _: _write_files(pipeline, members, provenance, forecasts, drivers, stock, folder),
    )
    verify_rows(folder / "forecasts", relations.dataset.series * pipeline.job.horizon)
    manifest = _manifest(pipeline, relations, provenance, forecasts, run_id)
    manifest["second_opinion"] = written.second_opinion.model_dump()
    manifest["exceptions"], manifest["last_run"] = written.exceptions, written.last_run
    manifest["warnings"] += written.second_opinion.warnings() + (drivers.warnings if drivers else [])
    manifest["warnings"] += written.warnings
    if listed:
        record = OverrideRecord(
            forecasts.dataset, pipeline.job.data, output, stages.folder / "override_record"
        )
        scores, late = record.write(folder, pipeline.workers)
        manifest["overrides"] = summary = listed.summary() | scores
        manifest["warnings"] = [*summary["left_out"], *listed.warnings(), *late, *manifest["warnings"]]
    _judge(pipeline, relations.dataset, manifest, force)
    started = time.monotonic()
    _write_report(pipeline, provenance, forecasts, drivers, manifest)
    manifest["timings"]["report"] = round(time.monotonic() - started, 2)
    record_contents(folder)
    folder.write_json(MANIFEST, manifest, sealed=True)
    return run_id


def _sales_changed(output: Output, digest: int | None, written: float) -> float:
    """Sales that an earlier run had too are as old as they were then, however often they are written anew."""
    earlier = (run.get("inputs", {}) for run in output.runs(strict=False))
    return min(
        [written, *(each["sales_changed"] for each in earlier if each.get("sales_digest", -1) == digest)]
    )


def _judge(pipeline: Pipeline, dataset: Dataset, manifest: dict[str, Any], force: bool) -> None:
    """Enter in `manifest` what the publishing checks find, and how the run stands to the latest."""
    spec, stages, total = pipeline.job.publish, pipeline.stages, manifest["totals"]["mean"]
    latest = stages.output.sound_manifest(stages.output.latest())
    changed = _sales_changed(stages.output, dataset.sales_digest, pipeline.inputs.newest)
    manifest["inputs"] |= {"sales_digest": dataset.sales_digest, "sales_changed": changed}
    overtaken = latest and latest["run"] != stages.latest_before and latest["cutoff"] > manifest["cutoff"]
    manifest["backfill"] = bool(overtaken) or succession.looks_back(manifest, latest)
    latest = None if manifest["backfill"] else latest
    manifest["follows"] = succession.followed(manifest, latest)
    failed = failed_checks(spec, dataset, changed, total, latest)
    if failed and (earlier := succession.agreeing(spec, manifest, latest)):
        alone = failed_checks(spec, dataset, changed, total, None)
        excuse = f"It is not refused for this, since it agrees with the earlier run {earlier}."
        manifest["warnings"] += [f"{finding} {excuse}" for finding in failed if finding not in alone]
        failed = [finding for finding in failed if finding in alone]
    refusals, warnings = succession.going_back(manifest, latest)
    failed += refusals
    if force:
        manifest["warnings"] += [f"{succession.FORCED} {finding}" for finding in failed]
    else:
        manifest["refused"] = failed
    manifest["warnings"] += [] if manifest["refused"] else warnings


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
    hindsight = Hindsight(forecasts.dataset, pipeline.job.data, pipeline.job.compare, scratch, workers)
    record = score_earlier_runs(hindsight, stages.output, manifest)
    manifest["track_record"], manifest["recent_accuracy"] = record.runs, record.recent
    manifest["warnings"] += record.warnings
    write_report(folder, manifest, forecasts, provenance.backtest, drivers, workers)


def _write_files(
    pipeline: Pipeline,
    members: Members,
    provenance: Provenance,
    forecasts: FinalForecasts,
    drivers: Drivers | None,
    stock: Stock | None,
    folder: Folder,
) -> _Written:
    job, workers, relations, dataset = pipeline.job, pipeline.workers, members.relations, forecasts.dataset
    moved = OverriddenLevels(job, pipeline.stages.folder / "overridden") if forecasts.overriding else None
    if moved:
        moved.scratch.remove()
    summed = SummedTables(stock, pipeline.stages.folder / "rollups")
    scratch = pipeline.stages.folder / "last_run"
    last = find_last_run(pipeline.stages.output, job.data, dataset, provenance.backtest, scratch, workers)
    noticed = SeriesFiles(forecasts, drivers, moved, summed, last).write(folder, workers)
    warnings = last.warnings + noticed.undecided.warnings() + (stock.warnings if stock else [])
    warnings += keep_inputs(members, forecasts.inference, folder, workers) if job.data.known else []
    for level, rows in forecasts.levels.publish(
        job, folder, workers, forecasts.model, moved.move if moved else None
    ).items():
        verify_rows(folder / "aggregates" / level, rows)
    write_level_rollups(forecasts, summed.scratch, folder, workers)
    provenance.write(folder)
    if (estimates := pipeline.estimates(dataset, provenance)) and estimates.filling:
        estimates.publish(folder, dataset.shards, workers)
    if provenance.backtest:
        keep_backtest(forecasts, provenance.backtest, provenance.calibrations, folder, workers)
    details, ready = folder / "details", forecasts.inference.details
    for name in ready.names():
        details.write_bytes(name, ready.read_bytes(name))
    for model in relations.subsets:
        publish_subsets(dataset, job.data, relations.subsets_folder(model), details / "subsets", workers)
    if any(need.parents for need in relations.needs.values()):
        publish_diagnostics(dataset, job.data, relations.read, details, workers)
    exceptions = noticed.exceptions.write(forecasts, folder)
    return _Written(
        second_opinion=noticed.opinion, exceptions=exceptions, last_run=last.run, warnings=warnings
    )


def _manifest(
    pipeline: Pipeline, relations: Relations, provenance: Provenance, forecasts: FinalForecasts, run_id: str
) -> dict[str, Any]:
    job, dataset, inputs = pipeline.job, relations.dataset, pipeline.inputs
    series_by_model = forecasts.inference.series_by_model
    map_warnings = [warning for maps in relations.maps.values() for warning in maps.warnings]
    planning_warnings = uncalibrated_warnings(forecasts)
    return {
        "format_version": FORMAT_VERSION,
        "version": version("rayforecast"),
        "run": run_id,
        "command": "predict" if provenance.run else "run",
        "created": datetime.now(UTC).isoformat(),
        "cutoff": dataset.timeline.cutoff.isoformat(),
        "models_from": provenance.run or run_id,
        "estimates_from": provenance.run if pipeline.estimates(dataset, provenance) else None,
        "refused": [],
        "job": job.model_dump(mode="json") | provenance.settings,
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
    looks_back = succession.looks_back(manifest, output.sound_manifest(stages.latest_before))
    moved = publish(output, run_id, None if looks_back else stages.latest_before)
    stages.clean_up()
    for deleted in apply_retention(output, job.publish.keep_runs, job.publish.keep_archived) if moved else []:
        stages.progress.say(f"Deleted run {deleted} (publish.keep_runs is {job.publish.keep_runs})")
    published = Published(output.uri, run_id, manifest, "latest" if moved else "backfill")
    return published if moved else published.warned(succession.not_latest(run_id, output.latest(), _LATER))


def finished_run(stages: Stages) -> dict[str, Any] | None:
    """The manifest of a published run of the same job on the same data, if its files are still sound."""
    output = stages.output
    for run in reversed(output.runs(strict=False)):
        if run["fingerprint"] == stages.fingerprint and not run["refused"]:
            stages.use(run["run"])
            try:
                check_contents(output.run_folder(run["run"]))
            except Damaged as error:
                stages.progress.say(f"Run {run['run']} is damaged, so it is not reused ({error.__cause__})")
            else:
                return output.sound_manifest(run["run"])
    return None


def publish_again(job: Job, inputs: Inputs, stages: Stages, run: dict[str, Any], force: bool) -> Published:
    """For a job that has its `run` already: make that the latest, or say why it is not."""
    output, run_id = stages.output, run["run"]
    if _begun_run(stages) == run_id:
        stages.progress.say(f"Run {run_id} was written earlier, so it is only published now")
        return publish_run(job, stages, run_id)
    if not force and (stale := stale_input(job.publish, run["inputs"].get("sales_changed", inputs.newest))):
        raise PublishRefused(f"Nothing has changed since run {run_id}. {stale}")
    latest_id, unchanged = output.latest(), Published(output.uri, run_id, run, "unchanged")
    latest = output.sound_manifest(latest_id)
    if latest_id == run_id:
        return unchanged
    if succession.looks_back(run, latest):
        return unchanged.warned(succession.not_latest(run_id, latest_id, _LATER))
    if latest and not force and is_rolled_back(output):
        return unchanged.warned(succession.not_latest(run_id, latest_id, "which a rollback chose"))
    refusals, warnings = succession.going_back(run, latest)
    if refusals and not force:
        raise PublishRefused(f"Run {run_id} matches the job, and was not made the latest. {refusals[0]}")
    stages.progress.say(f"The job and its data are again those of run {run_id}, so it is not made anew")
    return publish_run(job, stages, run_id).warned(*warnings)
