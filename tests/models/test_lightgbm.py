"""What `lightgbm` promises beyond the contract. The data is synthetic."""

import json
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import build_model
from rayforecast.models.trees.sample import MAX_SHARDS, sample
from rayforecast.models.trees.window_features import WindowFeatures
from rayforecast.panel.encoding import Encoding
from rayforecast.panel.frequency import WEEK
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.panel.timeline import Timeline

HORIZON, LEVELS = 4, (0.025, 0.1, 0.5, 0.9, 0.975)
ENCODING = Encoding(frequency=WEEK, horizon=HORIZON, cycles=2, yearly=True)
CONFIG = ModelConfig(name="lightgbm", options={}, encoding=ENCODING, levels=LEVELS)


def linked(sales):
    timeline = Timeline(frequency=WEEK, start=date(2020, 1, 6), length=sales.shape[1], horizon=HORIZON)
    series = pa.table({"item": [str(row) for row in range(len(sales))]})
    return LinkedPanel.alone(Panel(timeline, series, sales.astype(np.float32)))


@dataclass
class Shards:
    sales: list

    @property
    def sizes(self):
        return [len(each) for each in self.sales]

    def until(self, shard, end):
        return linked(self.sales[shard]).until(end)


def fitted(sales, end=None, seed=0, steps=30):
    model = build_model(CONFIG)
    model.fit(Shards([sales]), end or sales.shape[1], seed, steps)
    return build_model(CONFIG, model.save())


def counts(rates, periods=130):
    return np.random.default_rng(0).poisson(np.repeat(rates, 40)[:, None], (40 * len(rates), periods)) * 1.0


def test_when_sales_are_poisson_then_fast_and_slow_sellers_each_get_their_own_quantiles():
    sales = counts([4, 100])
    mean, quantiles = fitted(sales, steps=120).predict(linked(sales)).forecast
    for rows, rate in ((slice(40), 4), (slice(40, None), 100)):
        assert mean[rows].mean() == pytest.approx(rate, rel=0.05)
        assert quantiles[rows].mean(axis=(0, 1)) == pytest.approx(stats.poisson(rate).ppf(LEVELS), 0.06, 0.9)


def test_when_each_series_peaks_in_its_own_week_of_the_year_then_the_peak_is_forecast():
    peaks = np.arange(156) % 52
    sales = np.random.default_rng(0).poisson(np.where(np.arange(156) % 52 == peaks[:, None], 90, 30))
    mean = fitted(sales, steps=100).predict(linked(sales)).forecast.mean
    at_peak = peaks[:, None] == np.arange(HORIZON)
    assert (mean[at_peak].mean(), mean[~at_peak].mean()) == pytest.approx((90, 30), rel=0.2)


def test_when_the_seed_and_the_past_are_the_same_then_so_is_the_stored_text_whatever_comes_later():
    sales = counts([5])
    changed = np.where(np.arange(130) < 100, sales, 1000)
    saved = fitted(sales, end=100).save()
    assert saved == fitted(changed, end=100).save() != fitted(sales, end=100, seed=1).save()
    assert json.loads(saved)["mean"].startswith("tree\n")


def test_when_a_series_is_forecast_alone_then_it_gets_what_it_got_among_others():
    sales = counts([5])
    model = fitted(sales)
    alone, among = model.predict(linked(sales[7:8])).forecast, model.predict(linked(sales)).forecast
    np.testing.assert_allclose(alone.quantiles, among.quantiles[7:8], rtol=1e-3)


@pytest.mark.parametrize("sold", [[], [0], [39]])
def test_when_there_is_nothing_to_learn_from_then_no_series_is_served(sold):
    sales = np.zeros((2, 40))
    sales[0, sold] = 3
    assert not fitted(sales).predict(linked(sales)).served.any()


def test_when_one_series_is_constant_then_so_is_its_forecast():
    sales = np.full((1, 14), 7)
    mean, quantiles = fitted(sales).predict(linked(sales)).forecast
    np.testing.assert_allclose([mean, *quantiles.transpose(2, 0, 1)], 7, rtol=0.01)


def test_when_there_are_many_shards_then_the_sample_stays_bounded(monkeypatch):
    read = []
    monkeypatch.setattr(Shards, "until", lambda self, shard, end: read.append(shard) or linked(counts([5])))
    drawn = sample(Shards([counts([5])] * 50), WindowFeatures, ENCODING, 130, rows=3000, seed=0)
    assert 2500 < len(drawn) <= 3000 and len(set(read)) == len(read) == MAX_SHARDS
