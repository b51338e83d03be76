"""`pooled` on planted seasons and responses, which one series alone is too noisy to show."""

from dataclasses import replace

import numpy as np
import pytest

from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import build_model
from rayforecast.models.pooled.level import running_levels
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate
from tests.support.chains import Chain

LEVELS = (0.1, 0.5, 0.9)


def predict(panel):
    config = ModelConfig.plain("pooled", panel.timeline.frequency, panel.timeline.horizon, LEVELS)
    return build_model(config).predict(LinkedPanel.alone(panel))


def weekly(**settings):
    return Chain(**{"frequency": "week", "horizon": 8, "years": 2.5, "stores": 40, "items": 4} | settings)


def add_column(chain, name, values):
    chain.known[name] = Covariate(np.float32(values), np.arange(len(values), dtype=np.int32))


def test_when_slow_sellers_share_a_peak_then_each_store_gets_it_and_other_items_do_not():
    chain = weekly(rate=1)
    chain.factor[chain.item == 0, (chain.now + 3) % 52 :: 52] = 5
    mean = predict(chain.panel()).forecast.mean
    assert mean[chain.item == 0, 3].mean() == pytest.approx(5, rel=0.25)
    assert mean[chain.item == 0, 3].min() > 2.5
    assert mean[chain.item > 0, 3].mean() == pytest.approx(1, rel=0.3)


def test_when_a_peak_came_in_one_year_of_three_then_it_is_not_repeated():
    chain = weekly(years=3.2)
    chain.factor[:, chain.now + 3 - 52] = 4
    assert predict(chain.panel()).forecast.mean.mean(axis=0) == pytest.approx(30, rel=0.15)


def test_when_items_differ_in_elasticity_then_each_gets_its_own():
    chain, elasticity = weekly(), np.array([1, 1.5, 2, 2.5])
    price = np.where(np.random.default_rng(0).random(chain.factor.shape) < 0.3, 0.7, 1)
    price[:, chain.now :] = [1, 0.7] * 4
    chain.factor = price ** -elasticity[chain.item, None]
    add_column(chain, "price", price)
    mean = predict(chain.panel()).forecast.mean
    found = np.log(mean[:, 1] / mean[:, 0]).reshape(40, 4).mean(axis=0) / -np.log(0.7)
    assert found == pytest.approx(elasticity, rel=0.1)


def test_when_a_column_has_no_effect_then_a_wild_plan_for_it_moves_nothing():
    chain = weekly()
    noise = np.random.default_rng(0).normal(size=chain.factor.shape)
    noise[:, chain.now :] = 1e6
    add_column(chain, "noise", noise)
    assert predict(chain.panel()).forecast.mean.mean() == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize("unit", [1e-4, 1e9])
def test_when_the_unit_changes_then_the_mean_changes_with_it(unit):
    panel = weekly().panel()
    scaled = predict(replace(panel, sales=panel.sales * np.float32(unit)))
    assert scaled.served.all()
    np.testing.assert_allclose(scaled.forecast.mean / unit, predict(panel).forecast.mean, rtol=0.01)


def test_when_a_series_is_new_or_never_sold_then_it_is_left_to_the_fallback():
    panel = weekly(stores=1).panel()
    panel.sales[0, :-1], panel.sales[1] = np.nan, 0
    assert predict(panel).served.tolist() == [False, False, True, True]


def test_when_levels_wander_then_a_shorter_memory_is_chosen_than_when_they_hold():
    random, ones = np.random.default_rng(0), np.ones((200, 120), np.float32)
    for truth, most in (
        (50 * np.exp(random.normal(0, 0.15, ones.shape).cumsum(axis=1)), 0.2),
        (3 * ones, 0.1),
    ):
        found = running_levels(random.poisson(truth).astype(np.float32), ones, 8, 4)[:, -1]
        assert np.abs(found / truth[:, -1] - 1).mean() < most
