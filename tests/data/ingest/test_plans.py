"""Side tables as planners keep them: ranges, lists of changes or events, week codes, and copies."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from rayforecast.errors import JobError

SALES = "date,item,units 2024-01-01,a,1 2024-01-01,b,1 2024-01-04,a,1"
PROMOS = [{"start": "from", "end": "to"}]


def days(count):
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=count)})


def test_ranges_hold_from_start_to_end_and_the_deepest_overlap_wins(shop):
    promos = """item,from,to,off,kind a,2023-12-01,2024-01-03,0.3,wide a,2024-01-02,2024-01-04,0.1,late
        b,2024-01-06,,0.2,ever b,2023-01-01,2023-02-01,0.9,old"""
    fill = {"off": 0, "kind": "none"}
    data = shop.ingest(SALES, {"promos": promos}, ranges=PROMOS, known=["off", "kind"], fill=fill)
    assert_allclose(data["off"], [[0.3, 0.3, 0.3, 0.1, 0, 0], [0, 0, 0, 0, 0, 0.2]])
    assert data["kind"].loc["a"].tolist() == ["wide", "late", "late", "late", "none", "none"]
    assert "ranges of 'off' overlap, such as the one for item='a' from 2024-01-02" in data.warnings


@pytest.mark.parametrize("frequency", ["day", "week", "month"])
def test_ranges_give_what_a_row_for_each_day_gives(shop, small_shards, monkeypatch, frequency):
    monkeypatch.setattr("rayforecast.data.ingest.shards.ranges._BLOCK", 500)
    rng, items = np.random.default_rng(0), pd.DataFrame({"item": list("abcdefgh")})
    start = pd.Timestamp("2023-12-01") + pd.to_timedelta(rng.integers(0, 200, 60), "D")
    promos = pd.DataFrame({"item": rng.choice(items.item, 60), "from": start, "off": rng.random(60)})
    promos["to"] = start + pd.to_timedelta(rng.integers(0, 25, 60), "D")
    daily = days(200).merge(items, how="cross")
    within = daily.merge(promos).query("`from` <= date <= to").groupby(["date", "item"]).off.max()
    daily = daily.join(within, on=["date", "item"]).fillna(0)
    sales = days(121).merge(items, how="cross").assign(units=1)
    keys = {"known": ["off"], "fill": {"off": 0}, "frequency": frequency}
    ranged = shop.ingest(sales, {"promos": promos}, ranges=PROMOS, **keys)
    assert_allclose(ranged["off"], shop.ingest(sales, {"promos": daily}, **keys)["off"], rtol=1e-6)


@pytest.mark.parametrize("dated", ["2024-01-07", "2024-01-13"])
def test_a_range_of_one_week_is_one_period_whichever_end_is_dated(shop, dated):
    sales = pd.DataFrame({"date": pd.date_range(dated, periods=3, freq="7D"), "item": "a", "units": 1})
    promos = {"promos": "from,to,off 2024-01-14,2024-01-20,1"}
    data = shop.ingest(sales, promos, ranges=PROMOS, known=["off"], fill={"off": 0}, frequency="week")
    assert_array_equal(data["off"], [[0, 1, 0, 0, 0]])


@pytest.mark.parametrize("frequency", ["day", "week"])
def test_a_shard_may_have_no_range(shop, small_shards, frequency):
    sales = days(14).merge(pd.DataFrame({"item": list("abcdefgh")}), how="cross").assign(units=1)
    promos = {"promos": "item,from,to,off,kind,open a,2024-01-01,2024-01-07,1,deal,1"}
    keys = {"known": ["off", "kind"], "fill": {"off": 0}, "open": "open", "frequency": frequency}
    data = shop.ingest(sales, promos, ranges=PROMOS, **keys)
    assert data["off"].iloc[:, 0].tolist() == [1] + [0] * 7
    assert data["kind"].loc["h"].isna().all()


def test_a_range_that_cannot_count_is_warned_of(shop):
    promos = {"promos": "item,from,to,off a,2024-01-01,2024-01-02, B,2024-01-01,2024-01-02,0.1"}
    warnings = shop.ingest(SALES, promos, ranges=PROMOS, known=["off"], fill={"off": 0}).warnings
    assert "row 2 has no value in 'off'" in warnings and "item='B'. Check the spelling" in warnings


def test_closures_may_be_ranges(shop):
    closed = {"closed": "item,from,to,open a,2024-01-08,2024-01-16,0"}
    data = shop.ingest(
        days(28).assign(item="a", units=1), closed, ranges=PROMOS, open="open", frequency="week"
    )
    assert_array_equal(data.flag("open"), [[1, 0, 1, 1, 1, 1]])


def test_a_price_holds_until_the_next(shop):
    rows = "a,2023-05-01,2 a,2024-01-03,3 b,2024-01-02,7 a,2023-01-01,1 a,2025-01-01,9"
    expected = [[2, 2, 3, 3, 3, 3], [nan, 7, 7, 7, 7, 7]]
    since = {"prices": f"item,since,price {rows}"}
    assert_array_equal(
        shop.ingest(SALES, since, known=["price"], ranges={"start": "since"})["price"], expected
    )
    dated = {"prices": f"item,date,price {rows.rpartition(' ')[0]}"}
    keys = {"known": ["price"], "fill": {"price": "forward"}}
    assert "data.sparse" in shop.refusal(SALES, dated, **keys)
    assert_array_equal(shop.ingest(SALES, dated, sparse=["price"], **keys)["price"], expected)
    with pytest.raises(JobError, match=r"needs data\.fill"):
        shop.job(SALES, dated, known=["price"], sparse=["price"])


@pytest.mark.parametrize(
    ("table", "ranges", "complaint"),
    [
        ("item,from,to,off a,2024-01-03,2024-01-02,1", PROMOS, "row 2: 'to' is 2024-01-02, before 'from'"),
        (
            "item,from,off a,2024-01-03,1 a,2024-01-03,2",
            {"start": "from"},
            "duplicate rows for item='a', from=",
        ),
        ("item,from,until,off a,2024-01-03,2024-01-04,1", PROMOS, "no side table has 'from', 'to'"),
        ("item,from,to,off a,01/02/2024,03/02/2024,1", PROMOS, "data.format.date_order"),
    ],
)
def test_a_bad_table_of_ranges_is_refused(shop, table, ranges, complaint):
    assert complaint in shop.refusal(SALES, {"promos": table}, ranges=ranges, known=["off"])


@pytest.mark.parametrize("static", [[], ["type"]])
def test_a_list_of_events_may_end_early_and_have_two_on_a_date(shop, static):
    tables = {
        "events": "date,type,event 2024-01-02,local,Fair 2024-01-02,sport,Derby 2024-01-03,local,Fete",
        "items": "item,type a,dry b,fresh",
    }
    data = shop.ingest(SALES, tables, known=["event"], fill={"event": "no"}, sparse=["event"], static=static)
    assert data["event"].loc["b"].tolist() == ["no", "Fair", "Fete", "no", "no", "no"]
    assert "several labels on one date" in data.warnings
    assert ("is not joined on 'type'" in data.warnings) == bool(static)


def test_events_on_one_date_must_agree_in_their_numbers(shop):
    events = {"events": "date,event,crowd 2024-01-06,Fair,1 2024-01-06,Derby,2"}
    assert "duplicate rows" in shop.refusal(SALES, events, known=["event", "crowd"])


@pytest.mark.parametrize("step", [1, 7])
def test_a_table_joins_by_week_code_through_a_calendar(shop, step):
    calendar = days(21).assign(week=np.arange(21) // 7 + 101)[::step]
    prices = "item,week,price a,101,1 a,102,2 a,103,3 a,99,9"
    sales = days(14).assign(item="a", units=1)
    data = shop.ingest(sales, {"prices": prices, "calendar": calendar}, 7, known=["price"])
    assert_array_equal(data["price"], [np.repeat([1, 2, 3], 7)])
    assert data.dataset.warnings == [data.warnings] and "lacks the code of 1 row" in data.warnings
    for rows, complaint in [
        ("a,101,1 a,102,2", "'price' ends on 2024-01-14"),
        ("a,103,1 a,103,2", "Keep one row for each 'item', 'week'"),
        ("a,W1,1", "no rows whose 'week' the calendar has"),
    ]:
        tables = {"prices": f"item,week,price {rows}", "calendar": calendar}
        assert complaint in shop.refusal(sales, tables, 7, known=["price"])


@pytest.mark.parametrize(("off", "on"), [(0, 1), ("plain", "feast")])
def test_a_column_may_be_in_two_tables_that_agree(shop, off, on):
    sales = f"date,item,units,day 2024-01-01,a,1,{on} 2024-01-01,b,1,{on} 2024-01-02,a,1,{off}"
    calendar = f"date,day 2024-01-02,{off} 2024-01-03,{on} 2024-01-04,{off}"
    data = shop.ingest(sales, {"calendar": calendar}, known=["day"])
    assert data["day"].to_numpy().tolist() == [[on, off, on, off]] * 2
    message = shop.refusal(f"{sales} 2024-01-02,b,1,{on}", {"calendar": calendar}, known=["day"])
    assert "they disagree: for item='b' on 2024-01-02" in message
