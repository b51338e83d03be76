"""What the published series say of a level's quantiles. Sales are never negative, so a node's quantile is
never under a member's. Up to the median, it is not under the members' sum either, as if all fell together.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from rayforecast.panel.grouping import Grouping, group_by
from rayforecast.platform.storage.folder import Folder

Floors = tuple[pa.Table, np.ndarray]
"""Rows with a level's columns, and their quantiles [rows, H, Q]."""


def of_nodes(groups: Grouping, quantiles: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    order = np.argsort(groups.of, kind="stable")
    largest = np.maximum.reduceat(quantiles[order], np.flatnonzero(np.diff(groups.of[order], prepend=-1)))
    return np.where(np.array(levels) <= 0.5, groups.sum(quantiles), largest).astype(np.float32)


def joined(parts: Sequence[Floors], columns: Sequence[str], levels: Sequence[float]) -> Floors:
    """The floors of the nodes of `columns`, from those of series or of parts of nodes."""
    groups = group_by(pa.concat_tables(labels for labels, _ in parts), columns)
    return groups.labels, of_nodes(groups, np.concatenate([each for _, each in parts]), levels)


def _beside(folder: Folder, level: str) -> Folder:
    """The levels' stage has finished by now, so its own folder is not written to."""
    return Folder(f"{folder.uri}-floors") / level


def write(folder: Folder, level: str, shard: int, found: Floors) -> None:
    _beside(folder, level).write_table(f"{shard}.parquet", found[0])
    _beside(folder, level).write_arrays(str(shard), {"quantiles": found[1]})


def read(folder: Folder, level: str) -> list[Floors]:
    folder = _beside(folder, level)
    names = sorted(name.removesuffix(".parquet") for name in folder.names() if name.endswith(".parquet"))
    return [(folder.read_table(f"{name}.parquet"), folder.read_arrays(name)["quantiles"]) for name in names]
