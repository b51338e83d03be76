"""What is published for single series: it is what the backtest scored, and is not absurd."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rayforecast import Job
from rayforecast.forecasting.evaluation.second_opinion import REASONS
from rayforecast.forecasting.members import Forecaster
from rayforecast.forecasting.scoring import BacktestForecasts
from rayforecast.pipeline import commands, connection
from rayforecast.pipeline.pipeline import Pipeline
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.contents import CONTENTS, record_contents
from rayforecast.platform.storage.folder import Folder
from tests.support.runs import publish, sales_table

pytestmark = pytest.mark.slow

BLEND = {"models": ["ets", "croston"]}


def steady(items, stores=(1,), periods=140, rate=80):
    sales = sales_table(items, stores, periods)
    return sales.assign(units=np.random.default_rng(0).poisson(rate, len(sales)))


@pytest.mark.parametrize("place", [0, 1])
def test_when_a_backtests_models_are_published_from_its_origin_then_the_numbers_are_the_same(
    tmp_path, monkeypatch, place
):
    sales = sales_table(list("abcd"), stores=(1, 2, 3), periods=130)
    swings = np.exp(np.random.default_rng(0).normal(0, 0.08, 130).cumsum())
    sales["units"] = np.rint(sales.units * np.tile(swings, 12))
    settings = {"models": ["mlp", "ets"], "train": {"steps": 10}, "aggregates": [["store"]]}
    kept, score = {}, Pipeline.score

    def keep(self, tested: BacktestForecasts):
        scored, origin = score(self, tested), tested.backtest.origins[place]
        kept["forecast"] = tested.finish(scored.fold_calibrations, (0, origin))
        kept["factors"] = tested.levels.factors(0, origin)
        kept["weights"] = self.model_files("backtest").read_bytes("mlp.safetensors")
        kept["stored"] = {
            "blend": tested.backtest.fold_blends[place].model_dump(),
            "calibration": scored.fold_calibrations[place].model_dump(),
            "level_fit": tested.levels.earlier_fits[place].model_dump(),
        }
        return scored

    monkeypatch.setattr(Pipeline, "score", keep)
    run = publish(sales, tmp_path, backtest={"origins": 2}, **settings)
    models, origin = Path(run.path, "models"), run.manifest["accuracy"]["origins"][place]
    (models / "mlp.safetensors").write_bytes(kept["weights"])
    stored = json.loads((models / "ensemble.json").read_text())
    (models / "ensemble.json").write_text(json.dumps(stored | kept["stored"]))
    record_contents(Folder(run.path))
    table = publish(sales, tmp_path, command=commands.predict, cutoff=origin, **settings).forecasts()

    assert np.abs(kept["factors"] - 1).max() > 0.005
    np.testing.assert_allclose(table["mean"], kept["forecast"].mean.ravel(), rtol=1e-5)
    np.testing.assert_array_equal(table[["p10", "p50", "p90"]], kept["forecast"].quantiles.reshape(-1, 3))
    both = table.assign(date=pd.to_datetime(table.date)).merge(sales)
    scores = run.scores().query("model == 'blend' and level == 'series' and step.isna() and kind.isna()")
    scored = scores[scores.origin.astype(str) == origin].iloc[0]
    assert scored.mae == pytest.approx((both["mean"] - both.units).abs().mean(), rel=1e-5)
    assert scored.wape == pytest.approx((both.p50 - both.units).abs().sum() / both.units.sum(), rel=1e-5)


def test_when_one_store_alone_trades_on_mondays_then_it_keeps_them(tmp_path):
    sales = steady(["a"], stores=range(25))
    run = publish(
        sales[(sales.store == 0) | (sales.date.dt.day_of_week > 0)], tmp_path, aggregates=[[]], **BLEND
    )
    monday = run.forecasts().query("step == 1").set_index("store")
    assert monday["mean"][0] == pytest.approx(80, rel=0.1)
    assert monday.p10[0] < 78 < 82 < monday.p90[0]
    assert monday["mean"].drop(0).max() < 1
    assert run.manifest["second_opinion"]["series"] == 0


def test_when_the_whole_chain_shuts_on_saturdays_then_so_does_an_item_of_last_week(tmp_path):
    sales = steady(["old", "new"])
    sales = sales[(sales.date.dt.day_of_week != 5) & ((sales.item == "old") | (sales.date > "2024-05-14"))]
    table = publish(sales, tmp_path).forecasts().query("item == 'new'")
    assert table.p90[table.step == 6].tolist() == [0]
    assert table["mean"][table.step != 6].min() > 40


def test_when_a_seasonal_item_wakes_then_the_totals_rise_is_not_put_on_the_staple(tmp_path):
    sales = steady(["bulbs", "rice"], periods=3 * 365 + 91)
    sales.loc[(sales.item == "bulbs") & (sales.date.dt.month != 4), "units"] = 0
    table = publish(
        sales[sales.date < "2027-04-01"], tmp_path, horizon=21, models=["ets", "seasonal_naive"]
    ).forecasts()
    assert table.groupby("item")["mean"].mean().tolist() == pytest.approx([80, 80], rel=0.08)


def test_when_a_week_holds_a_holiday_then_it_peaks_as_it_did(tmp_path):
    sales = sales_table(["a", "b"], stores=[1], periods=3 * 364 + 140).assign(units=40.0)
    fridays = pd.to_datetime(["2024-03-29", "2025-04-18", "2026-04-03", "2027-03-26"])
    sales["event"] = np.where(sales.date.isin(fridays), "Good Friday", "none")
    sales["units"] = np.random.default_rng(0).poisson(np.where(sales.event == "none", 40, 320)).astype(float)
    sales.loc[sales.date > "2027-03-07", "units"] = np.nan
    table = publish(sales, tmp_path, {"frequency": "week", "known": ["event"]}, horizon=6).forecasts()
    assert table.query("item == 'a'")["mean"].tolist() == pytest.approx(
        [280, 280, 560, 280, 280, 280], rel=0.12
    )


@pytest.mark.parametrize(
    ("fault", "reason"),
    [([8] * 7, 0), ([0.1] * 7, 1), ([1, 1, 0, 1, 1, 1, 1], 3), ([1, 1, 1, 9, 1, 1, 1], 4)],
)
def test_when_a_model_has_a_fault_then_the_second_opinion_names_the_series(
    tmp_path, monkeypatch, fault, reason
):
    honest = Forecaster.__call__

    def faulty(self, adjusted):
        given, factors = honest(self, adjusted), np.ones((len(adjusted.linked.panel), 7))
        factors[adjusted.linked.panel.series["item"].to_pylist().index("<b>c")] = fault
        return replace(given, bases=given.bases.times(factors))

    monkeypatch.setattr(Forecaster, "__call__", faulty)
    run = publish(sales := steady(["a", "b", "<b>c", "d"]), tmp_path)
    listed = pd.read_parquet(Path(run.path, "details/second_opinion"))
    assert listed[["item", "reason"]].to_numpy().tolist() == [["<b>c", REASONS[reason]]]
    assert listed.recent[0] == sales[sales.item == "<b>c"].units[-7:].sum()
    assert any(
        "item='<b>c'" in warning and REASONS[reason] in warning for warning in run.manifest["warnings"]
    )
    assert "<td>1 · &lt;b&gt;c<br>" in Path(run.path, "report.html").read_text()


def test_when_a_model_misses_a_yearly_season_then_the_second_opinion_says_so(tmp_path):
    sales = steady(["bulbs", "rice"], periods=2 * 365 + 91)
    sales.loc[(sales.item == "bulbs") & (sales.date.dt.month != 4), "units"] = 0
    run = publish(sales[sales.date < "2026-04-01"], tmp_path, horizon=21, models=["seasonal_naive"])
    (doubt,) = run.manifest["second_opinion"]["largest"]
    assert (doubt["keys"]["item"], doubt["reason"], doubt["forecast"]) == ("bulbs", REASONS[2], 0)


def test_when_a_model_ignores_a_deep_price_cut_then_the_second_opinion_doubts_it(tmp_path):
    sales, random = steady(list("abc"), periods=207), np.random.default_rng(0)
    sales["price"] = random.uniform(0.7, 1.3, len(sales))
    sales["units"] = random.poisson(80 * sales.price**-2).astype(float)
    sales.loc[sales.date > "2024-07-18", ["units", "price"]] = np.nan, 0.5
    run = publish(sales, tmp_path, {"known": ["price"]}, effects={"known": False})
    # Smoothing cannot see the price, so it is the unchanged forecast that is in doubt.
    assert [doubt["reason"] for doubt in run.manifest["second_opinion"]["largest"]] == [REASONS[1]] * 3


def test_when_only_a_backtest_is_asked_for_then_no_final_model_is_trained_and_scores_are_the_runs(
    tmp_path, monkeypatch
):
    sales, settings = (
        sales_table(list("abcd"), periods=100),
        {"models": ["mlp", "lightgbm"], "train": {"steps": 10}},
    )
    run, stored, score = publish(sales, tmp_path, **settings), [], Pipeline.score

    def look(self, tested):
        stored.extend(self.model_files(which).names() for which in ("backtest", "final"))
        return score(self, tested)

    monkeypatch.setattr(Pipeline, "score", look)
    scores = commands.backtest(Job(**run.manifest["job"]), Progress(silent=True), connect=connection.inline)
    assert [sorted(set(each) - {CONTENTS}) for each in stored] == [["lightgbm.json", "mlp.safetensors"], []]
    np.testing.assert_allclose(scores["rmse"].to_numpy(), run.scores()["rmse"], rtol=1e-5)
