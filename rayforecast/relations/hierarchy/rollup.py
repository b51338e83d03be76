"""Sums over nodes that span shards. Each shard stores its own, and a task adds those with the same labels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from rayforecast.panel.grouping import Arrays, Grouping, group_by
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name


class Rollup:
    """One grouping's sums in storage. An array has a row for each node."""

    def __init__(self, folder: Folder, columns: Sequence[str], shards: range) -> None:
        self.folder, self.columns, self.shards = folder, list(columns), shards

    def write(self, shard: int, groups: Grouping, sums: Arrays) -> None:
        """Store one shard's own sums."""
        self.folder.write_table(f"{shard_name(shard)}.parquet", groups.labels)
        self.folder.write_arrays(f"{shard_name(shard)}.safetensors", sums)

    def own(self, shard: int) -> Arrays:
        return self.folder.read_arrays(f"{shard_name(shard)}.safetensors")

    def places(self) -> tuple[pa.Table, list[np.ndarray]]:
        """The nodes of all shards, and where each shard's nodes are among them."""
        tables = [self.folder.read_table(f"{shard_name(shard)}.parquet") for shard in self.shards]
        merged = group_by(pa.concat_tables(tables), self.columns)
        return merged.labels, np.split(merged.of, np.cumsum([len(table) for table in tables])[:-1])

    def add(self, places: list[np.ndarray], wanted: np.ndarray) -> Arrays:
        """The sums over all shards, for the nodes that `wanted` (bool [M]) picks."""
        position, sums = np.cumsum(wanted) - 1, {}
        for shard, place in zip(self.shards, places, strict=True):
            rows = wanted[place]
            if not rows.any():
                continue
            for name, values in self.own(shard).items():
                if name not in sums:
                    sums[name] = np.zeros((position[-1] + 1, *values.shape[1:]), values.dtype)
                sums[name][position[place[rows]]] += values[rows]
        return sums

    def share(self) -> None:
        """Give each shard the full sums of those of its nodes that other shards hold too."""
        labels, places = self.places()
        shared = np.bincount(np.concatenate(places), minlength=len(labels)) > 1
        sums, position = self.add(places, shared), np.cumsum(shared) - 1
        for shard, place in zip(self.shards, places, strict=True):
            rows = np.flatnonzero(shared[place])
            slices = {f"sums/{name}": values[position[place[rows]]] for name, values in sums.items()}
            self.folder.write_arrays(f"{shard_name(shard)}.shared.safetensors", {"rows": rows, **slices})

    def full(self, shard: int) -> Arrays:
        """The sums over all shards, for one shard's nodes. With several shards, `share` comes first."""
        sums = self.own(shard)
        if len(self.shards) > 1:
            shared = self.folder.read_arrays(f"{shard_name(shard)}.shared.safetensors")
            if len(shared["rows"]):
                for name, values in sums.items():
                    values[shared["rows"]] = shared[f"sums/{name}"]
        return sums
