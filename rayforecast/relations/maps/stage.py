"""Builds the maps of stores, at every offset of the grid, as parallel tasks.

The cells of a map are the rows of an ordinary panel. A store is a distinct pair of coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel

from rayforecast.job.data import DataSpec
from rayforecast.models.options import Grid
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_panel, read_shard, shard_name, write_panel
from rayforecast.relations.maps.grid import (
    UNSHIFTED,
    Frame,
    Offset,
    centres,
    coordinates,
    fit_frame,
    map_names,
)
from rayforecast.relations.maps.pool import PooledSeries

SHARD_CELLS = 4096
MAP = "grid:map"
"""Prefixed, so that it cannot meet the name of a `known` column."""
POSITION = ["grid:north", "grid:east"]
PLACE = ["latitude", "longitude"]
BOUNDS = ["south", "west", "north", "east"]


@dataclass(frozen=True)
class MapShard:
    """What one shard of maps is built from."""

    shard: int
    names: list[str]
    offset: Offset
    sources: list[int]
    """The shards of series to read."""


class Maps(BaseModel):
    """Where the maps are stored. There are none when no store with coordinates has a sale."""

    folder: str
    timeline: Timeline
    grid: Grid
    frame: Frame
    spec: DataSpec
    """Describes the panels of cells."""
    names: list[str]
    """The maps, in the order in which the unshifted shards hold them."""
    sizes: list[int]
    """The rows of each shard of maps, at all offsets."""
    unshifted: list[int]
    """The shards that are forecast."""
    warnings: list[str]
    parts: list[MapShard] = []

    def read(self, shard: int) -> LinkedPanel:
        folder, name, cells = Folder(self.folder), shard_name(shard), self.grid.cells**2
        panel, whole = (read_panel(place, name, self.timeline) for place in (folder, folder / "totals"))
        map_of = np.arange(len(panel), dtype=np.int32) // cells
        usual = {name: column.take(map_of) for name, column in whole.known.items() if column.labels is None}
        return LinkedPanel(panel, Covariate(whole.sales, map_of), usual, map_cells=cells)

    def until(self, shard: int, end: int) -> LinkedPanel:
        return self.read(shard).until(end)

    def locate(self, series: pa.Table, spec: DataSpec) -> np.ndarray:
        """Each series' row among the unshifted shards laid end to end, or -1 if it is on no map."""
        points = coordinates(series, spec.location)
        return _rows(map_names(series, spec), points, self.names, self.frame, self.grid, UNSHIFTED)


@dataclass(frozen=True)
class _Found:
    """What one shard of series holds."""

    maps: set[str]
    selling: set[str]
    """The maps on which it has a sale."""
    unplaced: int
    example: str


def build_maps(
    dataset: Dataset, spec: DataSpec, grid: Grid, frame: Frame | None, folder: Folder, workers: Workers
) -> Maps:
    """Without a `frame`, fit one and build every offset, for training. With one, only the unshifted maps."""
    stores = folder / "stores"
    found = list(
        workers.tasks("Summing stores", partial(_sum_to_stores, dataset, spec, stores), dataset.shards)
    )
    offsets = [UNSHIFTED]
    if frame is None:
        frame = workers.call("Framing the map", partial(_fit, dataset, stores))
        offsets += [(north, east) for north, east in product(grid.offsets, repeat=2) if north or east]
    # A slide moves sales between cells, so a map without any is all zero at every offset.
    names = sorted({name for shard in found for name in shard.selling})
    most = max(SHARD_CELLS // grid.cells**2, 1)
    groups = [names[start : start + most] for start in range(0, len(names), most)]
    parts = [
        MapShard(
            number, group, offset, [i for i, shard in enumerate(found) if shard.maps.intersection(group)]
        )
        for number, (offset, group) in enumerate(product(offsets, groups))
    ]
    sizes = list(
        workers.tasks("Drawing maps", partial(_bin, dataset.timeline, frame, grid, stores, folder), parts)
    )
    stores.remove()
    return Maps(
        folder=folder.uri,
        timeline=dataset.timeline,
        grid=grid,
        frame=frame,
        spec=_cell_spec(spec),
        names=names,
        sizes=sizes,
        parts=parts,
        unshifted=list(range(len(groups))),
        warnings=_warnings(found, dataset, spec),
    )


def _cell_spec(spec: DataSpec) -> DataSpec:
    kept = spec.model_dump(include={"sales", "date", "target", "frequency", "known", "price"})
    return DataSpec(**kept, keys=[MAP], static=POSITION)


def _warnings(found: list[_Found], dataset: Dataset, spec: DataSpec) -> list[str]:
    unplaced = [shard for shard in found if shard.unplaced]
    if not unplaced:
        return []
    count = sum(shard.unplaced for shard in unplaced)
    return [
        f"{count:,} of {dataset.series:,} series have no coordinates, such as {unplaced[0].example}. "
        "They are on no map, so a baseline stands in for asfc. "
        f"Give them {spec.location[0]!r} and {spec.location[1]!r}."
    ]


def _sum_to_stores(dataset: Dataset, spec: DataSpec, stores: Folder, shard: int) -> _Found:
    """Write one row for each store and map, so that binning costs by stores and not by series."""
    panel = read_shard(dataset, shard)
    points, names = coordinates(panel.series, spec.location), map_names(panel.series, spec)
    placed = np.isfinite(points).all(axis=1)
    rows = np.flatnonzero(placed)
    sites = np.column_stack([names.dictionary_encode().indices.to_numpy(), points])[rows]
    _, first, into = np.unique(sites, axis=0, return_index=True, return_inverse=True)
    pool = PooledSeries.of(panel.take(rows)).merge(into.ravel(), len(first))
    names, points = names.take(rows[first]), points[rows[first]]
    table = pa.table({MAP: names, **dict(zip(PLACE, points.T, strict=True))})
    write_panel(stores, shard_name(shard), Panel(panel.timeline, table, pool.sales, pool.known))
    stores.write_arrays(f"{shard_name(shard)}.counts", {"members": pool.members, "reported": pool.reported})
    lost = panel.series.select(spec.keys).take(np.flatnonzero(~placed)[:1]).to_pylist()
    return _Found(
        maps=set(names.unique().to_pylist()),
        selling=set(names.filter(pool.sales.any(axis=1)).unique().to_pylist()),
        unplaced=len(panel) - len(rows),
        example=", ".join(f"{key}={value!r}" for row in lost for key, value in row.items()),
    )


def _read_stores(stores: Folder, shard: int, timeline: Timeline) -> tuple[pa.Table, PooledSeries]:
    panel = read_panel(stores, shard_name(shard), timeline)
    counts = stores.read_arrays(f"{shard_name(shard)}.counts")
    return panel.series, PooledSeries(counts["members"], panel.sales, counts["reported"], panel.known)


def _fit(dataset: Dataset, stores: Folder) -> Frame:
    tables = (stores.read_table(f"{shard_name(shard)}.parquet", PLACE) for shard in dataset.shards)
    return fit_frame(np.concatenate([np.unique(coordinates(table, PLACE), axis=0) for table in tables]))


def _rows(
    maps: pa.Array, points: np.ndarray, names: list[str], frame: Frame, grid: Grid, offset: Offset
) -> np.ndarray:
    number = pc.index_in(maps, pa.array(names, pa.string())).fill_null(-1).to_numpy().astype(np.int64)
    rows = number * grid.cells**2 + frame.cells(np.nan_to_num(points), grid, offset)
    return np.where((number >= 0) & np.isfinite(points).all(axis=1), rows, -1)


def _bin(timeline: Timeline, frame: Frame, grid: Grid, stores: Folder, folder: Folder, part: MapShard) -> int:
    """Bin the stores afresh, one shard of them at a time: half a cell's slide is no crop of another map."""
    size = len(part.names) * grid.cells**2
    cells: PooledSeries | None = None
    sites = np.zeros((0, 3))
    for source in part.sources:
        table, pool = _read_stores(stores, source, timeline)
        points = coordinates(table, PLACE)
        rows = _rows(table[MAP].combine_chunks(), points, part.names, frame, grid, part.offset)
        mine = np.flatnonzero(rows >= 0)
        pool, into = pool.take(mine), rows[mine]
        sites = np.unique(np.concatenate([sites, np.column_stack([into, points[mine]])]), axis=0)
        if cells is not None:
            pool, into = cells.join(pool), np.concatenate([np.arange(size), into])
        cells = pool.merge(into, size)
    assert cells is not None
    name, table = shard_name(part.shard), _describe(frame, grid, part, sites)
    write_panel(folder, name, Panel(timeline, table, cells.masked_sales(), cells.known))
    whole = cells.merge(np.arange(size) // grid.cells**2, len(part.names))
    maps = pa.table({MAP: part.names})
    write_panel(folder / "totals", name, Panel(timeline, maps, whole.masked_sales(), whole.known))
    return size


def _describe(frame: Frame, grid: Grid, part: MapShard, sites: np.ndarray) -> pa.Table:
    """A row for each cell. `sites` holds each store's cell and coordinates."""
    repeats = (len(part.names), 1)
    low, high = (np.tile(corner, repeats) for corner in frame.bounds(grid, part.offset))
    rows = sites[:, 0].astype(np.int64)
    # An edge cell reaches as far as the stores that it took in.
    np.minimum.at(low, rows, sites[:, 1:])
    np.maximum.at(high, rows, sites[:, 1:])
    row, column = np.divmod(np.arange(len(low), dtype=np.int32) % grid.cells**2, grid.cells)
    return pa.table(
        {
            MAP: pa.array(part.names, pa.string()).take(np.arange(len(low)) // grid.cells**2),
            **dict(zip(POSITION, np.tile(centres(grid, part.offset), repeats).T, strict=True)),
            "row": row,
            "column": column,
            **dict(zip(BOUNDS, [*low.T, *high.T], strict=True)),
            "stores": np.bincount(rows, minlength=len(low)),
        }
    )
