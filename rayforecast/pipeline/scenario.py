"""The `scenario` command."""

from __future__ import annotations

import hashlib
from datetime import UTC, datetime
from typing import Any

import numpy as np

from rayforecast.data.choice.table import ChoiceTable
from rayforecast.errors import JobError, StorageError
from rayforecast.job.columns import BASELINE
from rayforecast.job.schema import Job
from rayforecast.outputs.publishing.latest import verify_rows
from rayforecast.pipeline.checkpoints import Stages
from rayforecast.pipeline.connection import Connect, by_engine
from rayforecast.pipeline.provenance import learnt_before
from rayforecast.planning.inputs import StoredInputs
from rayforecast.planning.scenario.changes import Changes, read_changes
from rayforecast.planning.scenario.stage import Scenario
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.platform.storage.scenarios import SUMMARY, replace_scenario, scenario_folder
from rayforecast.platform.storage.shards import read_series

SMALL_CHANGE, SMALL_RUN = 10_000, 250_000
"""In series. A scenario within both is over before Ray would have started."""


def _reach(changes: Changes, table: ChoiceTable, inputs: StoredInputs) -> dict[int, int]:
    """How many series the changes name, in each shard that has any. Refuses a row that names none."""
    dataset, matched, reach = inputs.relations.dataset, np.zeros(len(table), bool), {}
    for shard in dataset.shards:
        match = changes.choices.match(read_series(dataset, shard))
        matched |= match.matched
        if named := int(match.named.sum()):
            reach[shard] = named
    table.refuse_unmatched(matched)
    return reach


def scenario(
    job: Job,
    changes: str,
    name: str,
    progress: Progress,
    source: str | None = None,
    connect: Connect = by_engine,
) -> tuple[Folder, dict[str, Any]]:
    """Returns the scenario's folder and its summary. Once whole, it replaces any other of that name."""
    output = Output(job.output)
    folder, run_id = scenario_folder(output, name), source or output.latest()
    provenance, run = learnt_before(output, run_id), output.run_folder(str(run_id))
    manifest, inputs = output.manifest(str(run_id)), StoredInputs.read(run, str(run_id))
    spec, dataset = inputs.relations.spec, inputs.relations.dataset
    quantiles, levels = manifest["job"]["quantiles"], manifest["job"]["aggregates"]
    if BASELINE in (*spec.keys, spec.date, *(column for level in levels for column in level)):
        raise JobError(f"A scenario adds a column {BASELINE!r} of its own. Rename yours, and run again.")
    changed, table = read_changes(changes, spec.model_copy(update={"format": job.data.format}), dataset)
    stages = Stages(output, f"scenario-{hashlib.sha256(name.encode()).hexdigest()[:24]}", progress)
    plan = Scenario(run, inputs, provenance.ensemble, quantiles, levels, changed, stages.folder / "rows")
    created = datetime.now(UTC).isoformat()
    summary: dict[str, Any] = {"name": name, "run": run_id, "created": created, "warnings": table.warnings}
    try:
        reach = _reach(changed, table, inputs)
        small = sum(reach.values()) <= SMALL_CHANGE and dataset.series <= SMALL_RUN
        with stages.exclusive(job.cluster.wait_minutes), connect(job, progress, False, small) as workers:
            provenance.hold(stages)
            stages.folder.remove()
            stages.begin()
            try:
                summary = _write(plan, reach, stages.folder / "whole", summary, workers)
                replace_scenario(folder, stages.folder / "whole")
            finally:
                stages.clean_up()
    except FileNotFoundError as error:
        raise StorageError(
            f"Files of {run.uri} are missing or damaged. Choose another run with --from. ({error})"
        ) from error
    return folder, summary


def _write(
    plan: Scenario, reach: dict[int, int], folder: Folder, summary: dict[str, Any], workers: Workers
) -> dict[str, Any]:
    found = plan.write(list(reach), folder, workers)
    dataset = plan.inputs.relations.dataset
    verify_rows(folder / "forecasts", dataset.series * dataset.timeline.horizon)
    warnings = [*summary["warnings"], *found["warnings"]]
    summary = summary | {"named": sum(reach.values()), **found, "warnings": warnings}
    folder.write_json(SUMMARY, summary)
    return summary
