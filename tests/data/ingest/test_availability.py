"""Closures, stock-outs and the assortment."""

import numpy as np
import pandas as pd
import pytest

from rayforecast.errors import JobError
from rayforecast.job.operations import PublishSpec
from rayforecast.outputs.publishing.checks import failed_checks
from rayforecast.panel.panel import LIKE

NAN = np.nan
RANGE = {"table": "range", "start": "start", "end": "end"}


def daily(items="ab", days=6, **columns):
    dates = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days)})
    return pd.DataFrame({"item": list(items)}).merge(dates, how="cross").assign(units=5.0, **columns)


def same(frame, expected):
    np.testing.assert_array_equal(frame.to_numpy(), expected)


def test_closed_periods_are_masked_and_their_sales_are_reported(shop):
    hours = "date,open 2024-01-02,false 2024-01-03,true 2024-01-04, 2024-01-08,false"
    data = shop.ingest(daily(), {"hours": hours}, open="open")
    same(data.sales, [[5, NAN, 5, 5, 5, 5]] * 2)
    assert data.panels[0].open.values.tolist() == [[1, 0, 1, 1, 1, 1, 1, 0]]
    assert "sales in 2 days marked closed, over all series: item='a' sold 5 on 2024-01-02" in data.warnings
    assert not data.panels[0].known


def test_a_flag_may_also_be_a_covariate_and_sit_in_the_sales(shop):
    sales = daily("a", 8, open=[1, 0, 1, 1, 1, 1, 0, 1], stock=[3, 0, 0, -1, NAN, 2, 0, 0])
    data = shop.ingest(
        sales, cutoff="2024-01-06", open="open", in_stock="stock", known=["open"], observed=["stock"]
    )
    same(data.sales, [[5, NAN, NAN, NAN, 5, 5]])
    np.testing.assert_array_equal(data.panels[0].stocked_out, [[NAN, NAN, 5, 5, NAN, NAN]])
    same(data["open"], data.flag("open"))


def test_a_week_is_closed_only_if_all_its_trading_days_are(shop):
    sales = daily("a", 28).query("date.dt.day_of_week < 6")
    closed = pd.DataFrame({"date": pd.to_datetime(["2024-01-01", *pd.date_range("2024-01-15", periods=6)])})
    data = shop.ingest(sales, {"closed": closed.assign(open=0)}, frequency="week", open="open")
    same(data.flag("open"), [[1, 1, 0, 1, 1, 1]])
    mondays = "date,open 2024-01-01,0 2024-01-15,0"
    same(shop.ingest(sales, {"days": mondays}, frequency="week", open="open").flag("open"), [[1] * 6])
    weeks = shop.ingest(sales, {"weeks": f"{mondays} 2024-01-22,1"}, frequency="week", open="open")
    same(weeks.flag("open"), [[0, 1, 0, 1, 1, 1]])


def test_a_month_is_out_of_stock_if_over_a_tenth_of_its_days_are(shop):
    sales = daily("a", 60, stock=1)
    sales.loc[[3, 4, 5, 40, 41, 42, 43], "stock"] = 0
    data = shop.ingest(sales, frequency="month", in_stock="stock")
    same(data.sales, [[155, NAN]])
    assert data.panels[0].stocked_out[0, 1] == 145


def test_flags_and_prices_must_be_numbers(shop):
    assert "data.open takes numbers" in shop.refusal(daily("a", 2, state=["shut", "trading"]), open="state")
    with pytest.raises(JobError, match=r"List it in data\.known"):
        shop.job(daily(), price="price")


def test_the_assortment_sets_ranges_and_adds_series(shop, small_shards):
    listing = """item,start,end,model a,,2024-01-02, a,2024-01-05,9999-12-31, b,2023-01-01,2024-01-07,
        new,2024-01-08,,a"""
    tables = {
        "range": listing,
        "items": "item,dept a,x b,y c,y d,y e,y f,y g,y new,x",
        "prices": daily([*"abcdefg", "new"], 8, price=2.0).drop(columns="units"),
    }
    data = shop.ingest(
        daily("abcdefg"), tables, assortment=RANGE | {"like": "model"}, known=["price"], categories=["dept"]
    )
    same(data.flag("listed").loc[["a", "b", "c", "new"]], [
        [1, 1, 0, 0, 1, 1, 1, 1], [1, 1, 1, 1, 1, 1, 1, 0], [1] * 8, [0, 0, 0, 0, 0, 0, 0, 1],
    ])  # fmt: skip
    same(data.sales.loc[["a", "new"]], [[5, 5, NAN, NAN, 5, 5], [NAN] * 6])
    assert data.rows.index[:2].tolist() == ["a", "new"]
    assert data.series[LIKE].dropna().to_dict() == {"new": "a"}
    assert data["price"].loc["new"].tolist() == [2] * 8
    assert (data.counts["series"], data.counts["new_series"]) == (8, 1)
    assert "no row for 5 series" in data.warnings
    assert "2 days outside the assortment" in data.warnings


def test_a_row_for_a_new_item_applies_to_every_store(shop):
    sales = """date,store,item,units,state 2024-01-01,1,a,1,north 2024-01-01,2,b,1,south
        2022-01-01,gone,a,1,south"""
    listing = {"range": "item,start,end a,2020-01-01, b,, new,2024-01-03,"}
    data = shop.ingest(sales, listing, keys=["store", "item"], static=["state"], assortment=RANGE)
    assert data.series.state.to_dict() == {
        ("1", "a"): "north",
        ("1", "new"): "north",
        ("2", "b"): "south",
        ("2", "new"): "south",
        ("gone", "a"): "south",
    }


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ("a,2024-01-05,2024-01-04,", "row 2: 'end' is 2024-01-04, before 'start', 2024-01-05"),
        ("a,2024-01-01,2024-01-04, a,2024-01-04,,", "row 3: item='a' is listed from 2024-01-04, which overl"),
        ("a,,, new,,,z", "row 3: 'model' is 'z' for item='new', but no 'item' of that name"),
        ("a,soon1,,", "row 2: 'start' is 'soon1', which is not a date"),
        (",2024-01-01,,", "row 2: 'item' is empty"),
    ],
)
def test_a_bad_row_of_the_assortment_is_named(shop, rows, complaint):
    listing = {"range": f"item,start,end,model {rows}"}
    assert complaint in shop.refusal(daily(), listing, assortment=RANGE | {"like": "model"})


def test_an_assortment_in_parquet_must_keep_to_the_type_of_a_key(shop):
    listing = pd.DataFrame({"item": ["1", "3"], "start": pd.to_datetime(["2024-01-02", None]), "end": None})
    data = shop.ingest(daily([1, 2]), {"range": listing}, assortment=RANGE)
    assert data.flag("listed").sum(axis=1).to_dict() == {"1": 7, "2": 8, "3": 8}
    bad = {"range": listing.assign(item=["1", "x3"])}
    assert "'x3', but the sales store it as int64" in shop.refusal(daily([1, 2]), bad, assortment=RANGE)


def test_a_series_that_was_listed_long_ago_and_never_sold_is_named(shop):
    listing = {"range": "item,start,end a,2023-01-01, b.,2023-01-01, new,2024-01-05,"}
    assert "that never sold: item='b.'. They" in shop.ingest(daily(), listing, assortment=RANGE).warnings


def test_series_without_history_and_dormant_ones_are_named(shop):
    sales = "date,item,units 2022-01-01,old,1 2024-01-01,a,1 2024-01-02,fig, 2024-01-03,a,"
    tables = {"items": "item,dept a,x old,x plum,x", "plan": "item,date,off a,2024-01-03,1 pear,2024-01-03,1"}
    data = shop.ingest(sales, tables, static=["dept"], known=["off"], fill={"off": 0})
    for item in ("fig", "plum", "pear"):
        assert f"is not forecast: item='{item}'" in data.warnings
    assert "1 series has not sold for a year, and is still forecast: item='old'" in data.warnings


def test_a_planned_closure_passes_the_publishing_checks(shop):
    sales = daily("abcdefghij", 90).assign(units=100).query("item < 'c' or date < '2024-03-27'")
    listing = pd.DataFrame({"item": list("cdefghij"), "start": None, "end": "2024-03-26"})

    def failures(dataset):
        return failed_checks(PublishSpec(), dataset, np.inf, [200, 200], None)

    assert failures(shop.ingest(sales).dataset)
    assert not failures(shop.ingest(sales, {"range": listing}, assortment=RANGE).dataset)
    lost = sales.query("date < '2024-03-30' or item == 'a'")
    assert failures(shop.ingest(lost, {"range": listing.head(1)}, assortment=RANGE).dataset)


def test_check_says_what_it_understood(shop):
    listing = {"range": "item,start,end a,,2024-01-07 new,,"}
    sales = daily("a", open=[0, 1, 1, 1, 1, 1], stock=[1, 1, 1, 0, 0, 1])
    facts = dict(shop.survey(sales, listing, open="open", in_stock="stock", assortment=RANGE).facts)
    assert facts["Closed"] == "by open: 1 day of history and 0 ahead, over all series"
    assert facts["Out of stock"] == "by stock: 2 days of history, over all series"
    assert facts["New"].startswith("1 series")
