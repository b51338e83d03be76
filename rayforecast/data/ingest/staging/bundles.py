"""Small staged pieces, merged into bundles.

With a file for each day, every piece lists every series. A bundle lists each once, so later rounds match its
keys once and open far fewer files.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import concatenate, extreme, groups
from rayforecast.data.ingest.plan import Table
from rayforecast.data.ingest.scratch import FIRST_DAY, LAST_SALE, SOLD_ROWS, Scratch

BUNDLE_ROWS = 2_000_000
FEWEST_PIECES = 8
"""A table with fewer is not worth a further round."""
_USUAL_PIECES, _MOST_PIECES = 32, 128


@dataclass(frozen=True)
class Bundle:
    """One staged piece, or several under a name of their own. Its rows then have a column `piece`."""

    name: str
    pieces: list[str]


def group_pieces(pieces: list[tuple[str, int]]) -> list[list[int]]:
    """Runs of the pieces, each given as its file and its number of rows.

    A run mostly ends at a file whose name says so. A new or deleted file thus leaves other runs as they were.
    """
    runs: list[list[int]] = [[]]
    held = 0
    for place, (file, rows) in enumerate(pieces):
        full = held + rows > BUNDLE_ROWS or len(runs[-1]) == _MOST_PIECES or len(pieces) < FEWEST_PIECES
        if runs[-1] and (full or zlib.crc32(ascii(file).encode()) % _USUAL_PIECES == 0):
            runs.append([])
            held = 0
        runs[-1].append(place)
        held += rows
    return runs


def fold_ids(ids: pa.Table, table: Table) -> tuple[pa.Table, np.ndarray]:
    """The distinct rows of several pieces' `ids`, and the place of each row among them."""
    group, firsts = groups(ids, table.identity)
    columns = {name: ids[name].take(firsts) for name in table.identity}
    for name, pick in ((FIRST_DAY, np.minimum), (LAST_SALE, np.maximum)):
        if name in ids.column_names:
            columns[name] = extreme(pick, ids[name].to_numpy(), group, firsts)
    if SOLD_ROWS in ids.column_names:
        columns[SOLD_ROWS] = np.bincount(group, ids[SOLD_ROWS].to_numpy()).astype(np.int64)
    return pa.table(columns), group


def merge_pieces(scratch: Scratch, task: tuple[Table, Bundle, list[str]]) -> None:
    """The task's last part names the kinds of file, beside `ids` and `rows`, that each piece has."""
    table, bundle, kinds = task
    listed = [scratch.read(f"ids/{name}") for name in bundle.pieces]
    ids, places = fold_ids(concatenate(listed), table)
    scratch.write(f"ids/{bundle.name}", ids)
    parts, offset = [], 0
    for number, (name, own) in enumerate(zip(bundle.pieces, listed, strict=True)):
        rows = scratch.read(f"rows/{name}")
        rows = rows.set_column(0, "id", pa.array(places[offset:][rows["id"].to_numpy()]))
        parts.append(rows.append_column("piece", pa.array(np.full(len(rows), number, np.uint8))))
        offset += len(own)
    scratch.write(f"rows/{bundle.name}", pa.concat_tables(parts, promote_options="permissive"))
    for kind in kinds:
        scratch.write(
            f"{kind}/{bundle.name}", concatenate([scratch.read(f"{kind}/{n}") for n in bundle.pieces])
        )
