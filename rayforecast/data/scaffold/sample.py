"""Up to a few million rows of a table, read as a job would read them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from rayforecast.data.readers.source import Piece, Source, open_source
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.platform.runtime.workers import InlineWorkers

MAX_ROWS = 2_000_000
"""No further piece of a table is read once this many rows are held."""


@dataclass(frozen=True)
class TableSample:
    location: str
    rows: pd.DataFrame
    """Dates are days since 1970, and labels are categorical."""
    complete: bool
    files: np.ndarray
    """For each row, a number for the file that it came from."""


def read_sample(
    location: str, spec: DataSpec, optional: list[str], as_text: list[str] | None = None
) -> TableSample:
    """The columns of `spec`, and those of `optional` that can be read. Those of `as_text` are labels."""
    settings = spec.format.model_copy(update={"labels": [*spec.format.labels, *(as_text or [])]})
    wanted = spec.model_copy(update={"observed": optional, "format": settings})
    source = open_source(location, wanted, InlineWorkers())
    # The ends come first, since they most likely hold the first and last dates.
    order = [len(source.pieces) - 1, 0, *np.random.default_rng(0).permutation(len(source.pieces)).tolist()]
    tables: dict[int, pa.Table] = {}
    rows = 0
    for index in dict.fromkeys(order):
        if rows < MAX_ROWS or len(tables) < 2:
            source, tables[index] = _readable(source, source.pieces[index], optional)
            rows += len(tables[index])
    read = sorted(tables)
    table = pa.concat_tables([tables[index].select(source.columns) for index in read])
    if spec.date in source.columns:
        table = table.set_column(
            source.columns.index(spec.date), spec.date, table[spec.date].cast(pa.int32())
        )
    files = pd.factorize(np.array([str(source.pieces[index].part.address) for index in read]))[0]
    files = np.repeat(files, [len(tables[index]) for index in read])
    return TableSample(location, table.to_pandas(), len(read) == len(source.pieces), files)


def _readable(source: Source, piece: Piece, optional: list[str]) -> tuple[Source, pa.Table]:
    try:
        return source, source.read(piece).table
    except DataError:
        kept = [name for name in source.columns if name not in optional or _reads(source, piece, name)]
        source = replace(source, columns=kept)
        return source, source.read(piece).table


def _reads(source: Source, piece: Piece, name: str) -> bool:
    try:
        replace(source, columns=[name]).read(piece)
    except DataError:
        return False
    return True
