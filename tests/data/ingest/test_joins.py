import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

SALES = "date,item,units 2024-01-01,a,1 2024-01-02,a,2 2024-01-01,b,3"


def test_when_tables_are_joined_then_covariates_equal_pandas_merges(shop, chain, small_shards):
    found, tables, keys = shop.ingest(**chain), chain["tables"], ["store", "item"]

    days = pd.DataFrame({"date": pd.date_range("2024-01-01", "2024-04-02")})
    rows = found.series.index.to_frame(index=False).merge(days, how="cross")
    in_sales = chain["sales"].groupby([*keys, "date"]).agg({"footfall": "mean", "weather": "max"})
    for table in [
        *map(tables.get, ["stores", "items", "prices", "snap", "calendar"]),
        in_sales.reset_index(),
    ]:
        rows = rows.merge(table, how="left")
    wide = rows.set_index([*keys, "date"]).unstack()
    assert_allclose(found["price"], wide.price.ffill(axis=1), rtol=1e-6)
    assert_array_equal(found["snap"], wide.snap)
    assert_array_equal(found["holiday"], wide.holiday.fillna("none"))
    assert_array_equal(found["cases"], wide.cases.iloc[:, :-2])
    assert_allclose(found["footfall"], wide.footfall.ffill(axis=1).iloc[:, :-2], rtol=1e-6)
    assert_array_equal(found["weather"].fillna("?"), wide.weather.ffill(axis=1).fillna("?").iloc[:, :-2])
    assert found.series.dept.tolist() == wide.dept.iloc[:, 0].tolist()
    assert set(found.dataset.label_columns) == {"dept", "holiday", "weather"}
    assert all(len(panel.known["holiday"].values) == 1 for panel in found.panels)


@pytest.mark.parametrize(("frequency", "code"), [("week", "W-SUN"), ("month", "M")])
def test_when_days_are_summed_into_periods_then_numbers_are_averaged(shop, chain, frequency, code):
    found, calendar = shop.ingest(**chain, frequency=frequency), chain["tables"]["calendar"]
    periods = calendar.groupby(calendar.date.dt.to_period(code))
    assert_allclose(found["cases"].iloc[0], periods.cases.mean()[:"2024-03-31"], rtol=1e-6)
    holidays = found["holiday"].iloc[0].tolist()
    assert holidays == periods.holiday.last().tolist()[: len(holidays)]


def test_when_undated_tables_chain_then_their_order_does_not_matter(shop):
    tables = {"depts": "dept,aisle x,front y,back", "items": "item,dept a,y b,x"}
    assert shop.ingest(SALES, tables, categories=["aisle"]).series.aisle.tolist() == ["back", "front"]


@pytest.mark.parametrize("column", ["name", "index"])
def test_when_tables_share_a_column_by_chance_then_it_is_not_joined_on(shop, column):
    first, second = ("p", "q") if column == "name" else (0, 1)
    tables = {
        "items": f"item,maker,{column} a,x,{first}",
        "stores": f"store,town,{column} s,t,{second}",
        "calendar": f"date,heat,{column} 2024-01-01,5,0 2024-01-02,6,1",
    }
    sales = "date,store,item,units 2024-01-01,s,a,1 2024-01-02,s,a,1"
    found = shop.ingest(sales, tables, keys=["store", "item"], static=["maker", "town"], observed=["heat"])
    assert_array_equal(found["heat"], [[5, 6]])
    assert found.series.town.tolist() == ["t"]


def test_when_a_key_serves_as_brand_then_it_needs_no_table(shop):
    assert list(shop.ingest(SALES, brand="item", categories=["item"]).series.index) == ["a", "b"]


@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        ("item,size a,big b,big a,tiny", {"static": ["size"]}, ["item='a'", "'big'", "'tiny'"]),
        (
            "date,item,heat 2024-01-01,b,1 2024-01-02,b,7 2024-01-02,b,8",
            {"observed": ["heat"]},
            ["item='b', date='2024-01-02'", "heat=7", "heat=8"],
        ),
        ("date,sku,heat 2024-01-01,a,1 2024-01-01,b,2", {"observed": ["heat"]}, ["name of its key"]),
    ],
)
def test_when_a_join_would_multiply_rows_then_the_duplicate_is_shown(shop, table, keys, expected):
    message = shop.refusal(SALES, {"side": table}, **keys)
    assert all(text in message for text in ["side.csv has duplicate rows", *expected])


def test_when_duplicates_join_no_series_then_they_do_no_harm(shop):
    found = shop.ingest(SALES, {"items": "item,size a,big z,big z,tiny"}, static=["size"])
    assert found.series["size"].fillna("?").tolist() == ["big", "?"]
    assert "no row for 1 of 2 series, such as item='b'" in found.warnings


@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        ("item,size A,big", {"static": ["size"]}, "matches no series: it has item='A'"),
        ("date,item,heat 2024-01-01,A,1", {"observed": ["heat"]}, "matches no series: it has item='A'"),
        ("sku,size a,big", {"static": ["size"]}, "cannot be joined"),
        ("item,heat a,1", {"observed": ["heat"]}, "no column 'date'"),
        ("date,heat 2024-01-01,1", {"observed": ["heat"], "fill": {"heat": "mild"}}, "holds numbers"),
        ("item,share a,1 b,-1", {"weight": "share"}, "item='b', share=-1"),
    ],
)
def test_when_a_side_table_cannot_be_used_then_it_is_named(shop, table, keys, expected):
    message = shop.refusal(SALES, {"side": table}, **keys)
    assert "side.csv" in message and expected in message


def test_when_a_table_adds_nothing_then_it_is_warned(shop):
    warnings = shop.ingest(SALES, {"items": "item,size a,1", "days": "date,heat 2024-01-01,1"}).warnings
    assert "items.csv is not used" in warnings and "days.csv is not used" in warnings


@pytest.mark.parametrize(
    ("fill", "expected", "filled", "masked"),
    [
        ({}, [[nan, 2, nan, 4], [nan, nan, nan, nan]], 0, 6),
        ({"price": 9}, [[9, 2, 9, 4], [9, 9, 9, 9]], 6, 0),
        ({"price": "forward"}, [[1, 2, 2, 4], [nan, nan, nan, nan]], 2, 4),
    ],
)
def test_when_a_covariate_has_gaps_then_they_follow_fill_or_are_masked(shop, fill, expected, filled, masked):
    prices = "date,item,price 2023-01-01,a,8 2023-06-01,a,1 2024-01-02,a,2 2024-01-04,a,4"
    found = shop.ingest(SALES, {"prices": prices}, known=["price"], fill=fill)
    assert_array_equal(found["price"], expected)
    assert (found.counts["filled_gaps"], found.counts["masked_gaps"]) == (filled, masked)
    assert ("masked" in found.warnings) == bool(masked)


@pytest.mark.parametrize("fill", [{}, {"price": "forward"}, {"price": 0}])
def test_when_a_known_column_ends_early_then_its_table_and_last_date_are_named(shop, fill):
    message = shop.refusal(SALES, {"prices": "date,price 2024-01-03,1"}, known=["price"], fill=fill)
    assert "prices.csv: the known column 'price' ends on 2024-01-03" in message and "2024-01-04" in message


def test_when_covariates_sit_in_the_sales_then_future_rows_have_an_empty_target(shop):
    rows = "date,item,units,price 2024-01-01,a,1,2 2024-01-01,a,1,4 2024-01-02,a,,5 2024-01-02,new,,1"
    found = shop.ingest(rows + " 2024-01-03,a,,6", known=["price"])
    assert_array_equal(found.sales, [[2]])
    assert_array_equal(found["price"], [[3, 5, 6]])
    assert "rows with an empty 'units'" in shop.refusal(rows + " 2024-01-03,a,,", known=["price"])


def placed(shop, odd):
    places = ["41.6,-73.6", "42.0,-71.6", "41.5,-70.5", "42.5,-76.4", odd]
    sales = "date,store,units " + " ".join(f"2024-01-01,s{n},1" for n in range(5))
    stores = "store,lat,lon " + " ".join(f"s{n},{place}" for n, place in enumerate(places))
    return shop.survey(sales, {"stores": stores}, keys=["store"], location=["lat", "lon"])


@pytest.mark.parametrize(
    ("odd", "fault"), [("-73,42", "swapped"), ("-93,42", "swapped"), ("420,-73", "impossible")]
)
def test_when_coordinates_are_swapped_or_impossible_then_the_store_is_named(shop, odd, fault):
    (problem,) = placed(shop, odd).problems
    assert "stores.csv" in problem and fault in problem and "store='s4'" in problem and "s3" not in problem


@pytest.mark.parametrize(("odd", "warned"), [("21.3,-157.9", False), (",", True), ("0,0", True)])
def test_when_a_store_is_far_away_or_has_no_place_then_it_is_accepted(shop, odd, warned):
    found = placed(shop, odd)
    assert not found.problems
    assert any("store='s4'" in warning for warning in found.warnings) == warned
