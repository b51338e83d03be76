import os

import pandas as pd
import pytest

from rayforecast import DataError, Job, JobError
from rayforecast.api import prepare
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from tests.support.runs import publish, sales_table

SALES = sales_table(["a", "007", "c"]).assign(lead=lambda rows: rows["item"].map({"a": 1, "007": 2, "c": 4}))
RANGE = pd.DataFrame({"item": ["a", "007", "c"], "end": pd.to_datetime([None, None, "2024-03-12"])})
DATA = {"static": ["lead"], "assortment": {"table": RANGE, "end": "end"}}
STOCK = "store,item,on_hand\n1,a,0\n1,007,500\n1,c,0\n2,a,10\n2,007,10\n2,c,0\n"
"""The cutoff is 10 March."""


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    output = tmp_path_factory.mktemp("out")
    return output, publish(SALES, output, DATA)


@pytest.fixture
def order(trained, tmp_path):
    def order(stock=STOCK, arriving=None, **terms):
        orders = {"lead_time": 2, "review": 3, "service_level": 0.95} | terms
        for name, given in {"stock": stock, "arriving": arriving}.items():
            orders[name] = tmp_path / f"{name}.csv" if isinstance(given, str) else given
            if isinstance(given, str):
                orders[name].write_text(given)
        return publish(SALES, trained[0], DATA, commands.predict, orders=orders)

    return order


def by_series(run):
    return run.orders().set_index(["store", "item"])


def said(run):
    return " ".join(each for each in run.manifest["warnings"] if "orders" in each)


def test_when_orders_are_added_at_predict_then_every_series_has_one(order, trained):
    with pytest.raises(JobError, match="Add `orders`"):
        trained[1].orders()
    run = order(arriving=pd.DataFrame({"store": [2], "item": ["a"], "date": ["2024-03-12"], "units": [300]}))
    found, means = by_series(run), run.forecasts().set_index(["store", "item", "step"])["mean"].unstack()
    assert list(found) == ["date", "order", "demand", "stock_at_arrival", "in_stock_chance"]
    assert (found["date"] == "2024-03-13").all()
    assert found["demand"].to_dict() == pytest.approx(means[[3, 4, 5]].sum(axis=1).to_dict())
    assert found["stock_at_arrival"][1, "007"] == pytest.approx(500 - means.loc[(1, "007"), [1, 2]].sum())
    assert found["order"][1, "007"] == found["order"][2, "a"] == 0
    assert found["demand"][2, "007"] < found["order"][2, "007"] < 1.4 * found["demand"][2, "007"]
    assert found["order"].xs("c", level="item").tolist() == [0, 0], "it is delisted by then"
    assert (found["in_stock_chance"] >= 0.95).all()
    assert len(run.orders({"item": "007"}, arrow=True)) == 2
    assert not said(run)


def test_when_the_stock_file_changes_then_a_new_run_orders_from_it(order, tmp_path):
    first = order()
    assert order(tmp_path / "stock.csv").id == first.id
    (tmp_path / "stock.csv").write_text(STOCK.replace("500", "000"))
    os.utime(tmp_path / "stock.csv", (0, 2e9))
    assert by_series(order(tmp_path / "stock.csv"))["order"][1, "007"] > by_series(first)["order"][1, "007"]


def test_when_numbers_name_columns_then_each_series_has_its_own(order):
    stock = (
        "store,item,on_hand,case,margin\n1,a,0,,5\n1,007,0,6,5\n1,c,0,,5\n2,a,0,50,5\n2,007,0,6,0\n2,c,0,,5\n"
    )
    costs = {"service_level": None, "holding_cost": 0.1, "shortage_cost": "margin"}
    found = by_series(order(stock, lead_time="lead", pack="case", **costs))
    assert found.loc[1, "date"].dt.day.to_dict() == {"a": 12, "007": 13, "c": 15}
    assert found["order"][2, "a"] in (50, 100)
    assert found["order"][1, "007"] in (24, 30, 36)
    assert found["order"][2, "007"] == 0


def test_when_rows_are_doubtful_then_each_is_named_and_no_series_is_dropped(order):
    stock = "store,item,on_hand\n1,a,-4\n1,007,\n1,7,5\n2,a,0\n"
    run = order(stock, "store,item,date,units\n2,a,2024-03-10,900\n9,a,2024-03-11,5\n2,a,2025-01-01,900\n")
    for words in (
        r"taken as 0. \S*stock.csv, \w+ 2: store '1', item 'a' has -4",
        r"stock.csv, \w+ 4: no series of the run has store '1', item '7'",
        r"arriving.csv, \w+ 3: no series of the run has store '9'",
        r"arriving.csv, \w+ 2: store '2', item 'a' was due on 2024-03-10",
        "empty for 2 series: store '1', item '007' has no on_hand; store '2', item '007' has no on_hand",
    ):
        assert pd.Series([said(run)]).str.contains(words)[0], said(run)
    found = by_series(run)
    assert found["order"].isna().groupby("item").sum().to_dict() == {"007": 2, "a": 0, "c": 0}
    assert found["stock_at_arrival"][1, "a"] == 0
    assert found["order"][2, "a"] > 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"stock": STOCK + "1,a,3\n"}, r"8: store '1', item 'a' is in \S+ \w+ 2 too"),
        ({"stock": STOCK.replace("on_hand", "onhnd")}, "no column 'on_hand'"),
        ({"stock": "store,item,on_hand\nS1,a,3\n"}, "for any series"),
        ({"stock": STOCK.replace("500", "lots")}, "lots"),
        ({"arriving": "store,item,date,units\n1,a,2024-03-12,-1\n"}, "2: units should be 0 or more"),
        ({"arriving": "store,item,date,units\n1,a,,1\n"}, "2: it needs the date"),
        ({"lead_time": "lead", "review": 4}, "item 'c' needs a horizon of 8"),
        ({"service_level": "on_hand"}, r"csv, \w+ \d: store '1', item '\w+' has \d+ in 'on_hand'"),
        ({"pack": "case"}, "'case' is neither"),
    ],
)
def test_when_a_table_cannot_be_ordered_from_then_the_row_is_named(given, message, order):
    with pytest.raises(DataError, match=message):
        order(**given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lead_time": 5, "review": 3}, "horizon of at least 8"),
        ({"lead_time": 1.5}, "whole number"),
        ({"service_level": 95}, "95% is 0.95"),
        ({"holding_cost": 1}, "either service_level, or both"),
        ({"service_level": None, "shortage_cost": 1}, "either service_level, or both"),
        ({"pack": True}, "a number or a column"),
    ],
)
def test_when_the_section_is_wrong_then_the_job_is_refused(given, message):
    data = {"sales": "sales.csv", "date": "date", "keys": ["item"], "target": "units"}
    orders = {"stock": "stock.csv", "lead_time": 1, "service_level": 0.9} | given
    with pytest.raises(JobError, match=message):
        Job(data=data, horizon=7, output="out", orders=orders)


@pytest.mark.slow
def test_when_the_series_lie_in_several_shards_then_each_has_its_own_stock(tmp_path, monkeypatch):
    monkeypatch.setattr("rayforecast.data.ingest.series.layout.SHARD_SERIES", 2)
    stock = SALES.query("item != '007'")[["item", "store"]].drop_duplicates()[::-1]
    stock["on_hand"], due = [1000, 2000, 3000, 4000], stock.assign(date="2024-03-11", units=[100, 0, 300, 0])
    orders = {"stock": stock, "arriving": due, "lead_time": "lead", "service_level": 0.9}
    settings = {"orders": orders, "rollups": ["month"], "aggregates": [["item"]], "backtest": {"origins": 0}}
    run = publish(SALES, tmp_path, {"static": ["lead"]}, **settings)
    found = run.orders().merge(stock).merge(due.drop(columns="date"))
    sold = run.forecasts().merge(SALES[["item", "lead"]].drop_duplicates()).query("step <= lead")
    found = found.merge(sold.groupby(["store", "item"], as_index=False)["mean"].sum())
    assert found.eval("on_hand + units - mean - stock_at_arrival").tolist() == pytest.approx(
        [0] * 4, abs=0.01
    )
    assert "empty for 2 series" in said(run)
    assert "rollups and orders are not calibrated" in said(run)
    totals = run.rollup("month").groupby("item")["mean"].sum().to_dict()
    assert run.rollup("month", "item").set_index("item")["mean"].to_dict() == pytest.approx(totals)


def test_when_the_job_is_checked_then_so_is_its_stock(tmp_path):
    (tmp_path / "stock.csv").write_text(STOCK + "1,a,3\n")
    data = {"sales": SALES, "date": "date", "keys": ["store", "item"], "target": "units"}
    orders = {"stock": tmp_path / "stock.csv", "lead_time": 1, "service_level": 0.9}
    job = prepare(Job(data=data, horizon=7, output=tmp_path / "out", orders=orders))
    (problem,) = commands.check(job, Progress(silent=True), connection.inline).problems
    assert "A series has one row" in problem
