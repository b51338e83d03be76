import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

HEAD = "date,item,units "


@pytest.mark.parametrize("missing", ["zero", "unknown"])
@pytest.mark.parametrize(("frequency", "code"), [("day", "D"), ("week", "W-SUN"), ("month", "M")])
def test_when_till_lines_are_ingested_then_they_equal_a_pandas_sum(
    shop, chain, small_shards, frequency, code, missing
):
    found = shop.ingest(**chain, frequency=frequency, missing=missing)

    rows = chain["sales"].query("date <= '2024-03-31'")
    totals = rows.groupby(["store", "item", rows.date.dt.to_period(code)]).units.sum().round(9).unstack()
    totals = totals.reindex(columns=pd.period_range(rows.date.min(), "2024-03-31", freq=code))
    expected = totals.clip(lower=0)
    if missing == "zero":
        expected = expected.fillna(0).where(totals.notna().cummax(axis=1))
    assert 12 < len(expected) < 24 and len(found.panels) > 2
    assert list(found.sales.index) == list(expected.index)
    assert list(found.sales.columns) == list(expected.columns.start_time)
    assert_allclose(found.sales, expected, rtol=1e-6)
    assert_allclose(found.dataset.period_sales, expected.sum())
    assert found.dataset.period_series == totals.notna().sum().tolist()
    assert found.counts["negative_totals"] == (totals < 0).sum().sum()
    assert found.counts["zero_periods"] == (expected == 0).sum().sum()
    assert found.counts["rows"] == len(rows)
    assert not found.dataset.whole_numbers


def test_when_returns_exceed_sales_then_only_that_period_is_zero_and_counted(shop):
    found = shop.ingest(HEAD + "2024-01-01,a,5 2024-01-01,a,-2 2024-01-02,a,1 2024-01-02,a,-4")
    assert_array_equal(found.sales, [[3, 0]])
    assert (found.counts["negative_rows"], found.counts["negative_totals"]) == (2, 1)
    assert "1 negative period total" in found.warnings
    assert found.dataset.whole_numbers


def test_when_fractions_cancel_then_no_rounding_error_is_left(shop):
    found = shop.ingest(HEAD + "2024-01-01,a,0.1 2024-01-01,a,0.2 2024-01-01,a,-0.3")
    assert_array_equal(found.sales, [[0]])


def test_when_a_target_is_empty_in_the_history_then_that_period_is_unknown(shop):
    found = shop.ingest(HEAD + "2024-01-01,a,1 2024-01-02,a, 2024-01-04,a, 2024-01-04,a,2 2024-01-05,a,")
    assert_array_equal(found.sales, [[1, nan, 0, 2]])
    assert "empty in 2 rows" in found.warnings


def test_when_the_cutoff_is_after_the_last_sale_then_the_gap_is_zero_and_warned(shop):
    found = shop.ingest(HEAD + "2024-01-01,a,1", cutoff="2024-01-03")
    assert_array_equal(found.sales, [[1, 0, 0]])
    assert "last sale is on 2024-01-01" in found.warnings


@pytest.mark.parametrize(
    ("frequency", "stamps"),
    [
        ("week", ["2024-01-03", "2024-01-10", "2024-01-17", "2024-01-24", "2024-01-31", "2024-02-07"]),
        ("month", ["2023-11-01", "2023-12-01", "2024-01-01", "2024-02-01", "2024-03-01", "2024-04-01"]),
        ("month", ["2023-11-15", "2023-12-15", "2024-01-15", "2024-02-15", "2024-03-15", "2024-04-15"]),
        ("month", ["2023-10-31", "2023-11-30", "2023-12-31", "2024-01-31", "2024-02-29", "2024-03-31"]),
    ],
)
def test_when_periods_are_stamped_then_history_and_horizon_keep_the_stamp(shop, frequency, stamps):
    found = shop.ingest(HEAD + f"{stamps[0]},a,1 {stamps[1]},a,2 {stamps[3]},a,3", frequency=frequency)
    assert_array_equal(found.sales, [[1, 2, 0, 3]])
    assert list(found.sales.columns) == list(pd.to_datetime(stamps[:4]))
    assert list(map(str, found.dataset.timeline.future())) == stamps[4:]


def test_when_the_cutoff_is_between_stamps_then_history_ends_at_the_earlier(shop):
    sales = HEAD + "2024-01-31,a,1 2024-02-29,a,2 2024-03-31,a,3"
    assert_array_equal(shop.ingest(sales, frequency="month", cutoff="2024-03-30").sales, [[1, 2]])


def daily(last, frequency="D"):
    return pd.DataFrame({"date": pd.date_range("2024-01-01", last, freq=frequency), "item": "a", "units": 1})


def test_when_the_last_week_is_incomplete_then_it_is_forecast_and_warned(shop):
    found = shop.ingest(daily("2024-01-17"), frequency="week")
    assert_array_equal(found.sales, [[7, 7]])
    assert "week from 2024-01-15 is incomplete" in found.warnings


def test_when_the_last_week_lacks_only_closed_weekdays_then_it_is_whole(shop):
    found = shop.ingest(daily("2024-01-19", "B"), frequency="week")
    assert_array_equal(found.sales, [[5, 5, 5]])
    assert not found.warnings


def test_when_weekly_rows_are_read_by_day_then_the_frequency_is_suggested(shop):
    assert "data.frequency: week" in shop.ingest(daily("2024-03-01", "7D")).warnings


def test_when_keys_look_alike_then_they_stay_apart_and_are_warned(shop):
    found = shop.ingest(HEAD + "2024-01-01,a~b,1 2024-01-01,AB,2 2024-01-01,007,3 2024-01-01,7,4")
    assert found.sales.iloc[:, 0].to_dict() == {"007": 3, "7": 4, "AB": 2, "a b": 1}
    assert "2 values of 'item' differ only by case or spaces, such as 'AB', 'a b'" in found.warnings


def test_when_an_attribute_changes_within_a_series_then_its_latest_sale_decides(shop):
    sales = "date,item,units,size 2024-01-01,a,1,big 2024-01-02,a,1,tiny 2024-01-03,a,1,big 2024-01-04,a,1,"
    found = shop.ingest(sales + " 2024-01-05,a,1,tiny", static=["size"], cutoff="2024-01-04")
    assert found.series["size"].tolist() == ["big"]
    assert "'size' changes within 1 series" in found.warnings


@pytest.mark.parametrize(
    ("rows", "keys", "expected"),
    [
        ("2024-01-01,a,1 2024-01-02,,1", {}, "'item' is empty"),
        ("2024-01-01,a,1 ,a,1", {}, "'date' is empty"),
        ("2024-01-01,a,1e30", {}, "'units' is 1e+30"),
        ("2024-01-01,a,", {}, "has a value in 'units'"),
        ("2024-01-05,a,1", {"cutoff": "2024-01-01"}, "after the cutoff 2024-01-01"),
        ("2024-01-01,a,1", {"target": "unit"}, "'units'"),
        ("2024-01-01,a,1", {"known": ["price"]}, "No table has the column 'price'"),
        ("2024-01-01,a,1 2024-01-02,a,1", {"frequency": "month"}, "do not complete one month"),
    ],
)
def test_when_the_sales_cannot_be_used_then_the_file_and_the_fault_are_named(shop, rows, keys, expected):
    message = shop.refusal(HEAD + rows, **keys)
    assert "sales.csv" in message and expected in message


def test_when_a_key_is_an_integer_in_parquet_then_it_keeps_its_type_and_joins_a_csv(shop):
    sales = daily("2024-01-02").assign(item=np.int32(7))
    found = shop.ingest(sales, {"items": "item,maker 007,x 7,y"}, brand="maker")
    assert found.dataset.key_types == {"item": "int32"}
    assert found.series.maker.to_dict() == {"7": "y"}
