import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from openpyxl import Workbook

import rayforecast
from rayforecast import DataError, Job, JobError
from rayforecast.cli import main
from rayforecast.data.ingest.series import layout
from rayforecast.effects import chain
from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.forecasting import final as tables
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.synthetic.chain import generate
from tests.support.priced import DATA, ELASTICITY, HORIZON, LIFT, priced_chain
from tests.support.runs import publish, sales_table

pytestmark = pytest.mark.slow

SALES, NUMBERS = priced_chain(), ["mean", "p10", "p50", "p90"]
PLAN = SALES[SALES["units"].isna()].drop(columns=["units", "dept"]).reset_index(drop=True)
SETTINGS = {"horizon": HORIZON, "models": ["ets", "croston"], "aggregates": [["store"], [], ["dept"]]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """With several shards and files."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "SHARD_SERIES", 6)
        patch.setattr(tables, "FILE_ROWS", 12 * HORIZON)
        found = publish(SALES, tmp_path_factory.mktemp("out"), DATA, explain=["promo", "price"], **SETTINGS)
    return found


def scenario(run, changes, name="test"):
    return rayforecast.scenario(Job(**run.manifest["job"]), changes, name=name, source=run.id, quiet=True)


def stored(run, name="test"):
    folder = Path(run.path).parents[1] / "scenarios" / name
    return folder, json.loads((folder / "scenario.json").read_text())


def test_when_price_and_promotion_change_then_the_true_elasticity_and_lift_come_back(run):
    dearer = scenario(run, PLAN.assign(price=PLAN["price"] * 1.1))
    assert np.log(dearer["baseline"].sum() / dearer["mean"].sum()) / np.log(1.1) == pytest.approx(
        ELASTICITY, rel=0.1
    )
    assert (dearer[NUMBERS] <= run.forecasts()[NUMBERS]).all(axis=None)
    on, off = (scenario(run, pd.DataFrame({"promo": [value]}))["mean"].sum() for value in (True, False))
    assert on / off - 1 == pytest.approx(LIFT - 1, rel=0.1)


def test_when_forecasts_are_explained_then_the_parts_are_the_true_ones_and_sum_to_the_mean(run):
    drivers = run.drivers()
    assert list(drivers) == ["store", "item", "date", "base", "promo", "price"]
    assert drivers.eval("base + promo + price").tolist() == pytest.approx(
        run.forecasts()["mean"].tolist(), rel=1e-5
    )
    plan = drivers[["store", "item", "date"]].merge(PLAN)
    promoted, relative = drivers[plan["promo"] == 1], plan["price"] / (plan["item"].astype(int) + 2)
    assert promoted["promo"].sum() / promoted["base"].sum() == pytest.approx(LIFT - 1, rel=0.1)
    assert (drivers["promo"][plan["promo"] == 0] == 0).all()
    assert (drivers["price"][relative == 1] == 0).all()
    expected = drivers.eval("base + promo") * (relative**-ELASTICITY - 1)
    assert drivers["price"].abs().sum() == pytest.approx(expected.abs().sum(), rel=0.1)
    assert len(run.drivers({"item": "007"})) == 2 * HORIZON


def test_when_one_series_changes_for_some_days_then_all_else_is_as_published(run, tmp_path, capsys):
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(run.manifest["job"]))
    (tmp_path / "plan.csv").write_text("store,item,start,end,price\n2,007,2024-07-30,2024-08-01,7.2\n")
    output = Path(run.path).parents[1]
    pointer = (output / "latest.json").read_bytes()
    assert (
        main(["scenario", str(tmp_path / "job.yaml"), str(tmp_path / "plan.csv"), "--name", "20% off [x]"])
        == 0
    )
    table, published = pd.read_parquet(output / "scenarios" / "20% off [x]" / "forecasts"), run.forecasts()
    named = published.eval("store == 2 and item == '007' and 2 <= step <= 4")
    assert list(table) == [*published, "baseline"]
    assert table["baseline"].equals(published["mean"])
    assert table[NUMBERS][~named].equals(published[NUMBERS][~named])
    assert (table["mean"] > table["baseline"])[named].all()
    assert f"{(table['mean'] - table['baseline']).sum():+,.1f}" in capsys.readouterr().out.split("2 · 007")[1]
    assert (output / "latest.json").read_bytes() == pointer
    shown = RunContent(str(output), run.id).scenarios((("store", "2"),))
    assert {each["name"]: each.get("total") for each in shown}["20% off [x]"] == pytest.approx(
        table.query("store == 2")["mean"].sum()
    )


def test_when_nothing_changes_then_the_published_numbers_come_back(run):
    with pytest.warns(UserWarning, match="same as the run's own plan"):
        assert scenario(run, PLAN).drop(columns="baseline").equals(run.forecasts())


def test_when_rows_overlap_or_leave_cells_empty_then_the_later_and_the_given_hold(run):
    mixed = pd.DataFrame(
        {"dept": ["dairy", None], "item": [None, "001"], "promo": [1, 0], "price": [None, None]}
    )
    plain = pd.DataFrame({"item": ["000", "001", "002", "003"], "promo": [1, 0, 1, 1]})
    assert scenario(run, mixed).equals(scenario(run, plain))


@pytest.mark.parametrize(
    ("cell", "times"), [("+10%", 1.1), ("-12,5 %", 0.875), ("\u22125%", 0.95), ("'+5\uff05", 1.05)]
)
def test_when_a_percentage_has_a_sign_then_it_is_relative_to_each_period_of_the_plan(
    run, tmp_path, cell, times
):
    (tmp_path / "plan.csv").write_text(f"dept;item;price\ndairy;;-1%\ndairy;;{cell}\n;011;12\n")
    dairy = PLAN.query("item < '004'").drop(columns="promo")
    outright = pd.concat(
        [dairy.assign(price=dairy["price"] * times), pd.DataFrame({"item": ["011"], "price": [12]})]
    )
    outright["store"] = outright["store"].astype("Int64")
    found = scenario(run, tmp_path / "plan.csv")
    np.testing.assert_allclose(found["mean"], scenario(run, outright)["mean"], rtol=1e-4)
    moved = found.query("item < '004'")
    assert moved["mean"].sum() / moved["baseline"].sum() == pytest.approx(times**-ELASTICITY, rel=0.04)


def test_when_a_workbook_shows_a_number_as_a_percentage_then_it_is_no_price(run, tmp_path):
    def saved(value, shown):
        book = Workbook()
        book.active.append(["item", "price"])
        book.active.append(["001", value])
        book.active["B2"].number_format = shown
        book.save(tmp_path / "plan.xlsx")
        return tmp_path / "plan.xlsx"

    for value, shown, text in [(-0.07, "0%", "-7%"), (0.1, "+0%;-0%", "+10%")]:
        expected = scenario(run, pd.DataFrame({"item": ["001"], "price": [text]}))
        assert scenario(run, saved(value, shown)).equals(expected)
    with pytest.raises(DataError, match="'10%', which could be read in two ways"):
        scenario(run, saved(0.1, "0%"))


def test_when_series_move_then_the_levels_and_the_summary_add_them_up(run):
    changes = pd.DataFrame(
        {"item": ["001", "007"], "start": "2024-07-31", "end": "2024-08-02", "price": "-10%"}
    )
    table = (
        scenario(run, changes).merge(PLAN).assign(dept=lambda t: np.where(t["item"] < "004", "dairy", "dry"))
    )
    folder, summary = stored(run)
    for level, columns in {"store": ["store"], "total": [], "dept": ["dept"]}.items():
        found = pd.read_parquet(folder / "aggregates" / level)
        published = pd.read_parquet(Path(run.path, "aggregates", level))
        np.testing.assert_allclose(found["mean"], table.groupby([*columns, "date"])["mean"].sum(), rtol=1e-5)
        assert list(found) == [*published, "baseline"]
        assert found["baseline"].equals(published["mean"])
        assert found[NUMBERS][found["step"] < 3].equals(published[NUMBERS][found["step"] < 3])
        during = found[found["step"].between(3, 5)]
        assert during["p90"].sum() > published["p90"][during.index].sum()
        assert (during["p90"] / during["mean"]).tolist() == pytest.approx(
            (published["p90"] / published["mean"])[during.index].tolist(), rel=0.05
        )
    changed = table.eval("item in ['001', '007'] and 3 <= step <= 5")
    revenue = table["price"] * (table["mean"] * np.where(changed, 0.9, 1) - table["baseline"])
    parts = {
        "changed_rows": changed,
        "other_series": table["step"].between(3, 5) & ~changed,
        "later_periods": table["step"] > 5,
        "earlier_periods": table["step"] < 3,
        "changed_dates": table["step"].between(3, 5),
    }
    for rows, found in [(table["step"] > 0, summary), *((parts[k], v) for k, v in summary["impact"].items())]:
        expected = table["baseline"][rows].sum(), table["mean"][rows].sum(), revenue[rows].sum()
        assert (found["baseline"], found["mean"], found["revenue_change"]) == pytest.approx(
            expected, abs=0.02
        )
    assert summary["changed_dates"] == ["2024-07-31", "2024-08-01", "2024-08-02"]
    assert summary["warnings"] == []


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (
            {"price": ["-60%"], "promo": [1]},
            r"total of all series is [\d,]+ on 2024-08-(03|10), .* its record",
        ),
        ({"item": ["001"], "price": ["-60%"], "promo": [1]}, "total of the changed series"),
        (
            {"item": ["001"], "promo": [1.2]},
            "28 of the new values of 'promo', such as 1.2, .* capped at 1\\.",
        ),
        ({"promo": ["-50%"]}, f"{(PLAN['promo'] == 0).sum()} of the values of 'promo' stay as planned"),
    ],
)
def test_when_a_result_needs_care_then_it_is_warned_of(run, changes, warning):
    with pytest.warns(UserWarning, match=warning):
        scenario(run, pd.DataFrame(changes))


def test_when_a_plan_has_closures_gaps_and_a_deeper_offer_then_each_is_handled(tmp_path):
    day, item = SALES["date"], SALES["item"]
    shut = (SALES["store"] == 2) & day.isin(pd.to_datetime(["2024-03-06", "2024-08-06"]))
    sales = SALES.assign(
        trading=(~shut).astype(int),
        price=SALES["price"].mask((item == "003") & (day > "2024-07-31")),
        promo=SALES["promo"].mask((item == "005") & (day == "2024-08-09"), 3),
        week=(day - day.min()).dt.days // 7,
    )
    data = DATA | {"known": ["price", "promo", "trading", "week"], "open": "trading"}
    settings = {"horizon": HORIZON, "aggregates": [["store"]], "backtest": {"origins": 0}}
    run = publish(sales, tmp_path, data, **settings)
    assert any("the last price is carried on" in warning for warning in run.manifest["warnings"])
    (capped,) = (warning for warning in run.manifest["warnings"] if "capped" in warning)
    assert capped.startswith("2 of the planned values of 'promo', such as 3,")

    table = scenario(run, pd.DataFrame({"store": [1, 2], "date": "2024-08-06", "trading": [0, 1]}))
    stores = pd.read_parquet(stored(run)[0] / "aggregates" / "store").query("step == 9")
    expected = publish(
        sales.assign(trading=sales["trading"].mask(day > "2024-08", 1)), tmp_path / "open", data, **settings
    )
    for found, opened in (
        (table.query("step == 9"), expected.forecasts()),
        (stores, expected.aggregates(["store"])),
    ):
        assert (found.query("store == 1")[NUMBERS] == 0).all(axis=None)
        assert (found.query("store == 2")["baseline"] == 0).all()
        reopened, opened = (
            found.query("store == 2")[NUMBERS].sum(),
            opened.query("store == 2 and step == 9")[NUMBERS].sum(),
        )
        assert reopened[["mean", "p90"]].tolist() == pytest.approx(opened[["mean", "p90"]].tolist(), rel=0.1)

    changes = pd.DataFrame({"item": "003", "date": ["2024-07-31", "2024-08-04"], "price": "+10%"})
    moved = scenario(run, changes).query("mean != baseline")
    assert set(zip(moved["item"], moved["step"], strict=True)) == {("003", 3), ("003", 7)}
    assert (moved["mean"] / moved["baseline"]).tolist() == pytest.approx([1.1**-ELASTICITY] * 4, rel=0.04)


def test_when_another_store_has_no_region_then_a_holiday_is_still_the_driver_of_its_closure(tmp_path):
    sales = sales_table(["a"], stores=(1, 2, 3), periods=1212).assign(
        region=lambda t: t["store"].map({1: "DE", 3: "DE"})
    )
    usual = np.random.default_rng(0).poisson(40, len(sales))
    sales["units"] = usual * (sales["date"].dt.strftime("%m-%d") != "05-01")
    data = {"holidays": {"column": "region"}}
    run = publish(sales, tmp_path, data, explain=["holidays"], backtest={"origins": 0})
    drivers = run.drivers().astype({"date": str}).query("date == '2027-05-01'")
    assert drivers[["base", "holidays"]].to_numpy() == pytest.approx(
        np.array([[40, -40], [0, 0], [40, -40]]), abs=4
    )


@dataclass(frozen=True)
class Spillover(Effect):
    """A promotion of item 000 takes a fifth from item 001 in its store, and a tenth from its own next day."""

    name = "spillover"

    def multiplier(self, panel):
        items, promo = np.array(panel.series["item"]), panel.known["promo"]
        on, found = promo.values[promo.index][items == "000"], np.ones_like(promo.values[promo.index])
        found[items == "001"] -= 0.2 * on
        found[items == "000", 1:] -= 0.1 * on[:, :-1]
        return Multiplier(None, found[:, panel.timeline.length :])


def test_when_an_effect_reaches_other_series_and_later_periods_then_they_move_and_are_told_apart(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(chain, "EFFECTS", [*chain.EFFECTS, Spillover])
    sales = SALES.assign(promo=SALES["promo"].mask(SALES["units"].isna(), 0))
    run = publish(sales, tmp_path, DATA, horizon=HORIZON, aggregates=[[]], backtest={"origins": 0})
    table = scenario(run, pd.DataFrame({"store": [2], "item": "000", "date": "2024-08-02", "promo": 1}))
    moved = table.query("mean != baseline").set_index(["store", "item", "step"])
    assert list(moved.index) == [(2, "000", 5), (2, "000", 6), (2, "001", 5)]
    assert (moved["mean"] / moved["baseline"])[1:].tolist() == pytest.approx([0.9, 0.8], rel=1e-4)
    published = run.forecasts({"store": 2, "item": "001"}).query("step == 5")
    assert moved[NUMBERS].iloc[-1].tolist() == pytest.approx(
        (0.8 * published[NUMBERS]).iloc[0].tolist(), abs=0.5
    )
    (folder, summary), change = stored(run), (moved["mean"] - moved["baseline"]).tolist()
    parts = [summary["impact"][name] for name in ("changed_rows", "later_periods", "other_series")]
    assert [each["mean"] - each["baseline"] for each in parts] == pytest.approx(change, abs=1e-3)
    assert [each["revenue_change"] for each in parts] == pytest.approx(
        (moved.reset_index().merge(PLAN)["price"] * change).tolist(), abs=1e-3
    )
    total = pd.read_parquet(folder / "aggregates" / "total")
    assert (total["mean"] - total["baseline"]).sum() == pytest.approx(sum(change), abs=1e-2)
    assert (summary["named"], summary["moved"]) == (1, 2)


def test_when_a_value_is_far_from_any_in_the_history_then_it_is_warned_of(run):
    with pytest.warns(UserWarning, match="28 of the new values of 'price', such as 0.5, are far outside"):
        scenario(run, pd.DataFrame({"item": ["011"], "price": [0.5]}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,promo,units\n001,1,\n002,1,5", "row 3.*'units' is not a column that this table can have"),
        ("item,prise\n001,1", "Did you mean 'price'"),
        ("store,item,promo\n1,001,1\n1,7,1", "row 3.*no series of the run has store '1' and item '7'"),
        ("date,promo\n2024-07-29,1\n2024-07-28,1", "row 3.*2024-07-28 is outside the horizon"),
        ("start,end,promo\n2024-08-01,2024-08-12,1", "row 2.*outside the horizon, 2024-07-29 to 2024-08-11"),
        ("start,end,promo\n2024-08-05,2024-08-01,1", "row 2.*ends before it starts"),
        ("item,price\n001,cheap", "row 2.*cheap"),
        ("item,price\n001,-1", "row 2.*above 0"),
        ("item,price\n001,2\n002,10%", "row 3.*'10%', which could be read in two ways"),
        ("item,price\n001,+0.50", "row 2.*could be read in two ways"),
        ("item,price\n001,-100%", "row 2.*above 0"),
        ("item,promo\n001,-120%", "row 2.*more than the plan has"),
        ("item,promo\n001,1e99", "row 2.*too large"),
        ("item,date,price", "has no rows"),
        ("item,price\n001,", "changes nothing"),
        ("item,date\n001,2024-08-01", "changes nothing"),
    ],
)
def test_when_a_change_is_wrong_then_its_row_is_named_and_nothing_is_written(run, tmp_path, text, message):
    (tmp_path / "plan.csv").write_text(text + "\n")
    with pytest.raises(DataError, match=message):
        scenario(run, tmp_path / "plan.csv", "refused")
    assert not (Path(run.path).parents[1] / "scenarios" / "refused").exists()


@pytest.mark.parametrize("name", ["..", "../runs", "a/b", "a\\b", "", "x" * 300, "a\n"])
def test_when_a_name_could_be_a_path_then_it_is_refused(run, name):
    with pytest.raises(JobError, match="cannot name a scenario"):
        scenario(run, PLAN, name)


def test_when_the_output_has_moved_and_the_data_is_gone_then_a_scenario_still_runs(run, tmp_path):
    shutil.copytree(run.path, tmp_path / "runs" / run.id)
    job, changes = Job(**run.manifest["job"] | {"output": str(tmp_path)}), pd.DataFrame({"promo": [1]})
    assert rayforecast.scenario(job, changes, name="a", source=run.id).equals(scenario(run, changes))
    assert json.loads((tmp_path / "scenarios" / "a" / "scenario.json").read_text())["named"] == 24


def test_when_a_model_reads_the_column_then_a_scenario_agrees_with_predict_on_the_changed_data(tmp_path):
    data, settings = DATA | {"price": None, "group": ["store"]}, {"horizon": HORIZON, "models": ["lightgbm"]}
    first = publish(SALES, tmp_path, data, **settings)
    changed = SALES.assign(promo=SALES["promo"].mask(SALES["units"].isna() & (SALES["dept"] == "dairy"), 1))
    expected = publish(changed, tmp_path, data, commands.predict, **settings).forecasts(
        {"item": ["000", "003"]}
    )
    found = scenario(first, pd.DataFrame({"dept": ["dairy"], "promo": [1]})).query("item in ['000', '003']")
    assert found["mean"].sum() > 1.2 * found["baseline"].sum()
    assert found["mean"].sum() == pytest.approx(expected["mean"].sum(), rel=0.01)


def test_when_an_event_is_explained_or_moved_then_the_calendar_follows(tmp_path):
    sales = sales_table(list("abcd"), periods=217).assign(event="none")
    fair = sales["date"].isin(pd.date_range("2024-01-05", periods=8, freq="30D"))
    sales = sales.assign(event=sales["event"].mask(fair, "fair"), units=sales["units"] * (1 + 2 * fair))
    run = publish(sales, tmp_path, {"known": ["event"]}, cutoff="2024-07-28", explain=["event"])
    drivers = run.drivers().groupby("date")[["base", "event"]].sum()
    assert (drivers["event"] / drivers["base"]).tolist() == pytest.approx([0, 0, 0, 0, 2, 0, 0], abs=0.3)
    moved = scenario(run, pd.DataFrame({"date": ["2024-07-30", "2024-08-02"], "event": ["fair", "none"]}))
    totals = moved.groupby("date")[["mean", "baseline"]].sum()
    assert (totals["mean"] / totals["baseline"]).tolist() == pytest.approx(
        [1, 3, 1, 1, 1 / 3, 1, 1], rel=0.15
    )


def test_when_the_models_ignore_a_column_or_there_is_none_then_that_is_said(tmp_path):
    run = publish(
        SALES, tmp_path, {"known": ["price"]}, explain=["price"], horizon=HORIZON, effects={"known": False}
    )
    assert any("'price' adds nothing" in warning for warning in run.manifest["warnings"])
    with pytest.warns(UserWarning, match="do not answer to price"):
        scenario(run, PLAN.drop(columns="promo").assign(price=PLAN["price"] * 0.95))
    with pytest.raises(JobError, match="did not keep the inputs"):
        scenario(publish(SALES, tmp_path), PLAN)
    with pytest.raises(JobError, match="'promo' is not a known column"):
        publish(SALES, tmp_path, explain=["promo"])


def test_when_models_link_series_or_share_out_maps_then_a_change_stays_within_its_block(tmp_path):
    settings = {"models": ["pcan", "asfc"], "train.steps": 1, "backtest.origins": 0, "data.price": "price"}
    job = Job.load(
        generate(tmp_path, stores=2, items=6, days=100, horizon=7), settings | {"explain": ["promo"]}
    )
    done = commands.run(job, Progress(silent=True), force=True, connect=connection.inline)
    run = rayforecast.Run(done.output, done.run_id)
    assert run.drivers().eval("base + promo").tolist() == pytest.approx(
        run.forecasts()["mean"].tolist(), rel=1e-4
    )
    table = scenario(run, pd.DataFrame({"store": ["S001"], "item": ["I00001"], "promo": [True]}))
    assert set(table.query("mean != baseline")["store"]) == {"S001"}


def test_when_a_model_learns_from_the_whole_shard_then_one_series_changes_as_it_would_in_a_full_run(tmp_path):
    settings = {"horizon": HORIZON, "models": ["pooled"], "backtest": {"origins": 0}}
    data = {key: value for key, value in DATA.items() if key != "price"}
    one = (SALES["store"] == SALES["store"].iloc[0]) & (SALES["item"] == "007") & SALES["units"].isna()
    dearer = SALES.assign(price=SALES["price"].mask(one, SALES["price"] * 0.9))
    changes = dearer.loc[one, ["store", "item", "date", "price"]]
    found = scenario(publish(SALES, tmp_path / "before", data, **settings), changes)
    moved = found["mean"] != found["baseline"]
    assert moved.sum() == HORIZON
    expected = publish(dearer, tmp_path / "after", data, **settings).forecasts()
    np.testing.assert_allclose(found["mean"][moved], expected["mean"][moved], rtol=1e-4)
