"""All data here is synthetic."""

from datetime import date, timedelta

import pandas as pd
import pytest

from rayforecast.errors import DataError, JobError
from rayforecast.job.formats import FileFormat

DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(104)]


def sales(days=DAYS[:90]):
    return [{"date": d, "store": s, "item": i, "units": 2} for d in days for s in (1, 2) for i in "abc"]


def test_when_a_chain_has_side_tables_then_each_column_gets_its_role(start, total, tmp_path):
    job, notes = start(
        {
            "sales.csv": [{**row, "visits": row["date"].day} for row in sales()],
            "snap.csv": [{"date": d, "State": s, "snap": d.day % 2} for d in DAYS for s in ("CA", "TX")],
            "items.csv": {
                "item": list("abc"),
                "dept": list("xyz"),
                "category": list("ppq"),
                "brand": list("mmn"),
            },
            "stores.csv": {
                "store": [1, 2],
                "state": ["CA", "TX"],
                "lon": [-120.5, -99.5],
                "lat": [36.5, 31.5],
            },
            "prices.csv": [{"Date": d, "item": i, "price": 1.5} for d in DAYS for i in "abc"],
        }
    )
    data = job.data
    assert (data.date, data.keys, data.target, data.frequency) == ("date", ["store", "item"], "units", "day")
    assert (data.known, data.observed, data.static) == (["snap", "price"], ["visits"], ["state"])
    assert (data.categories, data.brand, data.location) == (["category", "dept"], "brand", ["lat", "lon"])
    assert (job.horizon, data.group, data.fill) == (14, ["store"], {"snap": 0, "price": "forward"})
    assert total(job) == 90 * 6 * 2
    text = (tmp_path / "jobs" / "job.yaml").read_text()
    assert 'sales: "../sales.csv"' in text and "GUESSED: the date column" in text
    assert "The horizon is 14 days." in notes


def test_when_sales_are_till_lines_then_they_are_summed_without_covariates(start, total):
    lines = [
        {
            "InvoiceNo": 500_000 + n,
            "StockCode": n % 3,
            "Quantity": 3,
            "InvoiceDate": f"{DAYS[n // 9]} 08:30:00",
        }
        | {"UnitPrice": n % 7 + 0.5, "CustomerID": 30_000 + n, "Country": "AB"[n % 2]}
        for n in range(800)
    ]
    job, notes = start({"till.csv": lines}, ["stockcode"])
    assert (job.data.date, job.data.keys, job.data.target) == ("InvoiceDate", ["StockCode"], "Quantity")
    assert job.data.covariates == job.data.attributes == []
    assert total(job) == 2400
    assert "named by" not in notes and "not used: 'InvoiceNo', 'UnitPrice'" in notes


@pytest.mark.parametrize(
    ("stamps", "frequency"),
    [
        (DAYS[3::7], "week"),
        (pd.date_range("2023-01-31", periods=9, freq="ME"), "month"),
        (["Jan-24", "Feb-24"], "month"),
    ],
)
def test_when_dates_are_spaced_then_the_frequency_follows(start, stamps, frequency):
    assert start({"sales.csv": sales(stamps)})[0].data.frequency == frequency


def test_when_the_table_is_wide_then_the_job_names_its_dates_and_values(start, total):
    job, _ = start({"wide.csv": {"sku": ["a", "b"], **{str(day): [1, 2] for day in DAYS[:30]}}})
    assert (job.data.keys, total(job)) == (["sku"], 90)


def test_when_names_say_nothing_then_the_keys_are_what_makes_rows_unique(start):
    rows = [
        {"t": d, "p": p, "kind": p * 2, "q": q, "v": d.day} for d in DAYS[:20] for p in "ab" for q in "xy"
    ]
    job, _ = start({"sales.csv": rows})
    assert (job.data.date, job.data.keys, job.data.target, job.data.static) == (
        "t",
        ["p", "q"],
        "v",
        ["kind"],
    )


@pytest.mark.parametrize("key", ["no", "1.5", "a: b #c", "[x], 'y\"", "*é\\"])
def test_when_names_look_like_yaml_then_they_stay_text(start, tmp_path, key):
    job, _ = start({"a: #1.csv": [{"date": day, key: "a", "units": 1} for day in DAYS[:9]]}, [key])
    assert (job.data.keys, job.data.sales) == ([key], str(tmp_path / "a: #1.csv"))


def test_when_a_table_cannot_be_joined_then_the_job_runs_without_it(start, tmp_path):
    twice = {"item": list("aab"), "size": [1, 2, 3]}
    tables = {"twice.csv": twice, "alien.csv": {"x": [1]}, "stores.csv": {"store": [1, 2], "area": [5, 6]}}
    job, notes = start({"sales.csv": sales(), **tables})
    assert (job.data.tables, job.data.static) == ([str(tmp_path / "stores.csv")], ["area"])
    assert "twice.csv are left out" in notes and "alien.csv is left out" in notes


def test_when_the_sales_are_ambiguous_then_the_job_does_not_settle_them(start, total, tmp_path):
    tables = {"sales.csv": sales(["03/04/2024", "04/04/2024"])}
    job, notes = start(tables)
    assert notes.startswith("The job will not run until") and "data.format.date_order" in notes
    with pytest.raises(DataError, match="date_order"):
        total(job)
    (tmp_path / "jobs" / "job.yaml").unlink()
    assert total(start(tables, settled=FileFormat(date_order="day_first"))[0]) == 24


def test_when_the_job_exists_or_a_key_does_not_then_nothing_is_written(start, tmp_path):
    with pytest.raises(JobError, match="Did you mean 'item'"):
        start({"sales.csv": sales()}, ["items"])
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs" / "job.yaml").write_text("mine")
    with pytest.raises(JobError, match="already exists"):
        start({"sales.csv": sales()})
    assert (tmp_path / "jobs" / "job.yaml").read_text() == "mine"
