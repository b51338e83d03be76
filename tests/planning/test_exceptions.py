from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rayforecast import JobError, open_run
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.outputs.viewer.tables import exceptions
from rayforecast.pipeline import commands
from tests.support.runs import publish, sales_table


@pytest.mark.slow
def test_when_20_troubles_are_planted_among_10_000_series_then_they_head_the_list(tmp_path):
    random, stores, items, days = np.random.default_rng(0), 20, 500, 140
    level = random.lognormal(0.3, 1, (stores, items, 1))
    troubled = [(store, 7 * store) for store in range(18)]
    for series in troubled:
        level[series] = random.uniform(8, 25)
    drift = np.exp(random.normal(0, 0.015, (stores, items, days)).cumsum(axis=2))
    rate = level * drift * np.resize([1, 0.9, 0.9, 1, 1.2, 1.5, 0.8], days)
    for series, last in zip(troubled[:5], (4, 6, 9, 14, 20), strict=True):
        rate[series][-last:] = 0
    for series, factor in zip(troubled[5:10], (2.5, 3, 4, 0.25, 0.3), strict=True):
        rate[series][-16:] *= factor
    for series, back in zip(troubled[10:14], (2, 5, 11, 18), strict=True):
        rate[series][-back] *= 40
    rate[18, :, -2:] = rate[19, :, -6:] = 0
    sales = sales_table(range(items), range(stores), days).assign(
        units=random.poisson(rate * random.gamma(5, 0.2, rate.shape)).ravel()
    )
    publish(sales, tmp_path, cutoff=(sales.date.max() - pd.Timedelta(days=7)).date(), horizon=28)
    # A new extract has these in cases of six, through all their history.
    sales.loc[pd.MultiIndex.from_frame(sales[["store", "item"]]).isin(troubled[14:]), "units"] *= 6
    run = publish(sales[sales.units > 0], tmp_path, command=commands.predict, horizon=28)

    table = run.exceptions()
    kinds = {(row.store, row.item): row.kind for row in table[:40].fillna({"item": -1}).itertuples()}
    found = [kinds.get(series) for series in [*troubled, (18, -1), (19, -1)]]
    assert sum(map(bool, found)) >= 18
    assert (
        found[:5] + found[10:14] + found[18:]
        == ["suspected_stock_out"] * 5 + ["ignored_history"] * 4 + ["silent_group"] * 2
    )
    assert table.units_at_stake.is_monotonic_decreasing
    assert len(table) == sum(run.manifest["exceptions"].values()) < 100


def stopping(sales, days, **keys):
    rows = (sales[list(keys)] == pd.Series(keys)).all(axis=1)
    return rows & (sales.date > sales.date.max() - pd.Timedelta(days=days))


def test_when_a_steady_seller_stops_then_it_is_listed_unless_the_job_says_why(tmp_path):
    sales = sales_table(list("abc"), periods=100).assign(units=25, in_stock=1)
    sales.loc[stopping(sales, 14, store=1, item="a") | stopping(sales, 14, store=1, item="b"), "units"] = 0
    sales.loc[stopping(sales, 14, store=1, item="b"), "in_stock"] = 0
    (row,) = publish(sales, tmp_path, {"in_stock": "in_stock"}).exceptions().itertuples()
    assert (row.item, row.kind, row.units_at_stake, str(row.since.date())) == (
        "a",
        "suspected_stock_out",
        175,
        "2024-03-27",
    )
    assert row.note.startswith("No sale for 14 days, where 25 a day is usual.")


def test_when_a_season_ends_as_it_did_last_year_then_that_is_no_stock_out(tmp_path):
    sales = sales_table(list("abc"), stores=[1], periods=365 + 130).assign(units=25)
    sales.loc[(sales.item == "a") & sales.date.dt.month.between(5, 9), "units"] = 0
    assert "suspected_stock_out" not in publish(sales, tmp_path).manifest["exceptions"]


def test_when_a_store_goes_silent_then_it_has_one_row_in_every_selection_that_it_is_part_of(tmp_path):
    sales = sales_table(list("abc"), stores=[1, 2, 3], periods=100).rename(columns={"item": "kind"})
    run = publish(sales[~stopping(sales, 3, store=3)], tmp_path, {"keys": ["store", "kind"]})
    assert run.exceptions(arrow=True).select(["store", "kind", "kind_"]).to_pylist() == [
        {"store": 3, "kind": None, "kind_": "silent_group"}
    ]
    content = RunContent(str(tmp_path))
    assert [
        len(exceptions(content, (pair,))) for pair in [("kind", "a"), ("store", "3"), ("store", "1")]
    ] == [1, 1, 0]


def test_when_a_forecast_moves_far_from_the_last_run_then_it_is_listed_and_an_override_is_not(tmp_path):
    sales = sales_table(list("abc"), stores=[1], periods=100).assign(units=20)
    first = publish(sales, tmp_path, backtest={"origins": 0})
    assert len(first.exceptions()) == 0
    sales.loc[sales.item == "b", "units"] = 60
    overrides = pd.DataFrame({"item": ["c"], "percent": [300]})
    second = publish(sales, tmp_path, command=commands.predict, overrides=overrides)
    (row,) = second.exceptions().itertuples()
    assert (row.item, row.kind, row.units_at_stake) == ("b", "changed", pytest.approx(280, rel=0.01))
    assert second.manifest["last_run"] == first.id


def test_when_the_last_run_is_damaged_then_the_night_goes_on_and_says_so(tmp_path):
    sales = sales_table(list("abc"))
    Path(publish(sales, tmp_path).path, "details/series/part-00000.parquet").write_bytes(b"cut")
    run = publish(sales, tmp_path, seed=1)
    assert any("no change since then is listed" in text for text in run.manifest["warnings"])


def test_when_a_run_is_from_before_the_list_then_that_is_said():
    with pytest.raises(JobError, match="from before"):
        open_run(Path(__file__).parents[1] / "stored/format-2/forecasts").exceptions()
