"""A first job file, from a look at the data."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from rayforecast.data.ingest.dates.spacing import frequency_of
from rayforecast.data.ingest.findings import as_date, counted
from rayforecast.data.readers.header import MissingHeaderError, folded
from rayforecast.data.readers.layouts import ROW_NUMBERS
from rayforecast.data.scaffold import notes
from rayforecast.data.scaffold.dating import guess_dating, invented_header
from rayforecast.data.scaffold.draft_job import JobDraft
from rayforecast.data.scaffold.preview import TablePreview, read_preview
from rayforecast.data.scaffold.roles import guess_horizon
from rayforecast.data.scaffold.sample import TableSample
from rayforecast.data.scaffold.series import given_keys, guess_by_names, guess_series
from rayforecast.data.scaffold.tables import TableRoles, TableStudy, sample_sales
from rayforecast.data.scaffold.text import job_text, relative
from rayforecast.data.scaffold.trial import job_values, try_job
from rayforecast.errors import DataError, JobError
from rayforecast.job.formats import FileFormat

_IDLE_PERIODS = 3
"""This many periods at the end, with nothing but zeros, are taken as not yet traded."""


def write_starter_job(
    sales: str,
    tables: list[str],
    keys: list[str] | None,
    path: Path,
    settled: FileFormat | None = None,
    given: dict[str, Any] | None = None,
) -> list[str]:
    """Write a commented job to `path`, which must not exist, and return what was guessed, as sentences.

    Where the sales are ambiguous or faulty, the job is still written, since it is where they are settled.
    The first sentence then says what to mend. `settled` is the job's `data.format`, if that is known, and
    `given` has any of its `date`, `keys`, `target` and `frequency`. A `horizon` there is only not called a
    guess: the caller validates and writes it.
    """
    if os.path.lexists(path):
        raise JobError(f"{path} already exists. Move it, or name another file.")
    given = (given or {}) | ({"keys": keys} if keys else {})
    sales, *tables = map(_absolute, dict.fromkeys([sales, *tables]))
    data = {"sales": sales} | {key: value for key, value in given.items() if key != "horizon"}
    draft = JobDraft(data, (settled or FileFormat()).model_dump(exclude_defaults=True), set(given))
    previews = [_preview_sales(draft), *(read_preview(table, FileFormat(**draft.format)) for table in tables)]
    preview, sides = previews[0], previews[1:]
    if "keys" in given and draft.format.get("layout") != "column_per_series":
        draft.data["keys"] = given_keys(preview, given["keys"])
    dating = guess_dating(draft, preview, sides)
    if clash := set(dating) & set(draft.data.get("keys", [])):
        raise JobError(f"{clash.pop()!r} holds the dates, so it cannot be a key. Leave it out of --keys.")
    dated = set(dating)
    free = [name for name in preview.values if name not in dated and folded(name) not in ROW_NUMBERS]
    try:
        guess_series(draft, preview, free, sides)
        roles, totals = _study(draft, previews, free)
    except DataError as error:
        guess_by_names(draft, preview, free)
        roles, totals = [], []
        left_out = [side.location for side in sides if side.location not in draft.data.get("tables", [])]
        draft.remarks.insert(0, f"The job will not run until this is settled: {error}")
        draft.remarks += [f"{location} is left out until then." for location in left_out]
    job = job_values(draft, roles)
    used = [
        *dating,
        *(name for table in roles for name in table.dating.used),
        draft.format.get("date_code", ""),
    ]
    sentences = notes.guesses(job, draft.given) + notes.unused(job, previews, used) + notes.suggestions(job)
    _create(path, job_text(_with_relative_paths(job, path), draft.given, draft.remarks))
    return totals + draft.remarks + draft.warnings + sentences


def _absolute(location: str) -> str:
    return location if location.startswith("s3://") else os.path.abspath(os.path.expanduser(location))


def _preview_sales(draft: JobDraft) -> TablePreview:
    location = draft.data["sales"]
    try:
        return read_preview(location, FileFormat(**draft.format), is_sales=True)
    except MissingHeaderError as error:
        draft.guess_format(header=invented_header(error.rows))
        draft.remarks.append(
            f"{location} seems to lack a header row, so data.format.header names its columns. "
            "You may rename them there, and wherever the job uses them."
        )
        return read_preview(location, FileFormat(**draft.format), is_sales=True)


def _study(
    draft: JobDraft, previews: list[TablePreview], free: list[str]
) -> tuple[list[TableRoles], list[str]]:
    """What each table adds, and sentences with the totals that were read."""
    coded = [name for preview in previews for name in preview.values if preview.is_short_code(name)]
    draft.guess_format(
        labels=[name for name in coded if name not in (draft.data["target"], *draft.data["keys"])]
    )
    sample = sample_sales(previews[0], draft.spec, free)
    days = _trading_days(draft, sample)
    study = TableStudy(draft.spec, previews, last_sale=int(days[-1]))
    study.add_sales(sample)
    study.add_sides()
    draft.remarks += study.remarks
    draft.horizon = guess_horizon(days, draft.data["frequency"], study.tables)
    if not study.complete:
        draft.remarks.append("Only a sample of the rows was read. `rayforecast check` reads them all.")
        return study.tables, notes.sample_totals(sample, draft.spec)
    tables, dataset = try_job(draft, study.tables)
    draft.warnings = dataset.warnings
    return tables, notes.totals(dataset, sample, draft.spec)


def _trading_days(draft: JobDraft, sample: TableSample) -> np.ndarray:
    """The distinct days of history. Sets the frequency, and a cutoff if the last periods are all zeros."""
    spec = draft.spec
    sold = sample.rows.dropna(subset=[spec.date, spec.target])
    days = np.unique(sold[spec.date].to_numpy(np.int64))
    fitting = frequency_of(days)
    if spec.frequency == "day" or (spec.frequency, fitting) == ("month", "quarter"):
        draft.guess(frequency=fitting)
    traded = days[days <= sold.loc[sold[spec.target] != 0, spec.date].max()]
    idle = len(days) - len(traded)
    busy = sold.loc[sold[spec.target] != 0, spec.date].nunique() >= 0.9 * len(traded) > 0
    if not (sample.complete and busy and idle >= _IDLE_PERIODS):
        return days
    draft.cutoff = str(as_date(traded[-1]))
    draft.remarks.append(
        f"Nothing was sold on the last {counted(idle, 'date')}, so they are taken as not yet traded, and the "
        f"cutoff is {draft.cutoff}. Move the cutoff as they fill, or remove it if the zeros are true."
    )
    return traded


def _with_relative_paths(job: dict[str, Any], path: Path) -> dict[str, Any]:
    data = dict(job["data"])
    data["sales"], data["tables"] = relative(data["sales"], path), [relative(t, path) for t in data["tables"]]
    if listing := data["assortment"]:
        data["assortment"] = listing | {"table": relative(listing["table"], path)}
    return job | {"data": data}


def _create(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise JobError(f"Cannot write {path}: {error.strerror}. Name another file.") from error
