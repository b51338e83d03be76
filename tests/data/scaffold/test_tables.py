"""What `init` makes of side tables. All data here is synthetic."""

from datetime import date, timedelta

import pytest

DAYS = [date(2023, 3, 1) + timedelta(day) for day in range(120)]
SALES = [
    {"date": day, "store": store, "item": item, "units": 3 + day.day % 4}
    for day in DAYS[:90]
    for store in (1, 2)
    for item in "ab"
]


@pytest.fixture
def with_tables(start, ingested):
    """The `data` of the job, which must run with every table, and the notes."""

    def with_tables(**tables):
        job, notes = start({"sales.csv": SALES} | {f"{name}.csv": rows for name, rows in tables.items()})
        assert len(job.data.inputs) == 1 + len(tables), notes
        ingested(job)
        return job.data, notes

    return with_tables


def test_when_a_table_is_about_people_then_those_columns_are_never_used(with_tables):
    stores = {
        "store": [1, 2],
        "region": ["n", "s"],
        "staff": [12, 30],
        "Store Manager": ["Xq Zv", "Wk Yt"],
        "lead": ["Maria Lopez", "Chan, David"],
        "reach": ["+44 20 7946 0000", "(555) 010-0199"],
        "Phone": [5550100100, 5550100101],
        "desk": ["a@example.com", "b@example.com"],
    }
    shifts = [
        {"date": d, "store": 1, "on duty": ["Ann Lee", "Tom Ray"][d.day % 2], "hours": d.day % 3}
        for d in DAYS
    ]
    data, notes = with_tables(stores=stores, shifts=shifts)
    assert (data.static, data.covariates) == (["region", "staff"], ["hours"])
    assert "never used: 'Store Manager', 'lead', 'reach', 'Phone', 'desk', 'on duty'" in notes


@pytest.mark.parametrize(("first", "last"), [("from", "to"), ("Promo Start", "Promo End"), ("date", "until")])
def test_when_promotions_are_ranges_then_they_are_known_and_absent_elsewhere(with_tables, first, last):
    rows = {"promo_id": [7, 8], "item": ["a", "b"], first: [DAYS[5], DAYS[95]], last: [DAYS[9], DAYS[99]]}
    data, _ = with_tables(offers=rows | {"pct_off": [10, 20], "mechanic": ["bogof", "cut"]})
    assert [(columns.start, columns.end) for columns in data.ranges] == [(first, last)]
    assert (data.known, data.fill) == (["pct_off", "mechanic"], {"pct_off": 0, "mechanic": "none"})


def test_when_ranges_have_no_values_then_they_are_not_taken_for_the_assortment(start):
    job, notes = start(
        {"sales.csv": SALES, "list.csv": {"item": ["a"], "start": [DAYS[5]], "end": [DAYS[9]]}}
    )
    assert job.data.assortment is None and "add a column of 1s" in notes


@pytest.mark.parametrize("column", ["date", "valid_from"])
def test_when_prices_are_listed_as_they_change_then_they_hold_through_the_horizon(with_tables, column):
    data, _ = with_tables(
        prices={"item": list("aab"), column: [DAYS[0], DAYS[40], DAYS[0]], "price": [2, 3, 4]}
    )
    assert (data.known, data.price) == (["price"], "price")
    assert data.sparse == ["price"] if column == "date" else data.ranges[0].start == column


def test_when_daily_prices_stop_with_the_sales_then_they_are_only_observed(with_tables):
    data, _ = with_tables(prices=[{"date": d, "item": i, "price": 2.5} for d in DAYS[:90] for i in "ab"])
    assert (data.observed, data.price) == (["price"], None)


def test_when_a_list_has_only_the_holidays_then_it_is_known_whatever_its_date_is_called(with_tables):
    holidays = {"day": [DAYS[3], DAYS[40], DAYS[40], DAYS[95]], "name": list("wxyz"), "type": list("HHEH")}
    data, notes = with_tables(stores={"store": [1, 2], "type": ["A", "B"], "area": [5, 9]}, holidays=holidays)
    assert (data.known, data.sparse, data.static) == (["name"], ["name"], ["area"])
    assert data.format.date_names == ["day"] and "'type' is left out" in notes


@pytest.mark.parametrize("codes", [["wk"], ["year", "week"]])
def test_when_prices_have_a_week_code_then_the_calendar_dates_them(with_tables, codes):
    def coded(day):
        year, week, _ = day.isocalendar()
        return dict(zip(codes, [year * 100 + week] if len(codes) == 1 else [year, week], strict=True))

    calendar = [{"date": d, "weekday": f"{d:%A}", "n": i, **coded(d)} for i, d in enumerate(DAYS)]
    prices = [{"item": i, **coded(d), "sell_price": 2.5, "cost_price": 1.5} for d in DAYS[::7] for i in "ab"]
    data, _ = with_tables(prices=prices, calendar=calendar)
    assert (data.known, data.price, data.observed) == (["sell_price", "cost_price"], "sell_price", [])


def test_when_days_are_numbered_then_the_calendar_dates_the_headings(start, total):
    ids = {"id": ["a_1", "b_1"], "item_id": ["a", "b"], "dept_id": ["x", "x"], "store_id": [1, 1]}
    calendar = [
        {
            "date": d,
            "wday": d.isoweekday(),
            "d": f"d_{n + 1}",
            "event_name_1": "Fair" if n % 50 == 0 else None,
        }
        for n, d in enumerate(DAYS)
    ]
    job, _ = start({"s.csv": ids | {f"d_{n + 1}": [1, 2] for n in range(90)}, "calendar.csv": calendar})
    assert (job.data.keys, job.data.attributes, total(job)) == (["store_id", "item_id"], ["dept_id"], 270)
    assert (job.data.known, job.data.format.date_code) == (["event_name_1"], "d")
    assert job.data.fill == {"event_name_1": "none"}


def test_when_a_column_is_in_two_tables_then_it_is_known_as_far_as_either_goes(start):
    sales = [row | {"IsHoliday": row["date"].day == 1} for row in SALES]
    job, _ = start({"s.csv": sales, "f.csv": [{"date": d, "IsHoliday": d.day == 1} for d in DAYS]})
    assert job.data.known == ["IsHoliday"]


def test_when_columns_say_open_and_in_stock_then_they_get_those_keys(with_tables):
    data, notes = with_tables(
        hours=[{"date": d, "store": s, "Is Open": d != DAYS[100]} for d in DAYS for s in (1, 2)],
        shelf=[{"date": d, "item": i, "On Hand": d.day, "out_of_stock": 0} for d in DAYS[:90] for i in "ab"],
    )
    assert (data.open, data.in_stock, data.covariates) == ("Is Open", "On Hand", ["out_of_stock"])
    assert "'out_of_stock' is an ordinary covariate" in notes and "data.holidays" in notes


@pytest.mark.parametrize(
    ("name", "first", "last"), [("life", "listed", "delisted"), ("assortment", "start_date", "end_date")]
)
def test_when_a_table_says_when_items_are_on_sale_then_it_is_the_assortment(with_tables, name, first, last):
    rows = {
        "item": list("abc"),
        first: [DAYS[0], DAYS[0], DAYS[95]],
        last: None,
        "like item": [None, None, "a"],
    }
    listing = with_tables(**{name: rows})[0].assortment
    assert (listing.start, listing.end, listing.like) == (first, last, "like item")


def test_when_a_list_of_items_has_launch_dates_then_its_attributes_are_kept(with_tables):
    data, notes = with_tables(items={"item": ["a", "b"], "launch_date": DAYS[:2], "category": ["x", "y"]})
    assert data.categories == ["category"] and "With 'launch_date' in data.assortment" in notes
