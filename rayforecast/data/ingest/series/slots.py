"""How the rows of a dated table find their shards.

Each dated table gets slots: the distinct values of its join columns among the series, numbered in the
order of the series. A slot's rows go to its home, the first shard that needs it, and other shards
read them there. So a calendar is one slot and is routed once, and each series' prices go to its own shard.

Each part numbers its own slots of a table that the parts divide. Those of any other are numbered once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import concatenate, groups, match, row_at
from rayforecast.data.ingest.plan import Table
from rayforecast.data.ingest.scratch import FIRST_DAY, Scratch
from rayforecast.data.ingest.series.parts import Parts, TableIds
from rayforecast.data.ingest.series.series_list import SHARD

MATCHING_PIECES = 8
"""Up to this many pieces of a table each match their keys against all the slots."""


@dataclass(frozen=True)
class Join:
    """How a dated table reaches the series."""

    table: Table
    on: list[str]
    mismatch: str
    """The problem to report if no row of the table finds a slot."""
    by_period: bool
    """Whether a row of `data.open` or `data.in_stock` speaks for its whole period."""
    common: dict[str, dict[str, int]]
    """The common labels of each known column of labels."""
    parts: Parts
    """A single part, if the chain's parts share the table."""
    homes: np.ndarray
    """[shards + 1]: the slots whose home is shard i run from `homes[i]` to `homes[i + 1]`."""
    first_slots: np.ndarray
    """Of each of `parts`."""

    def slots_of(self, scratch: Scratch, ids: pa.Table, place: int | None) -> np.ndarray:
        """The slot of each of a piece's ids, or -1. `place` is its batch of the matches, if there are any."""
        slots, part_of = np.full(len(ids), -1, np.int32), self.parts.of(ids)
        for part in np.flatnonzero(np.bincount(part_of)):
            name, found, mine = f"{self.table.number}-{part}", np.zeros(0, np.int32), part_of == part
            if place is not None:
                found = scratch.read_batches(f"matches/{name}", [place])[0]["slot"].to_numpy()
            if not len(found):
                found = match(ids.filter(mine), scratch.read(f"slots/{name}"), self.on)
            slots[mine] = np.where(found < 0, -1, found + self.first_slots[part])
        return slots

    def values_of(self, scratch: Scratch, slot: int) -> dict[str, object]:
        part = np.searchsorted(self.first_slots, slot, side="right") - 1
        return row_at(
            scratch.read(f"slots/{self.table.number}-{part}"), slot - self.first_slots[part], self.on
        )


def number_slots(
    scratch: Scratch, series: pa.Table, ids: TableIds, on: list[str], part: int, shards: int
) -> tuple[np.ndarray, np.ndarray]:
    """Store the slots of `series`. Gives the slot of each, and how many slots each shard is the home of."""
    slots, firsts = groups(series, on)
    listed, name = series.select([*on, FIRST_DAY]).take(firsts), f"{ids.table.number}-{part}"
    scratch.write(f"slots/{name}", listed)
    if len(ids.names) > MATCHING_PIECES:
        found = _match_small_pieces(ids.pieces(scratch, part), len(ids.names), listed, on)
        scratch.write_batches(f"matches/{name}", pa.schema({"slot": pa.int32()}), found)
    return slots, np.bincount(series[SHARD].to_numpy()[firsts], minlength=shards)


def slot_among(series: pa.Table, slots: pa.Table, on: list[str]) -> np.ndarray:
    """Unlike in `match`, null equals null: the series that lack an attribute have a slot too."""
    columns = [*on, FIRST_DAY]
    return groups(concatenate([slots.select(columns), series.select(columns)]), on)[0][len(slots) :]


def _match_small_pieces(
    pieces: Iterator[pa.Table], count: int, slots: pa.Table, on: list[str]
) -> Iterator[pa.RecordBatch]:
    """For each piece, the slot of each of its ids; or no rows, if it has enough ids to match them itself.

    To match costs as much as there are slots. A piece for each store would make that quadratic in all, so
    here small pieces are matched together, as many ids at a time as there are slots.
    """
    held: list[pa.Table] = []
    rows = 0
    for number, piece in enumerate(pieces, 1):
        ids = piece.select([*on, FIRST_DAY])
        held.append(ids if MATCHING_PIECES * len(ids) < len(slots) else ids.schema.empty_table())
        rows += len(held[-1])
        if number == count or rows >= len(slots):
            found = match(concatenate(held), slots, on) if rows else np.zeros(0, np.int32)
            for part in np.split(found, np.cumsum([len(ids) for ids in held])[:-1]):
                yield pa.record_batch({"slot": part})
            held, rows = [], 0
