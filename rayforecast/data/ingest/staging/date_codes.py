"""Tables that are keyed by a week or day code, which a calendar turns into ranges of dates."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import concatenate, groups, pairs, row_at
from rayforecast.data.ingest.findings import Findings, counted, naming
from rayforecast.data.ingest.plan import Table
from rayforecast.data.ingest.scratch import FIRST_DAY, LAST_DAY, Scratch
from rayforecast.data.readers.source import Source
from rayforecast.errors import DataError


def list_codes(date: str, scratch: Scratch, table: Table, calendar: Source) -> list[str]:
    """Write each run of the calendar's dates that share a code, with its first and last day.

    Returns the problems.
    """
    try:
        rows = concatenate(
            [calendar.read(piece).table.select([date, *table.codes]) for piece in calendar.pieces]
        )
    except DataError as error:
        return [str(error)]
    rows = rows.drop_null()
    rows = rows.take(groups(rows, [date, *table.codes])[1]).sort_by(date)
    days = rows[date].cast(pa.int32()).to_numpy()
    if not len(days):
        return [f"{calendar.location} has no row with both a date and {table.codes[0]!r}. Check the export."]
    if len(twice := np.flatnonzero(np.diff(days) == 0)):
        one, other = (naming(row_at(rows, row, table.codes)) for row in twice[0] + np.arange(2))
        return [
            f"{calendar.location} gives {rows[date][int(twice[0])]} two codes, ({one}) and ({other}), so "
            f"{table.location} cannot be dated through it. Keep one code for each date."
        ]
    # In a calendar of weeks or months, a date stands for the days up to the next.
    gaps = np.diff(days)
    coarse = len(gaps) and gaps.min() >= 7
    last = days + (
        np.minimum(np.append(gaps, gaps[-1]), 1.3 * np.median(gaps)).astype(int) - 1 if coarse else 0
    )
    starts = np.flatnonzero(np.diff(groups(rows, table.codes)[0], prepend=-1))
    runs = rows.select(table.codes).take(starts).append_column(FIRST_DAY, pa.array(days[starts]))
    ends = last[np.append(starts[1:], len(days)) - 1].astype(np.int32)
    scratch.write(f"codes/{table.number}", runs.append_column(LAST_DAY, pa.array(ends)))
    return []


def dated_by_codes(
    rows: pa.Table, scratch: Scratch, table: Table, findings: Findings
) -> tuple[pa.Table, np.ndarray, np.ndarray]:
    """A row for each run of dates that has its code, with the run's first and last day."""
    runs = scratch.read(f"codes/{table.number}")
    mine, theirs = pairs(rows, runs, table.codes)
    if len(lacking := np.flatnonzero(np.bincount(mine, minlength=len(rows)) == 0)):
        findings.warnings.append(
            f"{table.location}: the calendar lacks the code of {counted(len(lacking), 'row')}, such as "
            f"{naming(row_at(rows, lacking[0], table.codes))}. They are not used."
        )
    return rows.take(mine), runs[FIRST_DAY].to_numpy()[theirs], runs[LAST_DAY].to_numpy()[theirs]
