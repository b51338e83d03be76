"""The page and the report of a chain with prices, stock-outs, overrides, a rival and orders."""

import csv
import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rayforecast
from rayforecast import Job, JobError
from rayforecast.forecasting.evaluation.second_opinion import REASONS
from rayforecast.outputs.viewer import tables
from rayforecast.outputs.viewer.accuracy import accuracy
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.outputs.viewer.download import download
from rayforecast.outputs.viewer.periods import by_period
from rayforecast.pipeline import commands
from tests.conftest import need_program
from tests.support.priced import DATA, HORIZON, priced_chain
from tests.support.runs import publish, sales_table

pytestmark = pytest.mark.slow

CHAIN = priced_chain(days=420)
CUTOFF = CHAIN.dropna().date.max()
CHAIN["in_stock"] = ~(
    CHAIN.item.isin(["001", "005"]) & (CUTOFF - CHAIN.date).dt.days.isin([2, 3, 4, 5, 9, 360])
)
CHAIN.loc[~CHAIN.in_stock, "units"] //= 10
SLIPS = (CHAIN.store == 1) & CHAIN.item.isin(["001", "002", "003"]) & (CHAIN.date > CUTOFF)
CHAIN.loc[SLIPS, "price"] *= CHAIN.item.map({"001": 0.1, "002": 0.3, "003": 10})
ONE = (("store", "2"), ("item", "005"))


def sold(last, periods, **keys):
    """By date, for the `periods` days that end `last` days after the cutoff."""
    rows = CHAIN[(CHAIN[list(keys)].astype(str) == pd.Series(keys)).all(axis=1)]
    return rows.groupby("date").units.sum()[: CUTOFF + pd.Timedelta(days=last)][-periods:].tolist()


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    output, series = tmp_path_factory.mktemp("out"), CHAIN[["store", "item"]].drop_duplicates()
    override = {"store": 2, "item": "005", "date": CUTOFF + pd.Timedelta(days=2), "add": 50, "author": "a"}
    settings = {
        "horizon": HORIZON,
        "aggregates": [["store"]],
        "overrides": pd.DataFrame([override | {"reason": "fair"}]),
        "compare": {"legacy": CHAIN[["store", "item", "date"]].assign(forecast=20)},
        "orders": {
            "stock": series.assign(on_hand=np.where(series.item == "000", 9000, 0)),
            "lead_time": 2,
            "review": 3,
            "service_level": 0.9,
        },
    }
    data = DATA | {"in_stock": "in_stock"}
    first = publish(CHAIN, output, data, cutoff=(CUTOFF - pd.Timedelta(days=5)).date(), **settings)
    return first, RunContent(str(output), publish(CHAIN, output, data, commands.predict, **settings).id)


def test_when_the_page_calls_a_figure_sales_then_it_is_what_sold(runs):
    content = runs[1]
    for where in [ONE, ONE[:1], ONE[1:], ()]:
        assert content.curve(where)["sales"] == sold(0, len(content.past), **dict(where))
        assert by_period(content, where)["year_ago"] == sold(HORIZON - 364, HORIZON, **dict(where))


def test_when_the_report_calls_a_figure_sales_then_it_is_what_sold(runs):
    run = runs[1].run
    data = json.loads(re.search(r'id="data">(.*?)</script>', Path(run.path, "report.html").read_text())[1])
    for curve in [data["total"] | {"label": ""}, *data["levels"][0]["curves"], *data["sample"]["curves"]]:
        keys = dict(zip(["store", "item"], filter(None, curve["label"].split(" · ")), strict=False))
        assert curve["sales"] == sold(0, len(data["past"]), **keys)
        assert curve["change"] == pytest.approx(curve["total"] / sum(sold(0, HORIZON, **keys)) - 1)
    for row in run.manifest["lost_demand"]["largest"]:
        assert row["sold"] == sum(sold(0, 28, **row["keys"]))
    for doubt in run.manifest["second_opinion"]["largest"]:
        assert doubt["recent"] == sum(sold(0, HORIZON, **doubt["keys"]))
        assert doubt["year_ago"] == sum(sold(HORIZON - 364, HORIZON, **doubt["keys"]))


def test_when_a_planned_price_has_slipped_then_each_such_series_is_doubted(runs):
    doubts = runs[1].run.manifest["second_opinion"]["largest"]
    assert {(*each["keys"].values(), each["reason"]) for each in doubts} == {
        ("1", item, REASONS[-1]) for item in ("001", "002", "003")
    }
    assert "3 series are in doubt" in runs[1].about()["trust"]["text"]
    for where, count in [((("dept", "dairy"),), 3), ((("dept", "dry"),), 0), (ONE[:1], 0)]:
        assert tables.exception_page(runs[1], where, "doubted")["count"] == count


def test_when_a_series_is_read_by_period_then_it_has_the_last_run_plan_override_order_and_marks(runs):
    first, content = runs
    found, keys = by_period(content, ONE), dict(ONE)
    earlier, own = first.forecasts(keys)["mean"].tolist(), CHAIN.query("store == 2 and item == '005'")
    assert found["last_run"][:-5] == pytest.approx(earlier[5:], rel=0.005)
    assert found["last_run"][-5:] == [None] * 5
    assert found["forecasted"][-5:] == pytest.approx(earlier[:5], rel=0.005)
    assert None not in found["forecasted"]
    assert list(map(float, dict(found["plan"])["price"])) == own.price[-HORIZON:].tolist()
    assert found["overrides"] == {str((CUTOFF + pd.Timedelta(days=2)).date()): "a: fair"}
    assert found["order"]["units"] == content.run.orders(keys)["order"][0]
    marks, shown = dict(found["marks"]), own[-len(content.past) - HORIZON :]
    assert marks["stock-out"] == np.flatnonzero(~shown.in_stock).tolist()
    assert marks["promotion"] == np.flatnonzero(shown.promo).tolist() != []


def test_when_a_stores_orders_are_listed_then_they_are_those_with_something_to_order(runs):
    page, orders = tables.order_page(runs[1], ONE[:1]), runs[1].run.orders({"store": 2})
    assert [row["order"] for row in page["rows"]] == sorted(orders["order"], reverse=True)[:-1]
    assert (page["count"], page["units"]) == (11, orders["order"].sum())


def test_when_accuracy_is_shown_by_attribute_and_lag_then_it_is_that_of_the_command(runs):
    job = Job(**runs[1].run.manifest["job"] | {"cluster": {"engine": "local"}})
    expected = rayforecast.accuracy(job, by="dept", lag=2, quiet=True).set_index(["dept", "forecast"])
    found = {
        (row["value"], name): scores
        for row in accuracy(runs[1], "dept", "2", None)["rows"]
        for name, scores in row["scores"].items()
    }
    assert set(found) == set(expected.index) >= {("dry", "legacy"), ("dry", "unadjusted")}
    for row, scores in found.items():
        assert scores == pytest.approx(tuple(expected.loc[row, ["wape", "bias"]]))


def test_when_a_download_has_been_through_libreoffice_then_its_keys_are_unchanged(tmp_path):
    items = ["007", "7", "3E5", "=1+1", "12345678901234567890"]
    run = publish(sales_table(items, stores=[1]), tmp_path / "out")
    content = RunContent(str(tmp_path / "out"))
    (tmp_path / "got.xlsx").write_bytes(b"".join(download(content, "forecasts", "xlsx", ())))
    office = [
        need_program("soffice"),
        f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}",
        "--headless",
    ]
    subprocess.run(
        [*office, "--convert-to", "csv", "got.xlsx"], cwd=tmp_path, check=True, capture_output=True
    )
    rows = list(csv.DictReader((tmp_path / "got.csv").read_text().splitlines()))
    assert {(row["item"], row["run"]) for row in rows} == {(item, run.id) for item in items}
    assert [float(row["mean"]) for row in rows] == pytest.approx(run.forecasts()["mean"].tolist())
    with pytest.raises(JobError, match="has no orders"):
        download(content, "orders", "xlsx", ())
