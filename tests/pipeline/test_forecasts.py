"""The published forecasts, through every stage, without Ray."""

import sys

import numpy as np
import pandas as pd
import pytest

from rayforecast import JobError
from rayforecast.forecasting import backtest
from rayforecast.models.baselines.seasonal_naive import SeasonalNaive
from rayforecast.models.network_model import NetworkModel
from rayforecast.pipeline import commands
from rayforecast.platform.runtime.workers import InlineWorkers
from tests.support.runs import publish, sales_table

ITEMS = ["a", "b", "c", "d"]
NETWORK = {
    "models": ["transformer"],
    "train": {"steps": 6},
    "model_options": {"transformer": {"batch_size": 16, "width": 16}},
}
QUANTILES = ["p10", "p50", "p90"]


def assert_whole(run, series, horizon=7):
    table = run.forecasts()
    values = table[["mean", *QUANTILES]].to_numpy()
    assert len(table) == len(table.drop_duplicates(["store", "item", "date"])) == series * horizon
    assert np.isfinite(values).all()
    assert (values >= 0).all()
    assert (np.diff(table[QUANTILES]) >= 0).all()
    return table


def test_when_series_are_odd_then_each_gets_a_sensible_forecast_and_its_model_is_named(tmp_path):
    sales = sales_table(["usual", "one row", "zeros", "dead", "spike"], stores=[1], periods=500)
    sales["units"] = np.random.default_rng(0).poisson(5, len(sales))
    last, item = sales.date.max(), sales.item
    sales.loc[
        (item == "zeros") | (item == "dead") & (sales.date > last - pd.Timedelta(days=365)), "units"
    ] = 0
    sales.loc[(item == "spike") & (sales.date == last - pd.Timedelta(days=3)), "units"] = 5000
    sales = sales[(item != "one row") | (sales.date == last)]
    by_item = assert_whole(publish(sales, tmp_path, **NETWORK), 5).groupby("item")
    means, models = by_item["mean"].mean(), by_item["model"].first()
    assert models[["usual", "spike", "one row", "zeros"]].tolist() == ["transformer"] * 2 + ["ets"] * 2
    assert means[["usual", "spike", "one row"]].between(1, 15).all()
    assert means["zeros"] == 0
    assert means["dead"] < 0.1


def test_when_rows_are_shuffled_or_the_future_is_replaced_then_forecasts_are_the_same(tmp_path):
    sales, random = sales_table(ITEMS, periods=100), np.random.default_rng(1)
    sales = sales.assign(price=random.uniform(1, 2, len(sales)), visits=random.poisson(50, len(sales)))
    settings = {
        **NETWORK,
        "models": ["transformer", "ets"],
        "cutoff": "2024-03-25",
        "aggregates": [["store"]],
    }
    future = sales.date > "2024-03-25"
    other = sales.assign(units=sales.units.mask(future, 999), visits=sales.visits.mask(future, -1))
    runs = [
        publish(table, tmp_path / str(number), {"known": ["price"], "observed": ["visits"]}, **settings)
        for number, table in enumerate([sales, sales.sample(frac=1, random_state=0), other])
    ]
    for run in runs[1:]:
        pd.testing.assert_frame_equal(run.forecasts(), runs[0].forecasts(), check_exact=True)
        pd.testing.assert_frame_equal(run.aggregates("store"), runs[0].aggregates("store"), check_exact=True)
        pd.testing.assert_frame_equal(run.scores(), runs[0].scores(), check_exact=True)


def test_when_a_model_peeks_then_it_is_given_nothing_past_its_origin(tmp_path, monkeypatch):
    sales = sales_table(ITEMS, periods=120)
    day = sales.date.dt.day_of_year
    sales = sales.assign(units=day, visits=day, plan=day)
    network_saw, baseline_saw = [], []
    honest_network, honest_baseline = NetworkModel.predict, SeasonalNaive.predict

    def peeking_network(self, linked):
        panel = linked.panel
        latest = [panel.sales.max(), panel.observed["visits"].values.max(), linked.total.values.max() / 8]
        network_saw.append([*latest, panel.known["plan"].values.max() - 7])
        return honest_network(self, linked)

    def peeking_baseline(self, linked):
        baseline_saw.append(linked.panel.sales.max())
        return honest_baseline(self, linked)

    monkeypatch.setattr(NetworkModel, "predict", peeking_network)
    monkeypatch.setattr(SeasonalNaive, "predict", peeking_baseline)
    data = {"known": ["plan"], "observed": ["visits"]}
    publish(sales, tmp_path, data, cutoff="2024-04-09", backtest={"origins": 2}, **NETWORK)
    assert network_saw == [[origin] * 4 for origin in (86, 93, 100)]
    assert baseline_saw == [86, 93]


def test_when_the_blend_is_scored_then_each_origin_uses_the_other_origins_weights(tmp_path, monkeypatch):
    def only(member):
        def fit(evidence, *_):
            weights = np.eye(2)[[member(evidence)] * 4]
            return weights, weights

        return fit

    # Each origin favours another model, so a blend that saw its own origin would have no error there.
    sales = sales_table(["a"], stores=[1], periods=70).assign(
        units=[*[0, 20] * 28, *[20, 0] * 3, 20, *[10] * 7]
    )
    monkeypatch.setattr(
        "rayforecast.forecasting.ensemble.blend.fit_weights", only(lambda e: e.pinball.sum(0).argmin())
    )
    run = publish(
        sales, tmp_path, models=["seasonal_naive", "croston"], backtest={"origins": 2}, reconcile="bottom_up"
    )
    scores = run.scores().query("level == 'series' and origin.notna() and step.isna() and kind.isna()")
    errors = scores.pivot(index="origin", columns="model", values="rmse")
    assert len(backtest.FOLDS) == len(errors)
    assert errors["blend"].tolist() == errors[["seasonal_naive", "croston"]].max(axis=1).tolist()


def test_when_predict_meets_the_same_data_then_it_repeats_the_run_and_serves_new_labels(tmp_path):
    sales, settings = sales_table(ITEMS, periods=100), {**NETWORK, "models": ["transformer", "ets"]}
    first = publish(sales, tmp_path, **settings)
    again = publish(sales, tmp_path, command=commands.predict, **settings)
    pd.testing.assert_frame_equal(again.forecasts(), first.forecasts())
    grown = sales_table([*ITEMS, "new"], stores=(1, 2, 3), periods=107)
    later = publish(grown, tmp_path, command=commands.predict, **settings)
    assert set(assert_whole(later, 15).model) == {"blend"}
    assert later.manifest["models_from"] == first.id
    assert "train" not in later.manifest["timings"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 8}, "horizon is 8"),
        ({"data": {"group": ["store"]}}, "group"),
    ],
)
def test_when_predict_is_given_another_job_then_it_says_what_differs(tmp_path, change, message):
    publish(sales_table(ITEMS), tmp_path, **NETWORK)
    with pytest.raises(JobError, match=f"{message}.*rayforecast run"):
        publish(sales_table(ITEMS), tmp_path, command=commands.predict, **NETWORK, **change)


@pytest.mark.parametrize("periods", [1, 3, 14, 16, 22])
def test_when_history_is_short_then_auto_does_what_it_can_and_says_what_it_left_out(tmp_path, periods):
    run = publish(sales_table(ITEMS, periods=periods), tmp_path, models=["auto"], train={"steps": 1})
    assert assert_whole(run, 8)["mean"].mean() == pytest.approx(16, rel=0.25)
    manifest = run.manifest
    assert ("periods of history" in manifest["models"]["skipped"].get("transformer", "")) == (periods < 15)
    assert any("The backtest needs 22" in warning for warning in manifest["warnings"]) == (periods < 22)
    assert ("lightgbm" in manifest["models"]["skipped"]) == (periods < 15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frequency", "every", "periods", "first"),
    [("week", "W-WED", 150, "2026-11-18"), ("month", "ME", 40, "2027-05-31")],
)
def test_when_periods_are_weeks_or_months_then_networks_forecast_them(
    tmp_path, frequency, every, periods, first
):
    sales, data = sales_table(ITEMS, periods=periods, every=every), {"frequency": frequency, "brand": "item"}
    run = publish(sales, tmp_path, data, horizon=3, models=["auto"], train={"steps": 2})
    table = assert_whole(run, 8, horizon=3)
    assert str(table.date.min())[:10] == first
    assert table["mean"].mean() == pytest.approx(16, rel=0.15)
    assert run.manifest["accuracy"]["scores"]["blend"]["wape"] < 0.3


def test_when_lightgbm_cannot_load_then_auto_leaves_it_out_and_says_why(tmp_path, monkeypatch):
    (tmp_path / "lightgbm.py").write_text("raise OSError('Library not loaded: libomp.dylib')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lightgbm", raising=False)
    run = publish(sales_table(ITEMS, periods=16), tmp_path, models=["auto"], train={"steps": 1})
    assert "libomp.dylib" in run.manifest["models"]["skipped"]["lightgbm"]


def test_when_one_baseline_is_named_then_its_means_are_published_as_they_are(tmp_path):
    sales = sales_table(ITEMS)
    table = publish(sales, tmp_path, models=["seasonal_naive"], quantiles=[0.025, 0.975]).forecasts()
    assert table.columns.tolist() == ["store", "item", "date", "step", "mean", "p2_5", "p97_5", "model"]
    assert table["mean"].tolist() == sales.groupby(["store", "item"]).tail(7).units.tolist()


def test_when_an_erratic_shop_never_opens_on_saturdays_then_they_are_forecast_near_zero(tmp_path):
    sales, swings = sales_table(ITEMS, periods=60), np.random.default_rng(0).lognormal(0, 1, 60)
    sales["units"] = sales.units * np.tile(swings, 8)
    run = publish(sales[sales.date.dt.day_of_week != 5], tmp_path, models=["croston"], aggregates=[[]])
    total = run.aggregates("total")
    saturday = pd.to_datetime(total.date).dt.day_of_week == 5
    assert total["mean"][saturday].max() < 0.02 * total["mean"][~saturday].min()


@pytest.mark.parametrize(
    ("settings", "gpus", "stages"),
    [({}, True, []), (NETWORK, False, []), (NETWORK, True, ["Backtesting", "Forecasting"])],
)
def test_when_a_job_has_no_network_or_no_gpu_then_it_starts_no_actors(
    tmp_path, monkeypatch, settings, gpus, stages
):
    asked, actors = [], InlineWorkers.actors

    def noted(self, label, *arguments, **options):
        asked.append(label)
        return actors(self, label, *arguments, **options)

    monkeypatch.setattr(InlineWorkers, "actors", noted)
    monkeypatch.setattr(InlineWorkers, "uses_gpus", lambda _: gpus)
    assert_whole(publish(sales_table(ITEMS), tmp_path, **settings), 8)
    assert asked == stages


def test_when_predict_is_asked_for_new_quantiles_then_they_are_those_of_the_demand(tmp_path):
    sales = sales_table([f"i{n}" for n in range(30)], stores=[1], periods=200)
    sales["units"] = np.random.default_rng(0).poisson(40, len(sales))
    first = publish(sales, tmp_path).forecasts()
    found = publish(sales, tmp_path, command=commands.predict, quantiles=[0.25, 0.9, 0.98]).forecasts()
    assert found.p90.equals(first.p90)
    assert found[["p25", "p98"]].mean().tolist() == pytest.approx([36, 54], abs=1.2)
