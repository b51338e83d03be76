"""Small chains of stores with coordinates, stored as shards."""

from datetime import date

import numpy as np
import pyarrow as pa

from rayforecast.job.data import DataSpec
from rayforecast.models.options import Grid
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Panel
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name, write_panel
from rayforecast.relations.maps.stage import build_maps

HORIZON = 3
GRID = Grid(4, 0.7, (0.0, 0.5))


class Chain:
    """One series for each row of `points` and `sales`, cut into `shards` in that order."""

    def __init__(self, path, points, sales, categories=None, known=None, shards=1, horizon=HORIZON):
        self.root = Folder(str(path))
        points = np.asarray(points, float)
        columns = {"id": [str(i) for i in range(len(points))], "lat": points[:, 0], "lon": points[:, 1]}
        if categories is not None:
            columns["category"] = list(categories)
        series = pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})
        timeline = Timeline("day", date(2024, 1, 1), sales.shape[1], horizon)
        self.panel = Panel(timeline, series, sales.astype(np.float32), known or {})
        parts = np.array_split(np.arange(len(points)), shards)
        for shard, rows in enumerate(parts):
            write_panel(self.root / "shards", shard_name(shard), self.panel.take(rows))
        self.dataset = Dataset.model_construct(
            folder=(self.root / "shards").uri, shard_sizes=[len(rows) for rows in parts], timeline=timeline
        )
        self.spec = DataSpec(
            sales="sales.csv",
            date="date",
            keys=["id"],
            target="units",
            known=list(self.panel.known),
            categories=[] if categories is None else ["category"],
            location=["lat", "lon"],
        )

    def maps(self, grid=GRID, frame=None, workers=None, name="maps"):
        return build_maps(self.dataset, self.spec, grid, frame, self.root / name, workers or InlineWorkers())


def random_chain(path, seed, **options):
    """Three categories in twelve stores, in any order, with late starts."""
    rng = np.random.default_rng(seed)
    stores = rng.normal((42, -93), (1, 2), (12, 2))
    sales = rng.poisson(rng.uniform(1, 30, (60, 1)), (60, 40)).astype(float)
    sales[np.arange(40) < rng.choice([0, 0, 0, 9, 35], (60, 1))] = np.nan
    categories = rng.choice(["beer", "gin", "wine"], 60).tolist()
    return Chain(path, stores[rng.integers(0, 12, 60)], sales, categories, **{"shards": 3} | options)
