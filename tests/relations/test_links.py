from datetime import date

import numpy as np
import pyarrow as pa
import pytest

from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name, write_panel
from rayforecast.relations.hierarchy.links import link_shards, read_linked

SERIES, PERIODS, HORIZON = 40, 30, 4


def random_panel(seed):
    rng = np.random.default_rng(seed)
    sales = rng.poisson(3, (SERIES, PERIODS)).astype(np.float32)
    sales[np.arange(PERIODS) < rng.choice([0, 0, 5, 22], SERIES)[:, None]] = np.nan
    sales[:, 11] = np.nan
    price = rng.uniform(1, 9, (12, PERIODS + HORIZON)).astype(np.float32)
    price[rng.random(price.shape) < 0.2] = np.nan
    series = {
        "item": [str(row) for row in range(SERIES)],
        "store": sorted(rng.choice(list("abcd"), SERIES).tolist()),
        "category": rng.choice(["x", "y"], SERIES).tolist(),
        "dept": rng.choice(["p", "q", None], SERIES).tolist(),
        "brand": rng.choice([1.0, 2.5, None], SERIES).tolist(),
    }
    known = {
        "price": Covariate(price, rng.integers(12, size=SERIES).astype(np.int32)),
        "holiday": Covariate(
            np.zeros((1, PERIODS + HORIZON), np.float32), np.zeros(SERIES, np.int32), ("-",)
        ),
    }
    return Panel(Timeline("day", date(2024, 1, 1), PERIODS, HORIZON), pa.table(series), sales, known)


def linked_shards(path, panel, shards, group, parents=True):
    parts = np.array_split(np.arange(len(panel)), shards)
    for shard, rows in enumerate(parts):
        write_panel(Folder(str(path / "shards")), shard_name(shard), panel.take(rows))
    dataset = Dataset(
        folder=str(path / "shards"),
        shard_sizes=[len(rows) for rows in parts],
        timeline=panel.timeline,
        key_types={"item": "string"},
        label_columns=[],
        whole_numbers=True,
        period_sales=[],
        period_series=[],
        counts={},
        warnings=[],
    )
    roles = {"group": group, "categories": ["category", "dept"], "brand": "brand"}
    spec = DataSpec(sales="-", date="date", keys=["item"], target="units", **roles)
    link_shards(dataset, spec, Folder(str(path / "links")), InlineWorkers(), parents)
    return [read_linked(dataset, shard, Folder(str(path / "links"))) for shard in dataset.shards]


def by_series(columns):
    return np.concatenate([column.values[column.index] for column in columns])


def grouped(panel, values, columns):
    frame = panel.series.to_pandas().assign(all=0)
    return type(frame)(values).groupby([frame[column] for column in ["all", *columns]])


@pytest.mark.parametrize(("shards", "group"), [(1, []), (3, []), (1, ["store"]), (7, ["store"])])
def test_when_groups_span_shards_then_totals_and_parents_equal_pandas(tmp_path, shards, group):
    panel = random_panel(shards)
    linked = linked_shards(tmp_path, panel, shards, group)
    found = [by_series(part.total for part in linked)]
    found += [by_series(part.parents[depth] for part in linked) for depth in range(3)]
    for values, branch in zip(found, [[], ["category"], ["category", "dept"], ["brand"]], strict=True):
        expected = grouped(panel, panel.sales, group + branch).transform("sum", min_count=1)
        np.testing.assert_allclose(values, expected)


def test_when_a_known_column_is_numeric_then_usual_is_its_mean_over_established_series(tmp_path):
    panel = random_panel(0)
    linked = linked_shards(tmp_path, panel, 5, ["store"], parents=False)
    price = by_series([panel.known["price"]])
    for row, sales in enumerate(panel.sales):
        if start := np.flatnonzero(~np.isnan(sales))[0]:
            price[row, : start + HORIZON] = np.nan
    expected = grouped(panel, price, ["store"]).transform("mean")
    np.testing.assert_allclose(by_series(part.usual["price"] for part in linked), expected, rtol=1e-5)
    assert list(linked[0].usual) == ["price"]
    assert linked[0].parents == ()


def test_when_series_start_after_an_origin_then_the_links_at_that_origin_do_not_show_them(tmp_path):
    panel, origin = random_panel(1), 22
    started = np.flatnonzero(~np.isnan(panel.sales[:, :origin]).all(axis=1))
    later = [part.until(origin) for part in linked_shards(tmp_path / "later", panel, 3, [])]
    then = linked_shards(tmp_path / "then", panel.until(origin).take(started), 2, [])
    assert len(started) < SERIES
    for pick in (lambda part: part.total, lambda part: part.usual["price"]):
        np.testing.assert_allclose(
            by_series(map(pick, later))[started], by_series(map(pick, then)), rtol=1e-5
        )
