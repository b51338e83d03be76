from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Panel
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name, write_panel
from rayforecast.relations.cointegration import stage as subset_stage
from rayforecast.relations.cointegration.stage import find_subsets, publish_subsets, read_subsets, window_ends
from rayforecast.relations.cointegration.subsets import split_into_subsets

START = date(2024, 1, 4)  # A whole number of weeks from 1970, so windows end at multiples of 7.
ITEMS, BLOCKS = 11, 4


@pytest.fixture
def sales():
    """Two stores, whose items each follow their store's random walk."""
    rng = np.random.default_rng(0)
    return (100 + rng.normal(size=(2, 1, 140)).cumsum(-1) + rng.normal(0, 0.4, (2, ITEMS, 140))).astype("f4")


class Stage:
    """Runs the stage with a shard for each store, and one cache for all runs."""

    def __init__(self, path):
        self.root, self.cache = Folder(str(path)), Folder(str(path / "cache"))
        self.runs = 0

    def run(self, sales, first=0, item="item", **options):
        self.runs += 1
        self.folder, shards = self.root / f"subsets{self.runs}", self.root / f"shards{self.runs}"
        timeline = Timeline("day", START + timedelta(first), sales.shape[-1] - first, 7)
        for store, rows in enumerate(sales):
            series = pa.table({"store": [str(store)] * ITEMS, item: [f"{i:03d}" for i in range(ITEMS)]})
            write_panel(shards, shard_name(store), Panel(timeline, series, rows[:, first:]))
        self.spec = DataSpec(sales="x", date="date", keys=["store", item], target="units", group=["store"])
        self.dataset = Dataset.model_construct(
            folder=shards.uri,
            shard_sizes=[ITEMS] * len(sales),
            timeline=timeline,
            key_types={"store": "int32", item: "string"},
        )
        options = {"block_size": 8, "window": 30, "stride": 7, "periods": 1000} | options
        return find_subsets(self.dataset, self.spec, self.folder, self.cache, InlineWorkers(), **options)

    def labels(self):
        return read_subsets(self.folder, 0).labels

    def published(self):
        publish_subsets(self.dataset, self.spec, self.folder, self.root / "out", InlineWorkers())
        return pq.read_table((self.root / "out").uri)


@pytest.fixture
def stage(tmp_path):
    return Stage(tmp_path)


@pytest.mark.parametrize(("periods", "ends"), [(1, [98]), (3, [98]), (4, [91, 98]), (999, range(35, 99, 7))])
def test_when_origins_are_asked_for_then_just_their_windows_are_planned(periods, ends):
    assert window_ends(Timeline("day", START, 100, 7), 30, 7, periods).tolist() == list(ends)


def test_when_work_is_split_then_each_window_has_the_labels_of_its_own_sales(stage, sales, monkeypatch):
    monkeypatch.setattr(subset_stage, "BATCH_VALUES", 1000)
    monkeypatch.setattr(subset_stage, "TASK_WINDOWS", 70)
    stage.run(sales)
    subsets = read_subsets(stage.folder, 1)
    padded = np.vstack([sales[1], np.full(140, np.nan)])[subsets.blocks]
    for end, labels in zip(subsets.ends, subsets.labels, strict=True):
        np.testing.assert_array_equal(labels, split_into_subsets(padded[..., end - 30 : end])[0])


@pytest.mark.parametrize("origin", [70, 76])
def test_when_the_future_changes_then_subsets_at_the_origin_do_not(stage, sales, origin):
    stage.run(sales)
    before = read_subsets(stage.folder, 0)
    sales[..., origin:] = np.random.default_rng(1).poisson(500, sales[..., origin:].shape)
    stage.cache.remove()
    stage.run(sales)
    after = read_subsets(stage.folder, 0)
    origins, blocks = np.repeat(np.arange(origin + 1), 2), np.tile([0, 1], origin + 1)
    np.testing.assert_array_equal(before.at(origins, blocks), after.at(origins, blocks))
    assert (before.labels != after.labels).any()


def test_when_run_again_then_nothing_is_tested_and_the_findings_are_the_same(stage, sales):
    first, labels = stage.run(sales), stage.labels()
    again = stage.run(sales)
    assert first.pairs_tested > 0 and first.share_passed > first.share_by_chance
    changed = {"pairs_tested": 0, "windows_tested": 0, "windows_reused": first.windows_tested}
    assert again == first.model_copy(update=changed)
    np.testing.assert_array_equal(stage.labels(), labels)


def test_when_history_moves_on_then_only_new_windows_are_tested(stage, sales):
    stage.run(sales[..., :126])
    assert stage.run(sales[..., :133], first=45, periods=1).windows_tested == BLOCKS
    assert stage.run(sales, first=3).windows_tested == BLOCKS


def test_when_a_sale_is_restated_then_just_its_windows_are_tested_again(stage, sales):
    stage.run(sales)
    sales[0, 0, 100] += 1
    assert stage.run(sales).windows_tested == len([105, 112, 119, 126])


@pytest.mark.parametrize("options", [{"window": 31}, {"block_size": 6}])
def test_when_a_parameter_changes_then_nothing_is_reused(stage, sales, options):
    stage.run(sales, periods=1)
    assert stage.run(sales, periods=1, **options).windows_reused == 0


def test_when_the_cache_is_damaged_then_it_is_computed_again(stage, sales):
    first = stage.run(sales, periods=1)
    for name in stage.cache.names():
        stage.cache.write_bytes(name, b"broken")
    assert stage.run(sales, periods=1) == first


def test_when_data_keeps_changing_then_the_cache_stops_growing(stage, sales):
    sizes = []
    for run in range(4):
        stage.run(sales + run, periods=1)
        sizes.append([len(stage.cache.read_bytes(name)) for name in stage.cache.names()])
    assert sizes[1] == sizes[3]


def test_when_published_then_keys_are_typed_and_ids_are_unique_in_the_run(stage, sales):
    summary = stage.run(sales[..., :138], periods=1)
    table = stage.published()
    assert table.column_names == ["store", "item", "subset", "size", "window_end"]
    assert table["store"].type == pa.int32() and table["item"][7].as_py() == "007"
    assert set(table["window_end"].to_pylist()) == {START + timedelta(132)}
    subsets = table.to_pandas().groupby("subset")
    assert (subsets["store"].nunique() == 1).all() and (subsets.size() == subsets["size"].first()).all()
    assert subsets.size().value_counts().to_dict() == summary.sizes
    assert (subsets.size() > 1).sum() == summary.subsets > 0


def test_when_history_is_shorter_than_a_window_then_every_series_is_alone(stage, sales):
    assert stage.run(sales[..., :20]).sizes == {1: 2 * ITEMS}
    assert stage.published()["window_end"].null_count == 2 * ITEMS


def test_when_a_key_is_called_size_then_it_keeps_its_name(stage, sales):
    stage.run(sales, item="size", periods=1)
    assert stage.published().column_names == ["store", "size", "subset", "size_", "window_end"]
