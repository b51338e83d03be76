"""`lightgbm` on daily sales: its features against pandas, and what it learns. The data is synthetic."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import build_model
from rayforecast.models.trees.lag_features import LagFeatures
from rayforecast.panel.encoding import Columns, Encoding, NumberScale
from rayforecast.panel.frequency import DAY
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline

HORIZON, LEVELS = 10, (0.1, 0.5, 0.9)
NUMBER = NumberScale(warp="asinh", mean=0, deviation=1, movement=1)
ENCODING = Encoding(
    frequency=DAY,
    horizon=HORIZON,
    cycles=8,
    yearly=True,
    known=Columns(numbers={"promo": NUMBER}),
    observed=Columns(numbers={"visits": NUMBER}),
)


def linked(sales, promo=None, visits=None):
    count, days = sales.shape
    timeline = Timeline(frequency=DAY, start=date(2021, 1, 4), length=days, horizon=HORIZON)

    def column(values, periods):
        values = np.zeros((count, periods)) if values is None else values
        return Covariate(values.astype(np.float32), np.arange(count, dtype=np.int32))

    series = pa.table({"item": [str(row) for row in range(count)]})
    columns = {"promo": column(promo, days + HORIZON)}, {"visits": column(visits, days)}
    return LinkedPanel.alone(Panel(timeline, series, sales.astype(np.float32), *columns))


def rows_at(given, origin):
    count = len(given.panel)
    steps = np.tile(np.arange(HORIZON), (count, 1))
    return LagFeatures(given, ENCODING).table(np.arange(count), np.full(count, origin), steps)


@dataclass
class OneShard:
    given: LinkedPanel

    @property
    def sizes(self):
        return [len(self.given.panel)]

    def until(self, shard, end):
        return self.given.until(end)


def forecast(given, trained_on=None):
    config = ModelConfig(name="lightgbm", options={}, encoding=ENCODING, levels=LEVELS)
    model, data = build_model(config), trained_on or given
    model.fit(OneShard(data), data.panel.timeline.length, seed=0, steps=60)
    return build_model(config, model.save()).predict(given)


@pytest.mark.parametrize("origin", [5, 40, 400])
def test_when_days_are_missing_then_the_features_of_sales_are_those_that_pandas_gives(origin):
    random = np.random.default_rng(origin)
    sales = np.where(random.random(420) < 0.2, np.nan, random.poisson(3, 420))
    sales[:3] = 2, 3, 4
    past, table = pd.Series(sales[:origin]), rows_at(linked(sales[None]), origin)
    scale = np.mean([past.tail(days).mean() for days in (28, 112, 364)])
    means = [past.tail(days).mean() for days in (1, 2, 3, 7, 14, 28, 56, 112, 364)]
    sold = [(past.tail(days).dropna() > 0).mean() for days in (7, 28, 112)]
    for step, row in enumerate(table.numbers):
        alike = past.reindex([day for day in range(-400, origin) if (day - origin - step) % 7 == 0])
        weekday = [*alike.tail(4), *(alike.tail(weeks).mean() for weeks in (2, 4, 8, 26))]
        weekday += [alike.tail(8).dropna().median(), past.get(origin + step - 364, np.nan)]
        units = (np.exp(row) * 1.15 - 0.15) * scale
        np.testing.assert_allclose([*units[1:10], *units[13:23]], [*means, *weekday], atol=1e-4)
        np.testing.assert_allclose(row[10:13] + 0.5, sold, atol=1e-6)
    np.testing.assert_allclose(table.target * table.weight, np.nan_to_num(sales[origin:][:HORIZON]), 1e-5)


@pytest.mark.parametrize("origin", [1, 30, 380])
def test_when_the_panel_goes_on_past_a_window_then_its_features_do_not_change(origin):
    random = np.random.default_rng(0)
    given = linked(random.poisson(4, (3, 420)), random.random((3, 430)), random.random((3, 420)))
    whole, cut = rows_at(given, origin), rows_at(given.until(origin), origin)
    np.testing.assert_array_equal(whole.numbers, cut.numbers)
    assert not cut.weight.any()


def test_when_a_promotion_lifts_its_day_and_lowers_the_next_then_both_are_forecast():
    random = np.random.default_rng(0)
    promo = random.random((60, 210)) < 0.12
    lift = np.where(promo, 2, np.where(np.roll(promo, 1, axis=1), 0.5, 1))
    rate = np.geomspace(10, 1000, 60)[:, None] * np.where(np.arange(210) % 7 == 5, 1.6, 1) * lift
    mean = forecast(linked(random.poisson(rate[:, :200]), promo)).forecast.mean
    for effect in (0.5, 1, 2):
        assert (mean / rate[:, 200:])[lift[:, 200:] == effect].mean() == pytest.approx(1, abs=0.12)


def test_when_a_series_is_far_larger_or_smaller_than_any_in_training_then_it_keeps_its_own_level():
    given = linked(np.random.default_rng(0).poisson(20, (30, 120)))
    sizes = np.geomspace(1e-4, 1e6, 30, dtype=np.float32)[:, None]
    scaled = replace(given, panel=replace(given.panel, sales=given.panel.sales * sizes))
    np.testing.assert_allclose(forecast(scaled, trained_on=given).forecast.mean / sizes, 20, rtol=0.3)


def test_when_a_series_has_one_freak_sale_or_too_little_history_then_it_gets_no_absurd_forecast():
    sales = np.random.default_rng(0).poisson(20, (30, 120)) * 1.0
    sales[0, -1], sales[1], sales[2, :-2] = 1e6, 0, np.nan
    found = forecast(linked(sales))
    np.testing.assert_allclose(found.forecast.mean[0], 20, rtol=0.5)
    assert np.flatnonzero(~found.served).tolist() == [1, 2]
