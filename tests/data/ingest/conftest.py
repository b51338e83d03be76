from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rayforecast.data.ingest.stage import ingest
from rayforecast.data.ingest.survey import survey
from rayforecast.errors import DataError
from rayforecast.job.schema import Job
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_shard


class Ingested:
    """A dataset read back as frames of series by date, sorted by key."""

    def __init__(self, dataset, keys):
        self.dataset, self.keys = dataset, keys
        self.panels = [read_shard(dataset, shard) for shard in dataset.shards]
        self.rows = pd.concat([panel.series.to_pandas() for panel in self.panels]).set_index(keys)
        self.series = self.rows.sort_index()
        self.sales = self._frame([panel.sales for panel in self.panels])
        self.counts, self.warnings = dataset.counts, "\n".join(dataset.warnings)

    def _frame(self, arrays):
        values = np.concatenate(arrays)
        dates = pd.DatetimeIndex(self.dataset.timeline.dates(np.arange(values.shape[1]))).as_unit("ns")
        return pd.DataFrame(values, self.rows.index, dates).sort_index()

    def __getitem__(self, name):
        arrays = []
        for panel in self.panels:
            column = {**panel.known, **panel.observed}[name]
            values = column.values[column.index]
            if column.labels is not None:
                values = np.array([*column.labels, None])[np.nan_to_num(values, nan=-1).astype(int)]
            arrays.append(values)
        return self._frame(arrays)

    def flag(self, name):
        columns = [getattr(panel, name) for panel in self.panels]
        return self._frame([column.values[column.index] for column in columns])

    def files(self):
        return {path.name: path.read_bytes() for path in Path(self.dataset.folder).iterdir()}


class Shop:
    """Saves tables and ingests them. A table is CSV text, a frame, or a list of frames for a folder."""

    def __init__(self, root):
        self.root, self.numbers = root, count()

    def folder(self):
        return self.root / str(next(self.numbers))

    def job(self, sales, tables=None, horizon=2, cutoff=None, **data):
        folder = self.folder()
        folder.mkdir()
        paths = [_save(folder / name, table) for name, table in {"sales": sales, **(tables or {})}.items()]
        data = {"date": "date", "keys": ["item"], "target": "units", **data}
        if "assortment" in data:
            table = paths.pop(1 + list(tables).index(data["assortment"]["table"]))
            data["assortment"] = data["assortment"] | {"table": table}
        data |= {"sales": paths[0], "tables": paths[1:]}
        return Job.model_validate({"data": data, "horizon": horizon, "cutoff": cutoff, "output": str(folder)})

    def ingest(self, *given, history=None, **keys):
        job = self.job(*given, **keys)
        return Ingested(ingest(job, Folder(str(self.folder())), InlineWorkers(), history), job.data.keys)

    def refusal(self, *given, **keys):
        with pytest.raises(DataError) as caught:
            self.ingest(*given, **keys)
        return str(caught.value)

    def survey(self, *given, **keys):
        return survey(self.job(*given, **keys), Folder(str(self.folder())), InlineWorkers())


def _save(path, table):
    if isinstance(table, list):
        path.mkdir()
        for number, part in enumerate(table):
            _save(path / f"part{number}", part)
    elif isinstance(table, str):
        path = path.with_suffix(".csv")
        path.write_text("\n".join(table.split()).replace("~", " ") + "\n")
    else:
        path = path.with_suffix(".parquet")
        table.to_parquet(path, index=False)
    return str(path)


@pytest.fixture
def shop(tmp_path):
    return Shop(tmp_path)


@pytest.fixture
def chain():
    """The arguments of `Shop.ingest` for a small random chain that uses every kind of table and column."""
    rng = np.random.default_rng(0)
    stores = pd.DataFrame({"store": ["s1", "s2", "s3"], "state": ["north", "south", "north"]})
    items = pd.DataFrame({"item": [f"i{n}" for n in range(8)], "dept": list("abababcc")})
    days = pd.DataFrame({"date": pd.date_range("2024-01-01", "2024-05-31")})
    grid = stores[["store"]].merge(items[["item"]], how="cross").merge(days, how="cross")
    launch = np.repeat(rng.integers(0, 110, 24) * (np.arange(24) % 2), len(days))
    lines = grid[grid.date.dt.day_of_year > launch].sample(frac=1.2, replace=True, random_state=1)
    sales = lines.assign(
        units=rng.normal(2, 2, len(lines)).round(1),
        footfall=rng.uniform(0, 9, len(lines)).round(2),
        weather=rng.choice(["rain", "sun"], len(lines)),
    )
    prices = grid[(rng.random(len(grid)) < 0.05) | (grid.date == "2024-05-31")]
    snap = stores[["state"]].drop_duplicates().merge(days, how="cross")
    tables = {
        "snap": snap.assign(snap=rng.random(len(snap)) < 0.3),
        "stores": stores,
        "items": items,
        "prices": prices.assign(price=rng.uniform(1, 5, len(prices)).round(2)),
        "calendar": days.assign(
            holiday=rng.choice(["feast", "fair", None], len(days)), cases=rng.poisson(9, len(days))
        ),
    }
    return {
        "sales": sales,
        "tables": tables,
        "keys": ["store", "item"],
        "known": ["price", "snap", "holiday"],
        "observed": ["footfall", "weather"],
        "events": ["cases"],
        "fill": {"price": "forward", "holiday": "none", "footfall": "forward", "weather": "forward"},
        "group": ["store"],
        "categories": ["dept"],
        "cutoff": "2024-03-31",
    }


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr("rayforecast.data.ingest.series.layout.SHARD_SERIES", 6)
