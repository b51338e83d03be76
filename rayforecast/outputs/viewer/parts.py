"""Reads chosen series by their position, from tables that hold a run's series in the run's order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from rayforecast.platform.storage.checksums import open_parquet
from rayforecast.platform.storage.folder import Folder

T = TypeVar("T")
R = TypeVar("R")
_AT_ONCE = 4


def read_ahead(read: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`read` on each item in order, a few at once: S3 is slow to answer, and memory must stay small."""
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(read, item))
            if len(pending) >= _AT_ONCE:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@dataclass(frozen=True)
class PartFiles:
    names: list[str]
    starts: np.ndarray
    """The position of each file's first series, and then the number of series."""

    def split(self, series: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """The files that hold any of the sorted `series`, with their positions in each."""
        pieces = np.split(series, np.searchsorted(series, self.starts[1:-1]))
        found = zip(self.names, self.starts, pieces, strict=False)
        return [(name, piece - start) for name, start, piece in found if len(piece)]

    def reduce(
        self,
        folder: Folder,
        series: np.ndarray,
        rows_each: int,
        columns: list[str] | None,
        reduce: Callable[[pa.Table, np.ndarray], R],
    ) -> Iterator[R]:
        """`reduce` of the series' rows and their numbers within the file, one row group at a time."""

        def read(file: tuple[str, np.ndarray]) -> list[R]:
            rows = (
                file[1][:, None].astype(np.int32) * rows_each + np.arange(rows_each, dtype=np.int32)
            ).ravel()
            return folder.read(file[0], partial(_read_rows, rows, columns, reduce))

        return (each for found in read_ahead(read, self.split(series)) for each in found)


def _read_rows(
    rows: np.ndarray,
    columns: list[str] | None,
    reduce: Callable[[pa.Table, np.ndarray], R],
    source: pa.NativeFile,
) -> list[R]:
    file = open_parquet(source)
    starts = np.cumsum([0, *(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))])
    if rows[-1] >= starts[-1]:
        raise FileNotFoundError("a file has fewer rows than the run has series")
    found = []
    for group, wanted in enumerate(np.split(rows, np.searchsorted(rows, starts[1:-1]))):
        if len(wanted):
            table = file.read_row_group(group, columns, use_threads=False)
            found.append(
                reduce(table if len(wanted) == len(table) else table.take(wanted - starts[group]), wanted)
            )
    return found
