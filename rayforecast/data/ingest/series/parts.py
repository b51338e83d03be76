"""Divides a large chain into *parts*, so that no task has to list all of its series.

A part is a range of one key's values, such as the stores from '100' to '199'. Most chains are one part.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import as_text, codes, concatenate, groups, key_hashes, ranks
from rayforecast.data.ingest.plan import Table
from rayforecast.data.ingest.scratch import FIRST_DAY, Scratch
from rayforecast.data.ingest.staging.bundles import fold_ids
from rayforecast.job.data import DataSpec

PART_SERIES = 1_000_000
_SAMPLED = 4096
"""Series of each part, in the sample that decides where parts begin."""
_FOLD_ROWS = 2_000_000


@dataclass(frozen=True)
class Parts:
    key: str
    starts: tuple[str, ...] = ()
    """The key's first value in each part but the first."""

    def __len__(self) -> int:
        return len(self.starts) + 1

    def of(self, rows: pa.Table) -> np.ndarray:
        """The part of each row. One whose key is null is in the first."""
        if not self.starts:
            return np.zeros(len(rows), np.int32)
        column = as_text(rows[self.key])
        values = column.dictionary.to_numpy(zero_copy_only=False)
        places = np.searchsorted(np.array(self.starts, object), values, side="right")
        return np.append(places, 0).astype(np.int32)[codes(column)]

    def divide(self, table: Table) -> bool:
        """Whether each row of the table belongs to one part. Otherwise all parts share the table."""
        return self.key in table.identity

    def batches(self, rows: pa.Table) -> list[pa.RecordBatch]:
        """One for each part, with its rows in their order."""
        whole = pa.record_batch([column.combine_chunks() for column in rows.columns], schema=rows.schema)
        part = self.of(rows)
        ordered, sizes = whole.take(np.argsort(part, kind="stable")), np.bincount(part, minlength=len(self))
        return [ordered.slice(end - size, size) for end, size in zip(np.cumsum(sizes), sizes, strict=True)]


@dataclass(frozen=True)
class TableIds:
    """The distinct keys and attributes of each staged piece of a table."""

    table: Table
    names: list[str]
    holds: np.ndarray | None = None
    """bool [pieces, parts], once `split_ids` has divided them."""

    def pieces(self, scratch: Scratch, part: int | None = None) -> Iterator[pa.Table]:
        """Each piece's rows for `part`, or all of them."""
        if part is None or self.holds is None:
            yield from (scratch.read(f"ids/{name}") for name in self.names)
            return
        for number, (name, held) in enumerate(zip(self.names, self.holds[:, part], strict=True)):
            if held or not number:
                rows = pa.Table.from_batches(scratch.read_batches(f"split/{name}", [part]))
            yield rows if held else rows.schema.empty_table()

    def distinct(self, scratch: Scratch, part: int | None = None) -> pa.Table:
        return _folded(self.pieces(scratch, part), self.table)


def _folded(pieces: Iterable[pa.Table], table: Table) -> pa.Table:
    """Folded as they are read: with a file a day, every piece lists every series."""
    held: list[pa.Table] = []
    for piece in (piece for piece in pieces if len(piece) or not held):
        held.append(piece)
        if sum(map(len, held[1:])) > max(len(held[0]), _FOLD_ROWS):
            held = [fold_ids(concatenate(held), table)[0]]
    return fold_ids(concatenate(held), table)[0]


def split_ids(scratch: Scratch, parts: Parts, name: str) -> list[bool]:
    """Store a piece's ids with a batch for each part, and say which batches have rows."""
    batches = parts.batches(scratch.read(f"ids/{name}"))
    scratch.write_batches(f"split/{name}", batches[0].schema, batches)
    return [len(batch) > 0 for batch in batches]


def choose_parts(spec: DataSpec, scratch: Scratch, sales: TableIds, ids: int, last_day: int) -> Parts:
    """Parts of about `PART_SERIES`, each with a series that began by `last_day`. `sales` has `ids` rows.

    The sample is drawn by a hash of the keys, so it is the same however the rows lie in files.
    """
    keys = list(dict.fromkeys([*(name for name in spec.group if name in spec.keys), *spec.keys]))
    if ids <= PART_SERIES:
        return Parts(keys[0])
    every = max(PART_SERIES // _SAMPLED, 1)
    drawn = (piece.filter((key_hashes(piece, keys) >> 32) % every == 0) for piece in sales.pieces(scratch))
    sample = _folded(drawn, sales.table)
    sample = sample.filter(sample[FIRST_DAY].to_numpy() <= last_day)
    sample = sample.take(groups(sample, keys)[1])
    count = round(len(sample) * every / PART_SERIES)
    if count < 2:
        return Parts(keys[0])
    # The first key none of whose values would overfill a part; or else the one that comes nearest.
    key = min(keys, key=lambda name: max(np.bincount(groups(sample, [name])[0]).max() * every, PART_SERIES))
    _, rows, sizes = np.unique(ranks(sample[key]), return_index=True, return_counts=True)
    # A part begins with the first value whose series lie mostly in its share of the sample.
    share = (np.cumsum(sizes) - sizes / 2) * count // len(sample)
    return Parts(key, tuple(as_text(sample[key]).take(rows[1:][np.diff(share) > 0]).to_pylist()))


def representatives(rows: pa.Table, columns: Iterable[list[str]]) -> pa.Table:
    """The rows, in their order, that are the first to have some combination of any of these `columns`.

    With [["store"], ["item"]], every store and every item is there, in far fewer rows than there are series.
    """
    firsts = [groups(rows, names)[1] for names in dict.fromkeys(map(tuple, columns))]
    return rows.take(np.unique(np.concatenate(firsts)))
