"""Sales and dates as people keep them. All data here is synthetic."""

from datetime import date

import pytest
from pydantic import ValidationError

from rayforecast.data.readers.source import open_source
from rayforecast.job.data import DataSpec
from rayforecast.job.formats import FileFormat
from rayforecast.platform.runtime.workers import InlineWorkers

BY_COLUMN = {"layout": "column_per_series"}


def dates(exports, **data):
    return [row[0] for row in exports.rows(**data)]


@pytest.mark.parametrize(
    "form",
    [
        "{y}{w:02}",
        "{y}{w}",
        "{w:02}.{y}",
        "{w}/{y}",
        "{y}-{w:02}",
        "{y}.{w:02}",
        "{y}W{w}",
        "{y} Wk {w}",
        "Week {w}, {y}",
        "KW {w:02}/{y}",
    ],
)
def test_when_dates_are_week_numbers_then_each_is_its_monday(exports, form):
    exports.column("date", [form.format(y=y, w=w) for y, w in [(2015, 1), (2015, 53), (2016, 2)]])
    assert dates(exports, frequency="week") == ["2014-12-29", "2015-12-28", "2016-01-11"]


def test_when_only_a_late_row_or_another_file_shows_weeks_then_all_are_weeks(exports, small_pieces):
    exports.column("date", ["2023-01"] * 300 + ["2024-01"] * 300 + ["2024-13"])
    exports.parquet({"date": [202302], "item": ["A"], "units": [1]})
    assert set(dates(exports, frequency="week")) == {"2023-01-02", "2024-01-01", "2024-03-25", "2023-01-09"}


def test_when_a_weekly_job_has_a_table_of_months_then_they_stay_months(exports):
    exports.text("date,cpi\n2023-11,1\n2023-12,2\n2024-01,3\n")
    spec = DataSpec(
        sales="other", date="date", keys=["item"], target="units", frequency="week", known=["cpi"]
    )
    source = open_source(str(exports.folder), spec, InlineWorkers())
    assert source.read(source.pieces[0]).table["date"][0].as_py() == date(2023, 11, 1)


def test_when_week_numbers_are_read_by_day_then_the_frequency_is_named(exports):
    assert "data.frequency: week" in exports.column("date", ["12.2021", "13.2021"]).error()


@pytest.mark.parametrize(
    ("weeks", "starts"),
    [
        ("retail", ["2023-01-29", "2024-01-28", "2024-02-04"]),
        ("us", ["2023-01-01", "2023-12-31", "2023-12-31"]),
    ],
)
def test_when_weeks_are_not_iso_then_the_job_says_how_they_count(exports, weeks, starts):
    exports.column("date", ["202301", "202353", "202401"])
    assert "2023 has no week 53 in ISO weeks. Set data.format.weeks" in exports.error(frequency="week")
    assert dates(exports, frequency="week", format={"weeks": weeks}) == starts


def test_when_weeks_are_marked_as_fiscal_then_they_are_not_taken_for_iso(exports):
    exports.column("date", ["FY22 W01", "FY2022-W02"])
    assert "data.format.weeks" in exports.error(frequency="week")
    assert dates(exports, frequency="week", format={"weeks": "retail"}) == ["2022-01-30", "2022-02-06"]


@pytest.mark.parametrize("text", ["2023Q3", "2023-q3", "Q3 2023", "Q3-23", "3Q23"])
def test_when_a_date_is_a_quarter_then_it_is_its_first_day(exports, text):
    assert dates(exports.column("date", [text])) == ["2023-07-01"]


def test_when_quarters_or_weeks_sum_shorter_periods_then_they_are_not_counted_again(exports):
    exports.text("item,2024-01,2024-02,2024-03,Q1 2024\nA,1,2,3,6\n")
    assert [row[2] for row in exports.rows()] == [1, 2, 3]
    assert "left out: 'Q1 2024'" in exports.warnings
    assert "subtotal" in exports.column("date", ["2024-01", "2024-02", "Q1 2024"]).error()
    assert "subtotal" in exports.column("date", ["2024-01-01", "Week 1 2024"]).error()


@pytest.mark.parametrize(
    ("parts", "cells", "day"),
    [
        ({"year": "a", "week": "b"}, "2021,W02,", "2021-01-11"),
        ({"year": "a", "month": "b"}, "2021,März,", "2021-03-01"),
        ({"year": "a", "quarter": "b"}, "21,Q4,", "2021-10-01"),
        ({"year": "c", "month": "b", "day": "a"}, "3.0E+00,4.0,2021", "2021-04-03"),
    ],
)
def test_when_a_date_is_in_several_columns_then_it_is_put_together(exports, parts, cells, day):
    exports.text(f"a,b,c,item,units\n{cells},A,5\nTotal,,,,5\n")
    assert exports.rows(format={"date_parts": parts}) == [(day, "A", 5)]


def test_when_parts_make_no_date_then_the_row_is_named(exports):
    settings = {"date_parts": {"year": "y", "month": "m", "day": "d"}}
    assert "row 3" in exports.text("y,m,d,item,units\n2023,2,28,A,1\n2023,2,29,A,1\n").error(format=settings)
    assert "month empty" in exports.text("y,m,d,item,units\n2023,,28,A,1\n").error(format=settings)


def test_when_the_date_column_is_a_week_or_month_number_then_the_year_beside_it_counts(exports):
    exports.parquet({"week": [2], "item": ["A"], "units": [1]}, "year=2021/a.parquet")
    exports.text("Year,week,item,units\n2021,3,A,1\n1999,2021-01-25,A,1\n")
    found = [str(row[0]) for row in exports.rows(date="week", frequency="week")]
    assert sorted(found) == ["2021-01-11", "2021-01-18", "2021-01-25"]


def test_when_each_row_is_a_year_of_months_then_it_is_unpivoted(exports):
    exports.text("item,year,Jan,Feb,Mar,Q1\nA,2023,1,2,,3\nA,2024,4,,,4\n")
    rows = exports.rows(frequency="month", format={"date_parts": {"year": "year"}})
    assert sorted(rows) == [("2023-01-01", "A", 1), ("2023-02-01", "A", 2), ("2024-01-01", "A", 4)]


@pytest.fixture
def coded(tmp_path):
    (tmp_path / "stores.csv").write_text("store,size\n1,2\n")
    (tmp_path / "calendar.csv").write_text(
        "date,d,wk\n2024-03-01,d_1,9\n2024-03-02,d_2,9\n2024-03-04,d_3,10\n"
    )
    tables = [str(tmp_path / "stores.csv"), str(tmp_path / "calendar.csv")]
    return lambda code: {"tables": tables, "format": {"date_code": code}}


def test_when_sales_are_dated_by_a_code_then_the_calendar_gives_the_dates(exports, coded):
    assert exports.text("item,d_1,D3\nA,4,5\n").rows(**coded("d")) == [
        ("2024-03-01", "A", 4),
        ("2024-03-04", "A", 5),
    ]
    assert dates(exports.text("wk,item,units\n10,A,1\n9,A,1\n"), **coded("wk")) == [
        "2024-03-04",
        "2024-03-01",
    ]


def test_when_the_calendar_lacks_a_code_then_no_sale_is_dropped(exports, coded, tmp_path):
    assert "no date for the heading 'd_4'" in exports.text("item,d_1,d_4\nA,4,5\n").error(**coded("d"))
    assert "row 3: 'wk' is '11'" in exports.text("wk,item,units\n10,A,1\n11,A,1\n").error(**coded("wk"))
    assert "No table has both" in exports.error(**coded("week"))
    (tmp_path / "calendar.csv").write_text("date,wk\n2023-03-06,10\n2024-03-04,10\n")
    assert "does not name one period" in exports.error(**coded("wk"))


def test_when_each_product_has_a_column_then_each_is_a_series(exports):
    exports.text("date,tea,007,Weekday,promo,Total\n2024-01-01,1,,Mon,0,1\n2024-01-02,3,4,Tue,1,7\n")
    message = exports.error(format=BY_COLUMN)
    assert "'Weekday' is 'Mon'" in message and "data.format.ignore" in message
    exports.parquet({"date": [date(2024, 1, 3), date(2024, 1, 4)], "jam": [5, None], "promo": [0, 1]})
    assert exports.rows(known=["promo"], format=BY_COLUMN | {"ignore": ["weekday"]}) == [
        ("2024-01-01", "tea", 1, 0),
        ("2024-01-02", "tea", 3, 1),
        ("2024-01-02", "007", 4, 1),
        ("2024-01-03", "jam", 5, 0),
        ("2024-01-04", "jam", None, 1),
    ]
    assert "totals are left out: 'Total'" in exports.warnings


def test_when_each_row_is_a_unit_then_rows_are_counted(exports):
    exports.text("date,receipt,item\n2024-01-01,77,A\n2024-01-01,77,A\n")
    assert exports.rows(format={"layout": "row_per_unit"}) == [("2024-01-01", "A", 1)] * 2
    assert "would replace" in exports.error(target="receipt", format={"layout": "row_per_unit"})


def test_when_there_is_no_key_then_the_one_series_is_named_after_the_target(exports):
    exports.text("date,Total\n2024-01-01,7\n")
    assert exports.rows(keys=[], target="Total") == [("2024-01-01", "Total", 7)]
    assert not exports.warnings
    spec = DataSpec(sales="a", date="date", keys=[], target="y")
    assert DataSpec(**spec.model_dump()) == spec and spec.keys == ["series"]


@pytest.mark.parametrize("form", ["text", "title", "workbook"])
def test_when_there_is_no_header_then_the_job_can_name_the_columns(exports, form):
    rows = [["2024-01-01", "", "A", "3"], ["2024-01-02", "x", "B", "4"]]
    text = "".join(";".join(row) + "\n" for row in rows)
    if form == "workbook":
        exports.workbook(sheet=rows)
    else:
        exports.text("Till 4\n\n" * (form == "title") + text, encoding="utf-8-sig")
    assert "seems to lack a header row" in exports.error()
    named = {"header": ["date", "note", "item", "units"]}
    assert exports.rows(format=named) == [("2024-01-01", "A", 3), ("2024-01-02", "B", 4)]
    assert "names 2" in exports.error(format={"header": ["date", "item"]})


@pytest.mark.parametrize(
    "settings", [{"date_parts": {"week": "w"}}, {"date_parts": {"year": "a", "day": "b"}}, {"ignore": ["a"]}]
)
def test_when_format_keys_do_not_fit_together_then_they_are_refused(settings):
    with pytest.raises(ValidationError):
        FileFormat(**settings)
