import numpy as np
import pandas as pd
import pytest

from rayforecast import Job, JobError
from rayforecast.pipeline import commands
from tests.planning.test_lead_times import drifting
from tests.support.runs import publish, sales_table

CUTOFF, KEYS, BAND = "2024-03-20", ["store", "item"], ["p10", "p50", "p90"]
SALES = sales_table(["a", "007", "c"], periods=100).assign(
    price=lambda rows: 2 + rows["store"] + rows["date"].dt.day / 100,
    stocked=lambda rows: rows["date"] != CUTOFF,
)
DATA = {"known": ["price"], "price": "price", "in_stock": "stocked"}
SETTINGS = {"horizon": 13, "cutoff": CUTOFF, "aggregates": [["store"], []]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    output = tmp_path_factory.mktemp("out")
    publish(SALES, output, DATA, **SETTINGS)
    return publish(SALES, output, DATA, commands.predict, rollups=["week", "month"], **SETTINGS)


@pytest.mark.parametrize(("name", "code"), [("week", "W"), ("month", "M")])
@pytest.mark.parametrize("level", [None, ["store"], []])
def test_when_a_forecast_is_rolled_up_then_it_is_the_sum_of_what_sold_and_what_is_expected(
    run, name, code, level
):
    days = SALES.merge(run.forecasts(), "left").query("date <= '2024-04-02'")
    days["actual"] = days["units"] * (days["date"] <= CUTOFF)
    days["mean"] = days["actual"] + days["mean"].fillna(0)
    days["revenue"], days["date"] = (
        days["mean"] * days["price"],
        days["date"].dt.to_period(code).dt.start_time,
    )
    by = [*(KEYS if level is None else level), "date"]
    totals = (
        days.groupby(by)[["actual", "mean", "revenue"]]
        .sum()
        .assign(periods=days.groupby(by)["step"].nunique())
    )
    found = run.rollup(name, level)
    assert list(found) == [*by, "actual", "periods", "mean", *BAND, "revenue"]
    expected = totals.query("periods > 0").reset_index()
    found = found.sort_values(by, ignore_index=True)
    pd.testing.assert_frame_equal(found[list(expected)], expected, check_dtype=False, rtol=1e-5)
    assert found.eval("actual <= p10 <= p50 <= p90 and p10 < mean < p90").all()


def test_when_one_period_is_left_then_its_own_band_is_added_to_what_sold(tmp_path):
    run = publish(SALES, tmp_path, cutoff="2024-03-23", rollups="week")
    weeks, days = (each.set_index(KEYS) for each in (run.rollup("week"), run.forecasts()))
    first = weeks[weeks["periods"] == 1]
    assert (first[BAND].sub(first["actual"], axis=0) == days[days["step"] == 1][BAND]).all(axis=None)
    assert "revenue" not in weeks


def test_when_a_rollup_is_read_then_keys_choose_its_rows_and_a_missing_one_is_explained(run):
    assert run.rollup("week", keys={"store": 2, "item": "007"})["periods"].tolist() == [4, 7, 2]
    assert len(run.rollup("month", "store", {"store": 1}, arrow=True)) == 2
    assert len(pd.read_parquet(f"{run.path}/rollups/week")) == 6 * 3
    with pytest.raises(JobError, match="no rollup 'year'"):
        run.rollup("year")
    with pytest.raises(JobError, match="no level 'item'"):
        run.rollup("week", "item")


@pytest.mark.slow
def test_when_errors_persist_then_the_bands_of_series_and_of_levels_hold_four_weeks_in_five(tmp_path):
    sales = drifting(0.9, days=140).assign(dept=lambda rows: rows["item"] % 80)
    settings = {"horizon": 14, "cutoff": "2024-05-05", "aggregates": [["dept"]], "rollups": ["week"]}
    run = publish(sales, tmp_path, {"static": ["dept"]}, **settings)
    sales["date"] = sales["date"].dt.to_period("W").dt.start_time
    for column, level in (("item", None), ("dept", "dept")):
        weeks = run.rollup("week", level).merge(
            sales.groupby([column, "date"], as_index=False)["units"].sum()
        )
        assert 0.72 < np.mean(weeks.eval("p10 <= units <= p90")) < 0.89


@pytest.mark.parametrize(
    ("given", "frequency", "message"),
    [
        (["weeks"], "day", "Did you mean 'week'"),
        (["week"], "week", "longer period"),
        (["month"], "four_week", "longer period"),
        (["week", "week"], "day", "twice"),
    ],
)
def test_when_the_key_is_wrong_then_the_job_is_refused(given, frequency, message):
    data = {"sales": "s.csv", "date": "date", "keys": ["item"], "target": "units", "frequency": frequency}
    with pytest.raises(JobError, match=message):
        Job(data=data, horizon=7, output="out", rollups=given)
