"""The one chain of effects, through whole runs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import rayforecast
from rayforecast.effects import chain
from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.models.trees.model import LightGBM
from rayforecast.pipeline import commands
from tests.support.runs import publish, sales_table

DAYS, LIFT = 140, 4


@dataclass(frozen=True)
class Tasting(Effect):
    """A free tasting multiplies sales by the ratio of the means with it and without."""

    name = "tasting"
    lift: float

    @classmethod
    def fit(cls, past, roles, without):
        on = cls.held(past)[:, : past.timeline.length]
        return cls(float(past.sales[on].mean() / past.sales[~on].mean()))

    @staticmethod
    def held(panel):
        return panel.known["tasting"].values[panel.known["tasting"].index] > 0

    def multiplier(self, panel):
        both = np.where(self.held(panel), np.float32(self.lift), np.float32(1))
        return Multiplier(*np.split(both, [panel.timeline.length], axis=1))


@pytest.fixture
def sales(monkeypatch):
    monkeypatch.setattr(chain, "EFFECTS", [Tasting, *chain.EFFECTS])
    table, random = sales_table(list("abcd"), periods=DAYS + 7), np.random.default_rng(0)
    table["tasting"] = (random.random(len(table)) < 0.4).astype(int)
    units = random.poisson(50 * LIFT**table.tasting)
    return table.assign(units=np.where(table.date.dt.day_of_year <= DAYS, units, np.nan))


def test_when_an_effect_is_added_then_models_train_on_sales_without_it(sales, tmp_path, monkeypatch):
    seen, fit = [], LightGBM.fit

    def watch(self, data, end, *rest):
        seen.append(data.until(0, end).panel.sales)
        fit(self, data, end, *rest)

    monkeypatch.setattr(LightGBM, "fit", watch)
    publish(sales, tmp_path, {"known": ["tasting"]}, models=["lightgbm"], train={"steps": 10})
    assert [np.nanmean(each) for each in seen] == pytest.approx([50, 50], rel=0.05)
    assert max(np.nanmax(each) for each in seen) < 100


def test_when_an_effect_is_added_then_the_backtest_predict_drivers_and_scenarios_have_it(sales, tmp_path):
    # Smoothing reads no known column, so whatever it makes of a tasting comes from the effect.
    settings = {"data": {"known": ["tasting"]}, "explain": ["tasting"]}
    trained = publish(sales, tmp_path, **settings)
    assert trained.scores().query("model == 'ets' and level == 'series' and step.isna()").wape.max() < 0.12

    run = publish(sales, tmp_path, command=commands.predict, **settings)
    plan = run.forecasts().astype({"date": sales.date.dtype}).merge(sales)
    assert plan["mean"].tolist() == pytest.approx((50 * LIFT**plan.tasting).tolist(), rel=0.15)

    drivers = run.drivers()
    assert (drivers.tasting / drivers.base).tolist() == pytest.approx((3 * plan.tasting).tolist(), abs=0.3)

    job = rayforecast.Job(**run.manifest["job"])
    everywhere = rayforecast.scenario(job, pd.DataFrame({"tasting": [1]}), name="all", quiet=True)
    assert everywhere["mean"].to_numpy() == pytest.approx(50 * LIFT, rel=0.15)
