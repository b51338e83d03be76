from datetime import date

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import nbinom

from rayforecast.models.launches.ages import Starts
from rayforecast.models.launches.plans import fit_slopes, plan_effect, slope_sums
from rayforecast.models.launches.quantiles import with_quantiles
from rayforecast.models.launches.regression import Term, fit_regression
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline


def panel_of(sales, **fields):
    timeline = Timeline("day", date(2024, 1, 1), sales.shape[1], 7)
    return Panel(timeline, pa.table({"item": np.arange(len(sales))}), sales.astype(np.float32), **fields)


def column(values):
    return Covariate(values.astype(np.float32), np.arange(len(values), dtype=np.int32))


def test_when_history_arrives_then_the_launch_forecast_gives_way_evenly():
    listed = np.arange(107) >= np.array([100, 93, 86, 72, 0])[:, None]
    panel = panel_of(np.where(listed[:, :100], 1, np.nan), listed=column(listed))
    np.testing.assert_allclose(Starts.of(panel, True).share, [1, 0.75, 0.5, 0, 0])


def test_when_a_series_had_no_planned_date_then_a_backtest_does_not_know_of_it():
    panel = panel_of(np.full((1, 100), np.nan), listed=column(np.ones((1, 107))))
    assert [Starts.of(panel, is_cutoff).share[0] for is_cutoff in (False, True)] == [0, 1]


def test_when_counts_get_quantiles_then_they_are_the_negative_binomials():
    mean, levels = np.exp(np.array([[-3.0, 0, 2, 5]], np.float32)), (0.1, 0.5, 0.9)
    found = with_quantiles(mean, np.ones_like(mean), levels, True).quantiles
    np.testing.assert_array_equal(found, nbinom.ppf(levels, 1, 1 / (1 + mean[..., None])))


def test_when_effects_are_gamma_then_the_regression_finds_their_mean_and_variance():
    random, item = np.random.default_rng(0), np.arange(400).repeat(10)
    effects = random.gamma(2, 0.5, 400)
    counts = random.poisson(20 * effects[item] * random.gamma(10, 0.1, len(item)))
    fit = fit_regression({"item": Term(item, 0.1)}, counts, np.ones(len(item)))
    assert fit.rate({"item": Term(np.array([400]), 0)})[0] == pytest.approx(20 * effects.mean(), rel=0.05)
    assert (fit.variance("item"), fit.dispersion) == pytest.approx((0.5, 0.1), rel=0.25)


@pytest.mark.parametrize("slope", [-0.5, 0.5])
def test_when_a_slope_may_only_fall_then_it_is_never_positive(slope):
    values = np.linspace(-2, 2, 200)
    terms = {"price": Term(np.zeros(200, int), 1.0, values, falling=True)}
    fit = fit_regression(terms, np.rint(50 * np.exp(slope * values)), np.ones(200))
    assert fit.effects["price"][0] == pytest.approx(min(slope, 0), abs=0.02)


@pytest.mark.parametrize("has_past", [True, False])
def test_when_some_planned_prices_rise_then_no_period_gains(has_past):
    prices = np.full((2, 107), 4.0)
    prices[:, :100], prices[1, 104:] = 4 if has_past else np.nan, 8
    panel = panel_of(np.full((2, 100), np.nan), known={"price": column(prices)})
    effect = plan_effect(panel, np.array([-1.0]), "price")[:, 100:]
    np.testing.assert_allclose(effect, [[1] * 7, [1] * 4 + [0.5 if has_past else 1] * 3], rtol=1e-5)


def test_when_promotions_double_sales_then_a_planned_one_doubles_the_exposure():
    random = np.random.default_rng(0)
    promo = random.random((100, 207)) < 0.1
    panel = panel_of(random.poisson(10 * (1 + promo[:, :200])), known={"promo": column(promo)})
    slopes = fit_slopes(slope_sums(panel, np.ones((100, 200), bool), None))
    np.testing.assert_allclose(plan_effect(panel, slopes, None), 1 + promo, rtol=0.08)
