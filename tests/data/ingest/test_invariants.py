import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from rayforecast.data.ingest.codes import match
from rayforecast.data.ingest.stage import fingerprint

FREQUENCIES = ["day", "week", "month"]


def assert_same(first, second, *but):
    assert first.files() == second.files()
    described = [found.dataset.model_dump(exclude={"folder", "warnings", *but}) for found in (first, second)]
    for dataset in described:
        del dataset["counts"]["files"]
    assert described[0] == described[1]


@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_when_rows_are_shuffled_across_files_then_shards_are_identical(shop, chain, small_shards, frequency):
    def dealt(table):
        return [table.sample(frac=1, random_state=2).iloc[part::2] for part in range(2)]

    shuffled = {"sales": dealt(chain["sales"]), "tables": {n: dealt(t) for n, t in chain["tables"].items()}}
    assert_same(*(shop.ingest(**given, frequency=frequency) for given in (chain, chain | shuffled)))


@pytest.mark.parametrize("cutoff", ["2024-03-31", "2024-03-20"])
@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_when_the_future_is_replaced_then_shards_are_identical(shop, chain, small_shards, frequency, cutoff):
    sales, calendar = chain["sales"].assign(shelf="low"), chain["tables"]["calendar"]
    chain |= {"sales": sales, "cutoff": cutoff, "frequency": frequency, "static": ["shelf"]}
    future = sales[sales.date > cutoff].assign(units=-1e6, footfall=1e6, weather="hail", shelf="high")
    replaced = {
        "sales": pd.concat([future.iloc[::3], future.assign(item="I0"), sales[sales.date <= cutoff]]),
        "tables": chain["tables"]
        | {"calendar": calendar.assign(cases=calendar.cases.mask(calendar.date > cutoff, 10**6))},
    }
    first, second = shop.ingest(**chain), shop.ingest(**chain | replaced)
    assert_same(first, second, "sales_digest")
    assert len(first.dataset.warnings) == len(second.dataset.warnings)


def test_when_weeks_are_stamped_then_nothing_observed_after_the_last_stamp_is_used(shop):
    sales = "date,item,units 2024-01-07,a,1 2024-01-14,a,1"
    cases = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=21), "cases": range(21)})
    found = shop.ingest(sales, {"cases": cases}, frequency="week", events=["cases"])
    assert found["cases"].iloc[0].tolist() == [3, 10]


@pytest.mark.parametrize(("frequency", "history"), [("day", 5), ("day", 999), ("week", 6), ("month", 2)])
def test_when_history_is_limited_then_the_last_periods_are_the_same(
    shop, chain, small_shards, frequency, history
):
    sales = chain["sales"].query("item != 'i0' or date < '2024-01-20'")
    late = sales.head(1).assign(item="late", date=pd.Timestamp("2024-03-30"))
    chain |= {"sales": pd.concat([sales, late]), "frequency": frequency}
    whole, short = shop.ingest(**chain), shop.ingest(**chain, history=history)

    first = whole.sales.columns[-history:][0]
    assert short.sales.isna().any().any()
    assert short.dataset.shard_sizes == whole.dataset.shard_sizes
    assert short.dataset.period_sales == whole.dataset.period_sales[-history:]
    assert_frame_equal(short.rows, whole.rows)
    assert_frame_equal(short.sales, whole.sales.loc[:, first:])
    for name in [*chain["known"], *chain["observed"], *chain["events"]]:
        assert_frame_equal(short[name], whole[name].loc[:, first:])


@pytest.mark.parametrize("seed", range(5))
def test_when_rows_are_matched_then_a_dictionary_lookup_agrees(seed):
    rng = np.random.default_rng(seed)
    rows, among = (
        [(str(rng.integers(low, 9)), rng.choice(["x", "y", None])) for _ in range(30)] for low in (0, 4)
    )
    tables = [pa.table(list(zip(*pairs, strict=True)), names=["a", "b"]) for pairs in (rows, among)]
    expected = [among.index(row) if row in among and None not in row else -1 for row in rows]
    assert match(*tables, ["a", "b"]).tolist() == expected


def test_when_a_file_is_rewritten_then_the_fingerprint_changes(shop):
    spec = shop.job("date,item,units 2024-01-01,a,1", {"items": "item a"}).data
    before = fingerprint(spec)
    assert before == fingerprint(spec)
    assert (before.files, before.bytes) == (2, sum(map(os.path.getsize, [spec.sales, *spec.tables])))
    os.utime(spec.tables[0], (1, 1))
    assert fingerprint(spec).digest != before.digest
