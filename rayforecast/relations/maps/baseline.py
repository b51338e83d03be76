"""Maps for a model that corrects `ets`: sales without their effects, and what `ets` expected of them.

Effects are fitted anew at each origin, so these maps are drawn for one origin at a time, in parallel tasks.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from rayforecast.effects.chain import EffectChain
from rayforecast.job.data import DataSpec
from rayforecast.models.baselines.history import CHUNK
from rayforecast.models.baselines.rolling import rolling_outlooks
from rayforecast.panel.expected import held_out_periods
from rayforecast.panel.grouping import Arrays, sum_rows
from rayforecast.panel.linked import LinkedPanel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.shards import shard_name
from rayforecast.relations.maps.grid import coordinates
from rayforecast.relations.maps.stage import Maps
from rayforecast.relations.prepared import Relations


@dataclass(frozen=True)
class BaselineMaps:
    """A model's maps, to be read `until` an origin that `draw` was given. They are kept with the effects."""

    relations: Relations
    effects: EffectChain
    model: str
    context: int | None = None
    """Given, they are to forecast from: only the unshifted maps, and only the baseline's latest periods."""

    @property
    def maps(self) -> Maps:
        return self.relations.maps[self.model]

    @property
    def spec(self) -> DataSpec:
        return self.maps.spec

    @property
    def sizes(self) -> list[int]:
        return self.maps.sizes

    @property
    def unshifted(self) -> list[int]:
        return self.maps.unshifted

    def read(self, shard: int) -> LinkedPanel:
        return self.maps.read(shard)

    def draw(self, origins: list[int], workers: Workers) -> None:
        shards = self.unshifted if self.context else range(len(self.sizes))
        sources = sorted({source for shard in shards for source in self.maps.parts[shard].sources})
        for label, work, kind, numbers in (
            ("Forecasting stores", BaselineMaps._sum_to_stores, "stores", sources),
            ("Drawing maps", BaselineMaps._bin, "cells", shards),
        ):
            cases = list(product(numbers, sorted(set(origins))))
            list(workers.tasks(label, partial(_keep, self, work, kind), cases))

    def until(self, shard: int, end: int) -> LinkedPanel:
        linked = self.maps.until(shard, end)
        drawn = self.effects.folder.read_arrays(self.file("cells", shard, end))
        sales = np.full_like(linked.panel.sales, np.nan)
        sales[:, end - drawn["sales"].shape[1] :] = drawn["sales"]
        sales[np.isnan(linked.panel.sales)] = np.nan
        return replace(linked, panel=replace(linked.panel, sales=sales), expected=drawn["outlooks"])

    def file(self, kind: str, shard: int, origin: int) -> str:
        """Named after the grid too, so that models with other grids can share a folder of effects."""
        grid = zlib.crc32(repr(self.maps.grid).encode()) if kind == "cells" else 0
        return f"{self.model}-{self.context or 'all'}-{kind}-{grid}-{shard_name(shard)}-{origin}"

    def _sum_to_stores(self, shard: int, origin: int) -> Arrays:
        """For each store and map: its `sites` (the map's number and the coordinates), outlooks and sales."""
        past, spec = self.relations.read(shard).until(origin), self.relations.spec
        panel = self.effects.fit(past, keep=True).remove(past).linked.panel
        cells = self.maps.locate(panel.series, spec)
        panel, numbers = panel.take(np.flatnonzero(cells >= 0)), cells[cells >= 0] // self.maps.grid.cells**2
        sales = panel.sales if panel.lift is None else panel.sales / panel.lift[:, :origin]
        since = max(origin - held_out_periods(panel.timeline) - self.context, 0) if self.context else 0
        sites = np.column_stack([numbers, coordinates(panel.series, spec.location)])
        sites, into = np.unique(sites, axis=0, return_inverse=True)
        sums: Arrays = {}
        for first in range(0, len(sales), CHUNK):
            own = sales[first : first + CHUNK]
            outlooks = rolling_outlooks(own, panel.timeline, since)
            own = own[:, origin + 1 - outlooks.shape[1] :]
            # An unknown period says nothing against the baseline.
            own = np.where(np.isnan(own), np.maximum(outlooks[:, :-1, 0] + outlooks[:, :-1, -1], 0), own)
            _add(sums, {"outlooks": outlooks, "sales": own}, into.ravel()[first : first + CHUNK], len(sites))
        return sums | {"sites": sites}

    def _bin(self, shard: int, origin: int) -> Arrays:
        maps, part, sums = self.maps, self.maps.parts[shard], Arrays()
        for source in part.sources:
            stores = self.effects.folder.read_arrays(self.file("stores", source, origin))
            sites = stores.pop("sites")
            numbers = sites[:, 0].astype(np.int64) - maps.names.index(part.names[0])
            mine = (numbers >= 0) & (numbers < len(part.names))
            rows = numbers * maps.grid.cells**2 + maps.frame.cells(sites[:, 1:], maps.grid, part.offset)
            _add(sums, {name: each[mine] for name, each in stores.items()}, rows[mine], maps.sizes[shard])
        return sums


def _add(sums: Arrays, arrays: Arrays, into: np.ndarray, size: int) -> None:
    """Add each row of `arrays` to row `into` of `sums`, which have `size` rows."""
    rows, places = np.unique(into, return_inverse=True)
    for name, values in arrays.items():
        if name not in sums:
            sums[name] = np.zeros((size, *values.shape[1:]), np.float32)
        if values.size:
            sums[name][rows] += sum_rows(values, places, len(rows))


def _keep(
    maps: BaselineMaps,
    work: Callable[[BaselineMaps, int, int], Arrays],
    kind: str,
    case: tuple[int, int],
) -> None:
    if not maps.effects.folder.has_arrays(name := maps.file(kind, *case)):
        maps.effects.folder.write_arrays(name, work(maps, *case))
