"""`data.exclude`: past periods to learn nothing from."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from rayforecast.data.choice.rows import Choices
from rayforecast.data.choice.table import ChoiceTable, read_choices
from rayforecast.data.ingest.findings import Findings, counted
from rayforecast.data.ingest.shards.tally import Tally
from rayforecast.job.data import DataSpec
from rayforecast.job.planning import NOTES


def read_exclusions(spec: DataSpec, labels: Collection[str]) -> ChoiceTable:
    """Raises `DataError`. A row may say who wrote it and why."""
    notes = [name for name in NOTES if name not in (*spec.keys, *spec.attributes)]
    table = read_choices(str(spec.exclude), spec, dict.fromkeys(notes, "text"), labels, "data.exclude")
    dated = ~(np.isnat(table.first_day) & np.isnat(table.last_day))
    table.refuse(
        ~dated, lambda _: "it has no date, and so leaves no history. Give a date, or a start and an end."
    )
    return table


def excluded_periods(
    choices: Choices, series: pa.Table, length: int, before: np.ndarray | None, tally: Tally
) -> np.ndarray:
    """bool [N, T]. A row for a new code also holds for the codes `before` it, whose history it takes over."""
    match = choices.match(series)
    excluded, tally.excluding = match.latest(0, length) >= 0, match.matched
    if before is not None:
        new = old = np.flatnonzero(before >= 0)
        while (more := before[old] >= 0).any():
            new, old = new[more], before[old[more]]
            excluded[old] |= excluded[new]
    return excluded


def exclusion_findings(spec: DataSpec, table: ChoiceTable, tallies: list[Tally]) -> Findings:
    """A row that names no series is no error, since old series drop out of the sales' files."""
    matched = np.any([tally.excluding for tally in tallies], axis=0)
    unmatched = table.describe(
        ~matched, lambda row: f"no series has {table.series_of(row)}, so it excludes nothing. Correct it."
    )
    periods = counted(sum(tally.counts["excluded_periods"] for tally in tallies), spec.frequency)
    return Findings(
        warnings=[*table.warnings, *unmatched], facts=[("Excluded", f"{periods} over all series")]
    )
