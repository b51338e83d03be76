"""The stage that publishes STANet's diagnostics. Their mathematics is tested with `relations.diagnostics`."""

import numpy as np
import pyarrow as pa
import pytest

from rayforecast.panel.dataset import Dataset
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.relations.hierarchy import diagnostics_stage
from tests.support.networks import covariate, data_spec, linked_panel


def publish(path, shards, spec):
    """The table, and the shards that were read for it."""
    sizes, types = [len(linked.panel) for linked in shards], dict.fromkeys(spec.keys, "int32")
    dataset, folder, read = Dataset.model_construct(shard_sizes=sizes, key_types=types), Folder(str(path)), []
    diagnostics_stage.publish_diagnostics(
        dataset, spec, lambda shard: read.append(shard) or shards[shard], folder, InlineWorkers()
    )
    return folder.read_table("diagnostics.parquet"), read


def test_when_items_follow_their_category_then_each_row_says_so_under_the_parents_name(tmp_path):
    rng = np.random.default_rng(0)
    aisle = rng.normal(50, 5, 280)
    sales = [np.roll(aisle, 1) + rng.normal(size=280), 9 + np.sin(np.arange(280) * 2 * np.pi / 7), [4] * 280]
    linked = linked_panel(sales, parents=(covariate(aisle, 3), covariate(np.full(280, np.nan), 3)))
    table, _ = publish(tmp_path, [linked], data_spec(categories=["aisle"], brand="maker"))
    follower, weekly, constant = table.to_pylist()
    assert table["item"].type == pa.int32() and table["granger_from_maker"].null_count == 3
    assert follower["granger_from_aisle"] == 1 and follower["granger_to_aisle"] < 0.5
    assert weekly["period"] == pytest.approx(7) == 1 / weekly["frequencies"][np.argmax(weekly["power"])]
    assert constant["granger_from_aisle"] == constant["period"] == max(constant["power"]) == 0


@pytest.mark.parametrize("sizes", [[40] * 30, [1, 0, 300], [3, 2]])
def test_when_there_are_many_series_then_a_bounded_repeatable_sample_is_read(tmp_path, monkeypatch, sizes):
    monkeypatch.setattr(diagnostics_stage, "MOST_SERIES", 20)
    rng = np.random.default_rng(0)
    shards = [
        linked_panel(rng.poisson(5, (size, 30)), series={"power": [str(shard)] * size})
        for shard, size in enumerate(sizes)
    ]
    spec = data_spec(keys=["power", "item"])
    table, read = publish(tmp_path, shards, spec)
    assert len(table.group_by(spec.keys).aggregate([])) == len(table) == min(20, sum(sizes))
    assert sorted(set(table["power"].to_pylist())) == read and len(read) <= diagnostics_stage.MOST_SHARDS
    assert read[-1] >= 0.9 * (len(sizes) - 1) and "power_" in table.column_names
    assert publish(tmp_path, shards, spec)[0].equals(table)
