import numpy as np
import pandas as pd
import pytest

from rayforecast.data.ingest.series.layout import SHARD_CELLS, SHARD_ROWS, SHARD_SERIES, shard_capacity
from rayforecast.job.limits import MAX_COVARIATES, MAX_LABELS


def one_day(stores):
    """`stores` gives each store's number of items in each of its departments."""
    rows = [
        (store, f"d{dept}", f"{item}-{dept}")
        for store, sizes in stores.items()
        for dept, size in enumerate(sizes)
        for item in range(size)
    ]
    return pd.DataFrame(rows, columns=["store", "dept", "item"]).assign(date="2024-01-01", units=1)


def shards(shop, stores):
    found = shop.ingest(one_day(stores), keys=["store", "item"], group=["store"], categories=["dept"])
    assert len(found.series) == sum(map(sum, stores.values())) and found.series.index.is_unique
    return [panel.series.to_pandas().assign(shard=number) for number, panel in enumerate(found.panels)]


def test_when_a_group_is_oversized_then_only_it_splits_along_its_tree(shop, small_shards):
    parts = shards(shop, {"a": [2, 2], "big": [4, 5, 3, 14], "c": [3, 3]})
    rows = pd.concat(parts)
    assert max(map(len, parts)) <= 6
    assert rows.groupby("store").shard.nunique()[["a", "c"]].tolist() == [1, 1]
    spread = rows[rows.store == "big"].groupby("dept").shard.nunique()
    assert spread.tolist()[:3] == [1, 1, 1] and spread["d3"] >= 3
    assert (rows.store + rows.dept).is_monotonic_increasing


@pytest.mark.parametrize(
    ("stores", "sizes"),
    [
        ({"a": [2000]}, [2000]),
        ({"a": [2002]}, [1001, 1001]),
        ({"a": [900, 900], "b": [600, 600]}, [1800, 1200]),
    ],
)
def test_when_there_are_over_two_thousand_series_then_two_cores_have_work(shop, stores, sizes):
    assert list(map(len, shards(shop, stores))) == sizes


def test_when_series_are_long_or_have_many_rows_then_a_shard_holds_fewer():
    assert shard_capacity(10**6, 208, 5, 180 * 10**6) == SHARD_SERIES
    assert shard_capacity(10**6, 2000, 5, 10**6) * 2000 == SHARD_CELLS
    assert shard_capacity(10**6, 2000, 16, 10**6) * 2000 == SHARD_CELLS / 2
    assert shard_capacity(10**6, 24, 5, 6000 * 10**6) * 6000 == SHARD_ROWS


@pytest.fixture
def no_shards(monkeypatch):
    monkeypatch.setattr("rayforecast.data.ingest.stage.build_shard", lambda *_: pytest.fail("built a shard"))


def test_when_the_dates_span_too_long_then_no_shard_is_built(shop, no_shards):
    message = shop.refusal("date,item,units 1971-01-01,a,1 2075-01-01,a,1")
    assert "limit on the span of dates" in message and "2075-01-01" in message


def test_when_there_are_too_many_covariates_then_no_shard_is_built(shop, no_shards):
    names = [f"c{number}" for number in range(MAX_COVARIATES + 1)]
    assert "limit on covariates" in shop.refusal("date,item,units 2024-01-01,a,1", known=names)


def noted(labels):
    rows = one_day({"a": [1]}).loc[np.zeros(labels, int)]
    return rows.assign(note=[f"n{number}" for number in range(labels)])


def test_when_a_known_column_has_too_many_labels_then_no_shard_is_built(shop, no_shards):
    assert "limit on distinct labels" in shop.refusal(noted(MAX_LABELS + 1), known=["note"])


def test_when_labels_pass_the_limit_only_across_files_then_they_are_refused(shop):
    rows = noted(MAX_LABELS + 1)
    assert "limit on distinct labels" in shop.refusal([rows.iloc[::2], rows.iloc[1::2]], observed=["note"])
    assert "note" in shop.ingest(rows.iloc[1:], observed=["note"]).dataset.label_columns
