"""What `init` makes of the sales. All data here is synthetic."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from rayforecast.errors import DataError

DAYS = [date(2023, 3, 1) + timedelta(day) for day in range(70)]
MONDAYS = [date(2020, 10, 5) + timedelta(weeks=week) for week in range(30)]


def grid(**columns):
    """A row for each combination, with `n` as a quantity."""
    rows = pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame(index=False)
    return rows.assign(n=np.random.default_rng(0).poisson(9, len(rows)))


def till(count=600, **columns):
    """Lines in order of time, with a random choice from each list."""
    random = np.random.default_rng(1)
    days = np.sort(random.integers(len(DAYS), size=count))
    return pd.DataFrame(
        {"Date": [DAYS[d] for d in days]} | {k: random.choice(v, count) for k, v in columns.items()}
    )


@pytest.mark.parametrize("name", ["sales.csv", "sales.parquet"])
def test_when_keys_are_unnamed_numbers_then_their_values_show_them(start, name):
    rows = grid(when=DAYS, a=[3, 5], b=range(101, 141)).sample(frac=0.4, random_state=0)
    job, notes = start({name: rows.assign(wd=[day.weekday() for day in rows["when"]])})
    assert (job.data.keys, job.data.target) == (["a", "b"], "n")
    assert f"Read 80 series, 2023-03-01 to 2023-05-09, {rows.n.sum():,} in all." in notes


def test_when_a_few_rows_repeat_then_the_keys_are_still_found(start):
    rows = grid(date=DAYS, store=[1, 2], aisle=[4, 5, 6]).rename(columns={"n": "sales"})
    assert start({"s.csv": pd.concat([rows, rows[:4].assign(sales=-1)])})[0].data.keys == ["store", "aisle"]


def test_when_till_lines_can_be_summed_in_several_ways_then_the_others_are_listed(start):
    rows = till(**{"Product name": list("wxyz"), "Category": ["hot", "cold"], "Payment": ["cash", "card"]})
    rows = rows.assign(**{"Order": [f"#{n // 2}" for n in rows.index], "Qty": 2, "Line item id": rows.index})
    rows["SKU"] = rows["Product name"].where(rows["Product name"] == "w")
    job, notes = start({"orders.csv": rows})
    assert (job.data.keys, job.data.target) == (["Product name"], "Qty")
    assert "'Category' (2 series)" in notes and "'SKU' (1 series; empty in" in notes


def test_when_till_lines_have_stores_then_a_series_is_a_product_in_a_store(start):
    rows = till(store_id=[3, 8], product_id=[11, 12, 13], transaction_qty=[1, 2], unit_price=[2.5, 3.5])
    rows = rows.assign(transaction_id=rows.index, store_location=rows.store_id.map({3: "Quay", 8: "Hill"}))
    data = start({"s.csv": rows})[0].data
    assert (data.keys, data.target) == (["store_id", "product_id"], "transaction_qty")


@pytest.mark.parametrize(
    "numbers",
    [
        lambda rows: {"Receipt No": rows.index // 2},
        lambda rows: {"x": 7000 + 3 * rows.index},
        lambda rows: {"x": rows.groupby("Date").cumcount()},
        lambda rows: {"Sales Order": rows.index, "Price": 2.5 + rows.index % 3},
    ],
)
def test_when_no_column_is_a_quantity_then_rows_are_counted(start, total, numbers):
    rows = till(Drink=["tea", "cola", "milk"])
    job, _ = start({"till.csv": rows.assign(**numbers(rows))})
    assert (job.data.keys, job.data.format.layout, total(job)) == (["Drink"], "row_per_unit", 600)


def test_when_a_till_has_only_receipts_then_they_are_counted_as_one_series(start, ingested):
    dataset = ingested(start({"till.csv": till().assign(Receipt=range(600))})[0])
    assert (dataset.series, sum(dataset.period_sales)) == (1, 600)


def test_when_there_is_only_a_header_then_that_is_said(start):
    with pytest.raises(DataError, match="no rows"):
        start({"s.csv": "date,item,units\n"})


def test_when_a_quantity_is_not_a_number_then_rows_are_not_counted_in_its_place(start):
    job, notes = start({"till.csv": till(Item=["a", "b"], Qty=["1 pc", "2 pcs"])})
    assert job.data.target == "Qty" and "not a number" in notes


@pytest.mark.parametrize("products", [["bread", "milk"], ["tea_sales", "jam_sales"], ["45001", "45002"]])
def test_when_each_product_has_a_column_then_all_are_series(start, ingested, products):
    columns = {name: np.arange(70) % 5 + 2 for name in products}
    extras = {
        "Month": [day.month for day in DAYS],
        "Day name": [f"{day:%a}" for day in DAYS],
        "promo": [0, 1] * 35,
    }
    job, _ = start({"s.csv": {"datum": DAYS, **columns, "Total": 2 * columns[products[0]], **extras}})
    dataset = ingested(job)
    assert (dataset.series, sum(dataset.period_sales), job.data.observed) == (2, 560, ["promo"])


def test_when_products_are_named_like_other_things_then_they_are_still_series(start, ingested):
    products = dict.fromkeys(["Chair", "Lamp", "Table", "Rain jacket"], np.arange(70) % 9)
    job, _ = start({"s.csv": {"date": DAYS, **products, "rain": np.arange(70) % 4}})
    assert (ingested(job).series, job.data.observed) == (4, ["rain"])


def test_when_only_customers_part_the_rows_then_they_are_the_series(start):
    assert start({"s.csv": grid(date=DAYS, customer=["Acme", "Bolt"])})[0].data.keys == ["customer"]


def test_when_a_column_mixes_digits_and_letters_then_it_holds_labels(start):
    data = start({"s.csv": grid(date=DAYS, item=["a"]).assign(holiday=list("000000000a") * 7)})[0].data
    assert (data.observed, data.format.labels) == (["holiday"], ["holiday"])


def test_when_a_key_differs_by_a_final_mark_then_it_is_named(start):
    assert "'tea.', and the same without" in start({"s.csv": till(Item=["tea", "tea."], Qty=[1])})[1]


def test_when_stores_are_rows_and_products_are_columns_then_both_are_keys(start, ingested):
    job, _ = start({"s.csv": grid(date=DAYS, shop=["n", "s"]).assign(cake=3, pie=[4, 5] * 70)})
    assert (job.data.keys, ingested(job).series) == (["shop", "item"], 6)


def test_when_one_series_has_covariates_then_they_are_not_series(start, tmp_path):
    weekday = [f"{day:%A}" for day in DAYS]
    job, _ = start({"s.csv": {"day": DAYS, "sales": range(70), "humid": np.arange(70) % 9, "wd": weekday}})
    assert (job.data.format.layout, job.data.target, job.data.observed) == (
        "single_series",
        "sales",
        ["humid"],
    )
    assert "keys: []" in (tmp_path / "jobs" / "job.yaml").read_text()


def test_when_the_user_names_the_target_then_the_rest_follows(start):
    job, notes = start({"s.csv": {"day": DAYS, "tea": 2, "jam": range(70)}}, given={"target": "tea"})
    assert (job.data.target, job.data.observed) == ("tea", ["jam"]) and "140 in all" in notes


def test_when_there_is_no_header_then_the_columns_get_names(start, total):
    rows = till(item=["a", "b", "c"], qty=[1, 2, 3]).assign(receipt=lambda rows: 500 + rows.index // 2)
    job, notes = start({"till.csv": rows.to_csv(header=False, index=False)})
    assert "seems to lack a header row" in notes
    assert (job.data.keys, total(job)) == (["column_2"], rows.qty.sum())


def test_when_a_few_lines_have_no_item_then_they_are_named_and_skipped(start, total):
    rows = till(Item=["a", "b", "c"], Qty=[1], Branch=["Quay"])
    rows.loc[[10, 20, 30], "Item"] = None
    job, notes = start({"till.csv": rows})
    assert (job.data.keys, job.data.skip_empty_keys, total(job)) == (["Item"], True, 597)
    assert "row 12" in notes


def test_when_keys_look_the_same_then_they_are_merged(start, ingested):
    job, _ = start({"till.csv": till(Item=["caf\u00e9", "cafe\u0301", "tea", "tea "], Qty=[1])})
    assert job.data.merge_similar_keys and ingested(job).series == 2


def test_when_exports_overlap_then_each_sale_counts_once(start, total, tmp_path):
    rows = grid(date=DAYS, store=[1, 2], aisle=[7, 8]).rename(columns={"n": "units"})
    (tmp_path / "sales").mkdir()
    rows[:200].to_csv(tmp_path / "sales" / "a.csv", index=False)
    rows[120:].to_csv(tmp_path / "sales" / "b.csv", index=False)
    job, _ = start({"sales": None})
    assert (job.data.keys, job.data.overlap, total(job)) == (["store", "aisle"], "latest", rows.units.sum())


def test_when_the_last_periods_are_all_zero_then_the_cutoff_is_before_them(start):
    rows = grid(week=MONDAYS, sku=["a", "b"]).assign(n=lambda rows: (rows.n + 1) * (rows.week < MONDAYS[24]))
    assert start({"s.csv": rows})[0].cutoff == MONDAYS[23]


@pytest.mark.parametrize(
    "columns",
    [
        lambda y, w: {"period": f"{y}{w:02}"},
        lambda y, w: {"yrwk": f"{y}{w:02}"},
        lambda y, w: {"KW": f"{w:02}/{y}"},
        lambda y, w: {"Jahr": y, "Woche": w},
        lambda y, w: {"ISO Year": y, "Week No": f"W{w}"},
    ],
)
def test_when_dates_are_week_numbers_then_the_job_is_weekly(start, columns):
    rows = [columns(*day.isocalendar()[:2]) | {"item": i, "units": 2} for day in MONDAYS for i in "ab"]
    job, notes = start({"s.csv": rows})
    assert job.data.frequency == "week" and "2 series, 2020-10-05 to 2021-04-26, 120 in all" in notes


def test_when_a_year_has_a_week_that_iso_lacks_then_weeks_are_retail(start):
    rows = [{"week": code, "item": "a", "units": 1} for code in [*range(202340, 202354), 202401]]
    job, notes = start({"s.csv": rows})
    assert job.data.format.weeks == "retail" and "to 2024-02-04" in notes


@pytest.mark.parametrize(
    ("rows", "frequency", "span"),
    [
        (grid(period=range(202301, 202313), item=["a"]), "month", "2023-01-01 to 2023-12-01"),
        (
            grid(year=[2022, 2023], month=["Jan", "Feb", "Mar"], item=["a"]),
            "month",
            "2022-01-01 to 2023-03-01",
        ),
        (grid(Year=[2023], Month=[1, 2], Day=range(1, 29), item=["a"]), "day", "2023-01-01 to 2023-02-28"),
        (grid(year=[2021, 2022], quarter=[1, 2, 3, 4], item=["a"]), "quarter", "2021-01-01 to 2022-10-01"),
        (
            grid(item=["a"], year=[2023]).rename(columns={"n": "Jan"}).assign(Feb=1, Mar=2),
            "month",
            "to 2023-03-01",
        ),
        (
            {"item": ["a"], **{f"2023{week:02}": [1] for week in range(1, 21)}},
            "week",
            "2023-01-02 to 2023-05-15",
        ),
    ],
)
def test_when_dates_are_numbers_or_parts_then_they_are_put_together(start, rows, frequency, span):
    job, notes = start({"s.csv": rows})
    assert (job.data.frequency, job.data.keys) == (frequency, ["item"]) and span in notes


def test_when_days_are_numbered_and_no_calendar_is_given_then_the_message_is_short(start):
    with pytest.raises(DataError, match=r"900 numbered columns.*calendar") as caught:
        start({"s.csv": {"item": ["a"], **{f"d_{n}": [1] for n in range(900)}}})
    assert len(str(caught.value)) < 400


def test_when_sales_have_a_period_code_then_the_calendar_dates_them(start):
    calendar = {"week_key": range(11, 41), "starts": MONDAYS}
    job, notes = start({"s.csv": grid(week_key=range(11, 35), item=["a", "b"]), "weeks.csv": calendar})
    assert (job.data.frequency, job.data.format.date_code) == ("week", "week_key")
    assert "2 series, 2020-10-05 to 2021-03-15" in notes
