"""Series with no history, through whole runs on a small chain whose true rates are known."""

import numpy as np
import pandas as pd
import pytest

from rayforecast.data.ingest.series import layout
from rayforecast.pipeline import commands
from tests.support.runs import publish

DAYS, HORIZON = 140, 14
DATES = pd.date_range("2024-01-01", periods=DAYS + HORIZON)
STORES = {"a": 1.0, "b": 2.0, "c": 0.5, "opening": 1.0}
RATES = {"cheap": 10.0, "dear": 40.0}
ITEMS = pd.DataFrame(
    [(f"{category}{n}", category, 1.0, 0) for category in RATES for n in range(4)]
    + [(f"{category}-{day}", category, 1.0, day) for category in RATES for day in (40, 60, 80, 115, 128)]
    + [("star", "cheap", 6.0, 0), ("local", "cheap", 4.0, 0), ("young", "cheap", 3.0, DAYS - 10)]
    + [("new", "dear", 1.0, DAYS + 2), ("heir", "cheap", 6.0, DAYS)],
    columns=["item", "category", "appeal", "first"],
)


def chain(folder, later=1):
    """A launch sells half its rate in its first week. `later` multiplies the sales of the last horizon."""
    series = pd.DataFrame({"store": list(STORES)}).merge(ITEMS, how="cross")
    series.loc[(series.store == "b") & (series["item"] == "local"), "first"] = DAYS
    series["first"] = series["first"].mask(series.store == "opening", series["first"].clip(lower=DAYS))
    rows = series.merge(pd.DataFrame({"day": range(DAYS)}), how="cross").query("day >= first")
    rate = rows.store.map(STORES) * rows.category.map(RATES) * rows.appeal
    rate *= np.where((rows["first"] > 0) & (rows.day < rows["first"] + 7), 0.5, 1)
    units = np.random.default_rng(0).poisson(rate) * np.where(rows.day >= DAYS - HORIZON, later, 1)
    listing = series.assign(start=DATES[series["first"]].date, like=series["item"].map({"heir": "star"}))
    folder.mkdir(exist_ok=True)
    listing[["store", "item", "start", "like"]].to_parquet(folder / "range.parquet")
    ITEMS[["item", "category"]].to_parquet(folder / "items.parquet")
    data = {
        "tables": [str(folder / "items.parquet")],
        "group": ["store"],
        "categories": ["category"],
        "assortment": {"table": str(folder / "range.parquet"), "start": "start", "like": "like"},
    }
    return rows.assign(date=DATES[rows.day], units=units)[["store", "item", "date", "units"]], data


def run(folder, later=1, **settings):
    sales, data = chain(folder, later)
    return publish(sales, folder / "out", data, force=False, horizon=HORIZON, **settings)


def by_series(published):
    return published.forecasts().set_index(["store", "item", "step"]).sort_index()


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    return run(tmp_path_factory.mktemp("launches"))


@pytest.fixture(scope="module")
def table(published):
    return by_series(published)


def test_when_an_item_is_new_then_it_follows_its_category_its_store_and_earlier_launches(table):
    new = table.loc["b", "new"]
    assert (new.loc[:2, ["mean", "p10", "p50", "p90"]] == 0).all(axis=None)
    assert new.loc[10:, "mean"].mean() == pytest.approx(80, rel=0.2)
    assert new.loc[3:9, "mean"].mean() / new.loc[10:, "mean"].mean() == pytest.approx(0.5, abs=0.06)
    assert new["mean"].sum() / table.loc["c", "new"]["mean"].sum() == pytest.approx(4, rel=0.1)


def test_when_an_item_has_a_like_then_it_sells_as_that_does(table):
    assert table.loc["b", "heir"].loc[8:, "mean"].mean() == pytest.approx(120, rel=0.15)


def test_when_an_item_sells_in_other_stores_then_they_set_its_level_and_narrow_its_band(table):
    local, new = table.loc["b", "local"].loc[10:].mean(numeric_only=True), table.loc["b", "new"].loc[14]
    assert local["mean"] == pytest.approx(80, rel=0.15)
    assert local.p90 - local.p10 < 0.8 * (new.p90 - new.p10)


def test_when_a_store_is_new_then_it_sells_like_an_average_one(table):
    opening = table.loc["opening"]["mean"].groupby("item").mean()
    assert opening["dear0"] == pytest.approx(40 * 3.5 / 3, rel=0.2)
    assert opening["star"] / opening["cheap0"] == pytest.approx(6, rel=0.15)


def test_when_a_launch_has_begun_then_its_own_sales_count(table):
    assert table.loc["a", "young"]["mean"].mean() == pytest.approx(30, rel=0.2)


def test_when_a_series_has_no_history_then_it_is_labelled_and_scored_as_a_launch(published, table):
    models = table.model.groupby(["store", "item"]).first()
    launches = {(store, item) for store in STORES for item in ("new", "heir")} | {("b", "local")}
    assert set(models.index[models == "launch"]) == launches | {("opening", item) for item in ITEMS["item"]}
    scores = published.scores().query("kind == 'launch' and model == 'ets'")
    overall = scores[scores.origin.isna() & scores.step.isna()].iloc[0]
    # Two items launch in each of the two horizons, and `young` in the second, in three stores.
    assert overall.points == 3 * (2 * 11 + 2 * 12 + 10)
    assert overall.wape < 0.35


def test_when_later_sales_change_then_an_earlier_origin_scores_the_same(published, tmp_path):
    def first_origin(each):
        scores = each.scores().query("kind == 'launch' and model == 'seasonal_naive'")
        return scores[scores.origin == scores.origin.dropna().min()].wape.tolist()

    sales, data = chain(tmp_path, later=3)
    assert (
        first_origin(publish(sales, tmp_path / "out", data, horizon=HORIZON)) == first_origin(published) != []
    )


def test_when_stores_are_in_different_shards_then_launches_are_the_same(table, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "SHARD_SERIES", len(ITEMS))
    split = run(tmp_path)
    assert layout.shard_capacity(len(STORES) * len(ITEMS), DAYS, 0, 0) <= len(ITEMS)
    launch = table.model == "launch"
    np.testing.assert_allclose(by_series(split)["mean"][launch], table["mean"][launch], rtol=0.03)


def test_when_predict_is_run_then_it_forecasts_launches_as_the_run_did(tmp_path):
    first, again = by_series(run(tmp_path)), by_series(run(tmp_path, command=commands.predict))
    pd.testing.assert_frame_equal(again, first)


@pytest.mark.parametrize("scale", [1e-3, 1e5 + 0.5])
def test_when_sales_are_not_counts_then_a_launch_has_their_scale(tmp_path, scale):
    sales, data = chain(tmp_path)
    found = by_series(
        publish(sales.assign(units=sales.units * scale), tmp_path / "out", data, horizon=HORIZON)
    )
    new = found.loc["b", "new"].loc[14]
    assert new["mean"] == pytest.approx(80 * scale, rel=0.25)
    assert 0 < new.p10 < new["mean"] < new.p90


def test_when_a_job_has_prices_then_its_levels_are_still_scored_on_the_launches_sales(tmp_path):
    """A price that never changes moves no forecast, so it must not move the levels' scores either."""
    sales, data = chain(tmp_path)
    pd.DataFrame({"date": DATES.date, "price": 2.0}).to_parquet(tmp_path / "prices.parquet")
    priced = {
        "known": ["price"],
        "price": "price",
        "tables": [*data["tables"], str(tmp_path / "prices.parquet")],
    }
    scores = []
    for keys in ({}, priced):
        output, settings = tmp_path / f"out-{len(keys)}", {"horizon": HORIZON, "backtest": {"origins": 2}}
        made = publish(sales, output, data | keys, aggregates=[[]], **settings)
        scores.append(made.scores().query("level == 'total' and origin.isna() and step.isna()").iloc[0])
    assert scores[1].bias == pytest.approx(scores[0].bias, abs=0.01)
    assert scores[1].wape == pytest.approx(scores[0].wape, abs=0.01)
