"""Reads the overrides. Nothing in them stops a run: a bad row, or a bad file, is left out and named."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.choice.table import ChoiceTable, read_choices
from rayforecast.data.readers.files import FileListing, look_at
from rayforecast.data.readers.source import Kind
from rayforecast.errors import DataError
from rayforecast.forecasting.overriding import ADD, PERCENT, UNITS
from rayforecast.job.data import DataSpec
from rayforecast.job.planning import AMOUNTS, NOTES
from rayforecast.platform.storage.folder import Folder

LARGEST = 1e12
"""Above any chain's sales, and far enough below the limit of float32 that no sum of squares overflows."""
_COLUMNS: dict[str, Kind] = {name: "number" if name in AMOUNTS else "text" for name in (*AMOUNTS, *NOTES)}


@dataclass(frozen=True)
class OverrideFile:
    table: ChoiceTable
    kind: np.ndarray
    amount: np.ndarray
    """In units, or in percent. 0 for a row that has a fault."""
    faults: dict[int, str]
    """Why a row is left out."""


def read_overrides(
    location: str, spec: DataSpec, labels: Collection[str]
) -> tuple[list[OverrideFile], list[str]]:
    """The files in the order of their names, and why any others could not be read."""
    try:
        found = look_at(location)
    except DataError as error:
        return [], [] if _is_empty_folder(location) else [str(error)]
    files, unread = [], list(found.warnings)
    for place in _places(location, found):
        try:
            files.append(_checked(read_choices(place, spec, _COLUMNS, labels, "It", lenient=True)))
        except DataError as error:
            unread.append(" ".join(str(error).split("\n  ")))
    return files, unread


def _places(location: str, found: FileListing) -> list[str]:
    """Each planner's file has its own columns and dialect. A partitioned table is read as one."""
    partitioned = any("=" in file.uri.removeprefix(location).rpartition("/")[0] for file in found.files)
    return [location] if found.snapshot or partitioned else [file.uri for file in found.files]


def _is_empty_folder(location: str) -> bool:
    """A folder on S3 ceases to exist with its last file."""
    folder = Folder(location)
    try:
        return (folder.on_s3 or folder.exists()) and all(name.startswith(".") for name in folder.names())
    except (OSError, DataError):
        return False


def _checked(table: ChoiceTable) -> OverrideFile:
    amounts, signed = np.full((len(AMOUNTS), len(table)), np.nan), np.zeros((len(AMOUNTS), len(table)), bool)
    for place, name in enumerate(AMOUNTS):
        if name in table.values and len(table):
            amounts[place] = table.values[name].to_numpy(zero_copy_only=False)
            written = pc.utf8_normalize(table.written(name).fill_null(""), "NFKC")
            signed[place] = np.asarray(pc.match_substring(written, "%"))
    # Every reader takes `10%` for 0.1.
    amounts[PERCENT] = np.where(signed[PERCENT], np.round(100 * amounts[PERCENT], 10), amounts[PERCENT])
    given = ~np.isnan(amounts)
    kind, count = given.argmax(axis=0), given.sum(axis=0)
    amount = amounts[kind, np.arange(len(table))]
    checks = {
        "it has none of units, add and percent. Give it one.": count == 0,
        "it has more than one of units, add and percent. Keep one.": count > 1,
        "units and add take no percentage. Put it under percent.": signed[UNITS] | signed[ADD],
        "units is below 0. To take units away, put them under add.": (kind == UNITS) & (amount < 0),
        "percent is below -100, which takes away more than all.": (kind == PERCENT) & (amount < -100),
        "its number is too large to be meant. Correct it.": np.abs(amount) > LARGEST,
    }
    faults = dict(table.faults)
    for fault, rows in checks.items():
        for row in np.flatnonzero(rows).tolist():
            faults.setdefault(row, fault)
    amount[list(faults)] = 0
    return OverrideFile(table, kind, amount, faults)


def notes(files: list[OverrideFile], name: str) -> pa.ChunkedArray:
    """Every row's `author` or `reason`."""
    columns = [each.table.values.get(name, pa.nulls(len(each.table), pa.string())) for each in files]
    return pa.chunked_array(columns, pa.string())
