from datetime import UTC, date, datetime

import pyarrow as pa
import pytest


def dates(exports, **data):
    return [row[0] for row in exports.rows(**data)]


def units(exports, **data):
    return [row[2] for row in exports.rows(**data)]


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2024-01-31",
            "2024/1/31",
            "2024.01.31",
            "31/01/2024",
            "1/31/2024",
            "31.1.24",
            "01-31-24",
            "20240131",
        ),
        *(
            "31 Jan 2024",
            "31-JAN-24",
            "January 31st, 2024",
            "Wed, 31 Jan 2024",
            "31. Januar 2024",
            "31JAN2024",
        ),
        *("45322", "45322.99", "2024-W05-3", "2024年1月31日", " 2024-01-31 ", "1/31/2024 11:59 PM"),
        *("2024-01-31T23:30:00-08:00", "2024-01-31 00:15:00.123+09:00", "2024-01-31T23:59:59Z"),
    ],
)
def test_when_a_date_has_any_usual_form_then_it_is_read(exports, text):
    assert dates(exports.column("date", [text])) == ["2024-01-31"]


@pytest.mark.parametrize("text", ["2024-03", "03/2024", "March 2024", "Mar-24", "202403", "März 2024"])
def test_when_only_the_month_is_given_then_it_is_its_first_day(exports, text):
    assert dates(exports.column("date", [text]), frequency="month") == ["2024-03-01"]


@pytest.mark.parametrize(("proof", "read"), [("13/04/2024", "2024-04-03"), ("04/13/2024", "2024-03-04")])
def test_when_another_file_shows_the_order_then_it_holds_for_all(exports, proof, read):
    exports.column("date", ["03/04/2024"]).column("date", [proof], "b.csv")
    assert dates(exports) == [read, "2024-04-13"]


def test_when_only_the_end_of_a_large_file_decides_then_it_is_found(exports, small_pieces):
    lines = ["03/04/2024;A;1,234;\n"] * 600 + ["04/13/2024;A;1,5;Easter\n"]
    rows = exports.text("date;item;units;feast\n" + "".join(lines)).rows(known=["feast"])
    assert set(rows) == {("2024-03-04", "A", 1.234, None), ("2024-04-13", "A", 1.5, "Easter")}


def test_when_nothing_shows_the_order_then_the_job_must(exports):
    message = exports.column("date", ["01/01/2024", "03/04/2024"]).error()
    assert "a.csv, row 3: 'date' is '03/04/2024'" in message
    assert "data.format.date_order to day_first or month_first" in message
    assert dates(exports, format={"date_order": "month_first"})[1] == "2024-03-04"


def test_when_the_year_may_come_first_then_the_job_must_say(exports):
    assert "day_first or year_first" in exports.column("date", ["24/01/05", "24/01/25"]).error()
    assert dates(exports, format={"date_order": "year_first"}) == ["2024-01-05", "2024-01-25"]


def test_when_files_prove_two_orders_then_both_are_shown(exports):
    message = exports.column("date", ["13/04/2024"]).column("date", ["04/14/2024"], "b.csv").error()
    assert all(text in message for text in ("'13/04/2024'", "a.csv, row 2", "'04/14/2024'", "b.csv, row 2"))
    assert "b.csv, row 2: 'date' is '04/14/2024', but" in exports.error(format={"date_order": "day_first"})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0224-01-31", "which is no date in the years 1900 to 2199"),
        ("31/01/0224", "which is no date"),
        ("2023-02-29", "which is no date"),
        ("soon", "which is not a date"),
        ("2024", "which is not a date"),
        ("Jan-24", "which is not a date"),
        ("13/04/2024", "in another form than '2024-01-30'"),
        ("45322", "in another form"),
    ],
)
def test_when_a_date_is_wrong_then_the_error_shows_it(exports, text, complaint):
    message = exports.column("date", ["2024-01-30", text]).error()
    assert f"a.csv, row 3: 'date' is {text!r}, {complaint}" in message


def test_when_a_parquet_year_is_mistyped_then_the_error_shows_it(exports):
    exports.parquet({"date": [date(2024, 1, 1), date(224, 1, 2)], "item": ["A", "A"], "units": [1, 1]})
    assert "a.parquet, row 2: 'date' is 0224-01-02" in exports.error()


def test_when_clocks_change_then_a_timestamp_counts_on_its_local_date(exports):
    hours = [(3, 30, 22), (3, 30, 23), (3, 31, 21), (3, 31, 22), (10, 27, 22), (10, 27, 23)]
    moments = [datetime(2024, *hour, 30, tzinfo=UTC) for hour in hours]
    local = [f"2024-{day}" for day in ("03-30", "03-31", "03-31", "04-01", "10-27", "10-28")]
    rest = {"item": ["A"] * 6, "units": [1] * 6}
    assert (
        dates(exports.parquet({"date": pa.array(moments, pa.timestamp("ns", "Europe/Paris")), **rest}))
        == local
    )
    exports.parquet({"date": moments, **rest}).column("date", [moment.isoformat() for moment in moments])
    assert dates(exports) == [str(moment.date()) for moment in moments] * 2
    assert dates(exports, format={"timezone": "Europe/Paris"}) == local * 2


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, 1234.5) for text in ("1,234.50", "1.234,5", "1 234,5", "1\u202f234,50 €", "CHF 1'234.50")),
        *((text, -12.5) for text in ("-$12.50", "£-12.5", "(12.50)", "12,5-", "\u221212.5", "-1.25E+1")),
        *(("1,234,567", 1234567), ("1.234.567", 1234567), ("₹1,23,456", 123456), ("0,125", 0.125)),
        *(("1.234", 1.234), (" +7 ", 7), (".5", 0.5), ("15%", 0.15), ("", None), ("NA", None)),
    ],
)
def test_when_a_number_has_any_usual_form_then_it_is_read(exports, text, value):
    assert units(exports.column("units", [text])) == [value]


@pytest.mark.parametrize(
    ("text", "delimiter", "values"), [("1,234", ",", (1234, 1.234)), ("1.234", ";", (1.234, 1234))]
)
def test_when_nothing_shows_the_decimal_mark_then_the_job_must(exports, text, delimiter, values):
    message = exports.column("units", ["5", text], delimiter=delimiter).error()
    assert f"a.csv, row 3: 'units' is {text!r}" in message and "data.format.decimal" in message
    assert tuple(units(exports, format={"decimal": mark})[1] for mark in ".,") == values


@pytest.mark.parametrize(("proof", "value"), [("2,5", 1.234), ("2.5", 1234), ("2,000,000", 1234)])
def test_when_another_file_shows_the_decimal_mark_then_it_holds(exports, proof, value):
    assert units(exports.column("units", ["1,234"]).column("units", [proof], "b.csv"))[0] == value


def test_when_a_column_has_both_decimal_marks_then_the_odd_one_is_shown(exports):
    message = exports.column("units", ["1.5", "2.5", "3,5"]).error()
    assert "row 4: 'units' is '3,5', but the column's decimal mark is '.'" in message


@pytest.mark.parametrize("text", ["n/a", "-", "12 pcs", "#DIV/0!", "1,2,3", "inf", "yes", "1_000"])
def test_when_a_number_column_has_text_then_the_error_shows_it(exports, text):
    message = exports.column("units", ["1", text]).error()
    assert f"a.csv, row 3: 'units' is {text!r}, which is not a number" in message
    assert "data.format.empty" in message
    assert units(exports, format={"empty": [text]}) == [1, None]


def test_when_a_covariate_has_one_word_among_numbers_then_the_job_must_say_what_it_holds(exports):
    assert "data.format.labels" in exports.column("size", ["10", "12", "XL"]).error(known=["size"])
    rows = exports.rows(known=["size"], format={"labels": ["size"]})
    assert [row[3] for row in rows] == ["10", "12", "XL"]


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["TRUE", "false", ""], [1, 0, None]),
        (["0", "a", "b"], ["0", "a", "b"]),
        (["NA", "EU"], ["NA", "EU"]),
        (["NO", "SE"], ["NO", "SE"]),
        (["01234", "90210"], ["01234", "90210"]),
    ],
)
def test_when_a_covariate_is_text_then_its_values_decide_its_kind(exports, texts, values):
    assert [row[3] for row in exports.column("extra", texts).rows(known=["extra"])] == values


def test_when_keys_look_like_numbers_or_gaps_then_they_stay_as_written(exports):
    keys = ["007", "7", "7.0", "NA", "null", "1e3", "a", "A", "A "]
    assert [row[1] for row in exports.column("item", [*keys, " "]).rows()] == [*keys, None]
