"""What `predict` learns from the periods since training, and the levels' floors."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rayforecast.pipeline import commands
from tests.support.runs import publish, sales_table

pytestmark = pytest.mark.slow

PLAIN = {"models": ["croston"], "horizon": 14, "effects": {"life_cycle": False}}


def chain(rate):
    """`rate` is a function of the days since 19 May, when the models are trained."""
    sales = sales_table(list("abcdefghij"), periods=200)
    return sales.assign(units=np.random.default_rng(0).poisson(rate(sales.date.dt.day_of_year - 140)))


def predict(sales, folder, **settings):
    run = publish(sales, folder, command=commands.predict, **PLAIN | settings)
    return run, json.loads(Path(run.path, "models/ensemble.json").read_text())


def test_when_sales_outgrow_the_models_then_predict_raises_them_by_a_bounded_step(tmp_path):
    sales = chain(lambda days: 50 * 1.01 ** days.clip(0))
    publish(sales, tmp_path, cutoff="2024-05-19", **PLAIN)
    _, stored = predict(sales, tmp_path)
    assert 1.05 < stored["blend"]["bias"] <= np.exp(0.1)
    assert stored["trained"]["blend"]["bias"] == 1


def test_when_sales_grow_noisier_then_predict_widens_the_bands(tmp_path):
    random = np.random.default_rng(1)
    sales = chain(lambda days: 50 * np.where(days > 0, random.gamma(6, 1 / 6, len(days)), 1))
    publish(sales, tmp_path, cutoff="2024-05-19", **PLAIN)
    _, stored = predict(sales, tmp_path)
    (low, _, high), (was_low, _, was_high) = (
        x["calibration"]["shifts"][0] for x in (stored, stored["trained"])
    )
    assert high - low > was_high - was_low + 0.03


def test_when_nothing_changes_then_little_is_learnt_and_no_night_depends_on_another(tmp_path):
    sales = chain(lambda days: 50 + 0 * days)
    for name in ("direct", "nightly"):
        publish(sales, tmp_path / name, cutoff="2024-05-19", **PLAIN)
    predict(sales, tmp_path / "nightly", cutoff="2024-06-20")
    (direct, stored), (nightly, _) = (predict(sales, tmp_path / name) for name in ("direct", "nightly"))
    assert stored["blend"]["bias"] == pytest.approx(1, abs=0.04)
    pd.testing.assert_frame_equal(direct.forecasts(), nightly.forecasts())


def test_when_a_store_has_just_opened_then_no_level_has_a_quantile_under_a_members(tmp_path):
    sales = sales_table(list("abc"), stores=(1, 2, 3), periods=120)
    sales = sales[(sales.store < 3) | (sales.date > "2024-04-27")]
    run, names = publish(sales, tmp_path, aggregates=[[], ["store"]]), ["p10", "p50", "p90"]
    stores, total = run.aggregates("store"), run.aggregates("total")
    largest = run.forecasts().groupby(["store", "step"])[names].max()
    assert (stores.set_index(["store", "step"])[names] >= largest).all(axis=None)
    assert (total.set_index("step")[names] >= stores.groupby("step")[names].max()).all(axis=None)
    assert (stores.p10 > 0.5 * stores["mean"]).all()
