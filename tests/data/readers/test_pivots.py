"""Headers of several rows, and rows that are sums of others. All data here is synthetic."""

import numpy as np
import pytest

from rayforecast.data.readers.totals import find_totals

DATES = ["2023-11-01", "2023-12-01", "2024-01-01"]


@pytest.mark.parametrize("form", ["text", "workbook"])
@pytest.mark.parametrize(
    ("header", "dates"),
    [
        (",2023,,2024 / item,Nov,Dec,Jan", DATES),
        ("item,2023,2023,2024 / ,11,12,1", DATES),
        ("Monthly sales / ,2023,,2024 / ,Qtr4,,Qtr1 / item,Nov,Dec,Jan", DATES),
        ("item,2023,,2024 / ,W51,W52,W01", ["2023-12-18", "2023-12-25", "2024-01-01"]),
        (",Jan 2024,,Feb 2024 / item,30,31,1", ["2024-01-30", "2024-01-31", "2024-02-01"]),
        (",2023,,2024 / item,Q3,Q4,Q1", ["2023-07-01", "2023-10-01", "2024-01-01"]),
        ("item,2023-11-01,2023-12-01,2024-01-01 / ,Wed,Fri,Mon", DATES),
        ("item,Sold,, / ,2023-11-01,2023-12-01,2024-01-01", DATES),
    ],
)
def test_when_a_date_is_spread_over_rows_of_the_header_then_it_is_put_together(exports, form, header, dates):
    lines = [*header.split(" / "), "A,5,9,4", "B,7,,"]
    if form == "text":
        exports.text("\n".join(lines))
    else:
        exports.workbook(sheet=[line.split(",") for line in lines])
    expected = [(day, "A", units) for day, units in zip(dates, (5, 9, 4), strict=True)]
    assert sorted(exports.rows()) == sorted([*expected, (dates[0], "B", 7)])


@pytest.mark.parametrize(
    "text",
    [
        ",2024-01,,2024-02,\nitem,units,value,units,value\nA,1,10,2,20\n",
        ",units,,value,\nitem,2024-01,2024-02,2024-01,2024-02\nA,1,2,10,20\n",
    ],
)
def test_when_each_date_has_several_columns_then_the_target_chooses_one(exports, text):
    assert exports.text(text).rows() == [("2024-01-01", "A", 1), ("2024-02-01", "A", 2)]
    assert "several columns for each date: 'units', 'value'" in exports.error(target="sales")


def test_when_one_year_heads_november_to_january_then_its_dates_are_not_guessed(exports):
    assert "may be a fiscal year" in exports.text(",2024,,\nitem,Nov,Dec,Jan\nA,1,2,3\n").error()


@pytest.mark.parametrize("first", ["A,,", "A,n/a,n/a", "A,1,2"])
def test_when_the_first_row_only_resembles_a_heading_then_it_is_data(exports, first):
    rows = exports.text(f"item,2024-01,2024-02\n{first}\nB,3,4\nC,5,1\n").rows(format={"empty": ["n/a"]})
    assert sum(row[2] or 0 for row in rows) == 13 + 3 * (first == "A,1,2")


def test_when_the_job_lists_totals_then_their_rows_are_left_out(exports):
    exports.text("date,item,units\n2024-01-01,A,2\n2024-01-01,Total,2\n")
    assert exports.rows(format={"totals": ["Total"]}) == [("2024-01-01", "A", 2)] and not exports.warnings


@pytest.mark.parametrize(("rate", "periods"), [(0.05, 64), (0.5, 12), (2, 3), (2, 6), (30, 3), (1000, 4)])
def test_when_many_series_are_unrelated_then_none_passes_for_a_total(rate, periods):
    random = np.random.default_rng(0)
    values = random.poisson(rate * random.lognormal(0, 1, (50_000, 1)), (50_000, periods)).astype(float)
    assert not find_totals(values, np.zeros(len(values), bool)).any()


def test_when_series_are_in_proportion_then_one_that_equals_two_others_is_kept():
    values = np.outer([1, 2, 3], np.arange(100.0, 124))
    assert not find_totals(values, np.zeros(3, bool)).any()
    assert find_totals(values, np.array([False, False, True])).tolist() == [False, False, True]
