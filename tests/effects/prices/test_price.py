import numpy as np
import pytest

from rayforecast import JobError
from rayforecast.data.ingest.series import layout
from rayforecast.pipeline import commands
from tests.support.priced import DATA, ELASTICITY, HORIZON, priced_chain
from tests.support.runs import publish

NUMBERS = ["mean", "p10", "p50", "p90"]


def repriced(sales, factor):
    return sales.assign(price=sales["price"] * np.where(sales["units"].isna(), factor, 1))


def test_when_prices_ahead_rise_then_no_series_or_level_does_through_a_reconciled_blend(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(layout, "SHARD_SERIES", 12)
    sales = priced_chain()
    settings = {
        "models": ["ets", "seasonal_naive", "lightgbm"],
        "aggregates": [[], ["dept"]],
        "horizon": HORIZON,
    }
    before = publish(sales, tmp_path, DATA, **settings)
    dearer = np.random.default_rng(0).random(len(sales)) < 0.3
    after = publish(repriced(sales, 1 + 0.2 * dearer), tmp_path, DATA, commands.predict, **settings)
    raised = sales.assign(raised=dearer).merge(before.forecasts()[["store", "item", "date"]], how="right")[
        "raised"
    ]
    old, new = before.forecasts()[NUMBERS], after.forecasts()[NUMBERS]
    assert (new <= old).all(axis=None)
    assert new[~raised].equals(old[~raised])
    assert np.log(old["mean"] / new["mean"])[raised].mean() / np.log(1.2) == pytest.approx(
        ELASTICITY, rel=0.1
    )
    assert (after.aggregates("dept")[NUMBERS] <= before.aggregates("dept")[NUMBERS]).all(axis=None)
    assert after.aggregates("total")["mean"].sum() == pytest.approx(new["mean"].sum(), rel=1e-5)
    with pytest.raises(JobError, match=r"data\.price is None"):
        publish(sales, tmp_path, DATA | {"price": None}, commands.predict, **settings)


def test_when_history_sold_more_at_higher_prices_then_a_higher_price_still_adds_nothing(tmp_path):
    sales = priced_chain(elasticity=-1)
    before = publish(sales, tmp_path, DATA).forecasts()
    assert publish(repriced(sales, 1.5), tmp_path, DATA, commands.predict).forecasts().equals(before)


def test_when_prices_are_missing_or_absurd_then_forecasts_stay_within_reason(tmp_path):
    sales = priced_chain()
    usual = publish(sales, tmp_path, DATA).forecasts().groupby("item")["mean"].sum()
    sales.loc[(sales["item"] == "000") & sales["units"].notna(), "price"] = np.nan
    sales.loc[(sales["item"] == "001") & (sales.index % 5 == 0), "price"] = 0
    sales.loc[(sales["item"] == "002") & sales["units"].isna(), "price"] = 1e-9
    ratio = publish(sales, tmp_path, DATA).forecasts().groupby("item")["mean"].sum() / usual
    assert ratio[["000", "001"]].tolist() == pytest.approx([1, 1], abs=0.35)
    assert 2 < ratio["002"] < 50
