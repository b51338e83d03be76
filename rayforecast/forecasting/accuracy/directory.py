"""Finds a series among today's shards, by a 64-bit hash of its keys.

Shards differ from night to night, as series come and go. The hashes are stored in blocks of a few shards, so
that no task holds those of the whole chain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import key_hashes
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_series

SHARDS_A_BLOCK = 40


@dataclass(frozen=True)
class SeriesDirectory:
    dataset: Dataset
    keys: list[str]
    folder: Folder

    @property
    def _firsts(self) -> range:
        return self.dataset.shards[::SHARDS_A_BLOCK]

    def build(self, workers: Workers) -> None:
        list(workers.tasks("Listing series", self._write_block, self._firsts))

    def _write_block(self, first: int) -> None:
        shards = self.dataset.shards[first : first + SHARDS_A_BLOCK]
        sizes = [self.dataset.shard_sizes[shard] for shard in shards]
        hashes = np.concatenate([key_hashes(read_series(self.dataset, each), self.keys) for each in shards])
        places = np.stack([np.repeat(shards, sizes), np.concatenate([np.arange(size) for size in sizes])])
        order = np.argsort(hashes)
        self.folder.write_arrays(
            f"{first}.safetensors", {"hashes": hashes[order], "places": places[:, order].astype(np.int32)}
        )

    def find(self, series: pa.Table, near: float = 0.0) -> np.ndarray:
        """int32 [2, rows]: the shard that has each row's keys, and its place there; -1 if there is none.

        Series seldom move far, so the search starts at `near`: 0 is the first shard, and 1 the last.
        """
        hashes, of_row = np.unique(key_hashes(series, self.keys), return_inverse=True)
        places, wanted = np.full((2, len(hashes)), -1, np.int32), np.arange(len(hashes))
        likely = near * len(self.dataset.shards) - SHARDS_A_BLOCK / 2
        for first in sorted(self._firsts, key=lambda first: abs(first - likely)):
            if not len(wanted):
                break
            block = self.folder.read_arrays(f"{first}.safetensors")
            at = np.minimum(np.searchsorted(block["hashes"], hashes[wanted]), len(block["hashes"]) - 1)
            found = block["hashes"][at] == hashes[wanted]
            places[:, wanted[found]], wanted = block["places"][:, at[found]], wanted[~found]
        return places[:, of_row]
