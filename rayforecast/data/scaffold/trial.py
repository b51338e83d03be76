"""The guessed job, tried on the files before it is written."""

from __future__ import annotations

import tempfile
from typing import Any

from rayforecast.data.ingest.stage import ingest
from rayforecast.data.scaffold.draft_job import JobDraft
from rayforecast.data.scaffold.roles import assign_roles
from rayforecast.data.scaffold.tables import TableRoles
from rayforecast.errors import DataError, JobError
from rayforecast.job.schema import Job
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder


def job_values(draft: JobDraft, tables: list[TableRoles]) -> dict[str, Any]:
    """The job with these tables, as it would be written."""
    roles = assign_roles(tables, draft.data["keys"], draft.horizon)
    needed = {table.dating.calendar.location for table in tables if table.dating.calendar}
    giving = [t.location for t in tables if t.fixed or t.covariates or t.location in needed]
    sides = [
        place
        for place in dict.fromkeys([*draft.data.get("tables", []), *giving])
        if place != draft.data["sales"]
    ]
    settings = dict(draft.format)
    dated = [table.dating.columns.get("start") for table in tables if table.dating.kind == "dated"]
    if aliases := [name for name in dict.fromkeys(dated) if name and name != draft.data["date"]]:
        settings.setdefault("date_names", aliases)
    used = {name for table in tables for name in [*table.fixed, *table.covariates]}
    if "ignore" in settings:
        settings["ignore"] = [name for name in settings["ignore"] if name not in used]
    data = {
        **draft.data,
        "tables": sides,
        **roles,
        "format": {key: value for key, value in settings.items() if value},
    }
    levels: list[list[str]] = [[], roles["group"]] if roles["group"] else [[]] * bool(draft.data["keys"])
    return {
        "data": data,
        "horizon": draft.horizon,
        "cutoff": draft.cutoff,
        "aggregates": levels,
        "output": "forecasts",
    }


def try_job(draft: JobDraft, tables: list[TableRoles]) -> tuple[list[TableRoles], Dataset]:
    """The tables with which ingest succeeds, and its result. Raises if the sales alone are at fault."""
    result = _attempt(draft, tables)
    if isinstance(result, Dataset):
        return tables, result
    dataset = _attempt(draft, [])
    if isinstance(dataset, Exception) and "data.overlap" in str(dataset):
        draft.guess(overlap="latest")
        draft.remarks.append(
            f"Each sale is taken from the latest file that has it. Without that setting: {dataset}"
        )
        if "overlap" not in draft.given and isinstance(_attempt(draft, []), Dataset):
            return try_job(draft, tables)
    if isinstance(dataset, Exception):
        raise DataError(str(dataset))
    kept: list[TableRoles] = []
    for table in tables:
        result = _attempt(draft, [*kept, table])
        if isinstance(result, Dataset):
            kept, dataset = [*kept, table], result
        else:
            draft.remarks.append(f"The further columns of {table.location} are left out. {result}")
    return kept, dataset


def _attempt(draft: JobDraft, tables: list[TableRoles]) -> Dataset | DataError | JobError:
    with tempfile.TemporaryDirectory() as folder:
        try:
            return ingest(Job(**job_values(draft, tables)), Folder(folder), InlineWorkers())
        except (DataError, JobError) as error:
            return error
