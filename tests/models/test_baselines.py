import numpy as np
import pytest
from scipy import stats

from rayforecast.models.baselines import croston, ets, history, seasonal_naive
from rayforecast.models.baselines.hurdle import hurdle_quantiles

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LEVELS = (0.1, 0.5, 0.9)
NAN = np.nan
every_model = pytest.mark.parametrize(
    "model", [seasonal_naive, ets, croston], ids=["naive", "ets", "croston"]
)


def run(model, rows, season=7, horizon=14, levels=LEVELS):
    return model.forecast(np.atleast_2d(np.asarray(rows, np.float32)), season, horizon, levels)


def messy(series, periods, seed=0):
    rng = np.random.default_rng(seed)
    sales = rng.poisson(10 ** rng.uniform(-2, 3, (series, 1)), (series, periods)).astype(np.float32)
    sales[::3] *= 10 ** rng.uniform(-4, 7, (len(sales[::3]), 1))
    sales[np.arange(periods) > rng.integers(0, 3 * periods, (series, 1))] = 0
    sales[rng.random(sales.shape) < rng.choice([0, 0.1, 0.9], (series, 1))] = NAN
    sales[np.arange(periods) < rng.integers(-periods, periods + 1, (series, 1))] = NAN
    return sales


@every_model
@pytest.mark.parametrize("season", [7, 12, 52])
@pytest.mark.parametrize("periods", [1, 2, 9, 60, 400])
def test_when_history_is_messy_then_forecasts_are_finite_ordered_and_in_range(model, season, periods):
    sales = messy(200, periods)
    before = sales.copy()
    mean, quantiles = model.forecast(sales, season, 30, (0.025, 0.1, 0.5, 0.9, 0.999))
    assert (mean.shape, quantiles.shape) == ((200, 30), (200, 30, 5))
    assert mean.dtype == quantiles.dtype == np.float32
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles, prepend=0) >= 0).all()
    assert ((mean >= 0) & (mean <= 3 * np.fmax(sales, 0).max(axis=1, keepdims=True))).all()
    np.testing.assert_array_equal(sales, before)


@every_model
def test_when_shard_mates_change_then_a_forecast_does_not(model, monkeypatch):
    sales = messy(24, 90)
    together = run(model, sales)
    monkeypatch.setattr(history, "CHUNK", 1)
    alone = run(model, sales)
    np.testing.assert_array_equal(together.mean, alone.mean)
    np.testing.assert_array_equal(together.quantiles, alone.quantiles)


@every_model
@pytest.mark.parametrize("shape", [(0, 9), (2, 0)])
def test_when_there_are_no_series_or_periods_then_the_shapes_hold(model, shape):
    assert run(model, np.zeros(shape)).quantiles.shape == (shape[0], 14, 3)


@every_model
def test_when_nothing_ever_sold_then_all_is_zero(model):
    mean, quantiles = run(model, [[0] * 30, [NAN] * 30])
    assert not mean.any()
    assert not quantiles.any()


@every_model
@pytest.mark.parametrize("row", [[6], [NAN] * 40 + [6], [6] + [NAN] * 500])
def test_when_a_series_has_one_row_then_it_is_forecast_near_that_value(model, row):
    np.testing.assert_allclose(run(model, row).mean, 6, rtol=0.06)


@every_model
@pytest.mark.parametrize(("season", "idle"), [(7, 365), (7, 330), (52, 52), (12, 12)])
def test_when_a_series_last_sold_a_year_ago_then_it_is_near_zero(model, season, idle):
    active = 10 + 8 * np.sin(np.arange(5 * season) * 2 * np.pi / season)
    mean, quantiles = run(model, [*active.round(), *[0] * idle], season)
    assert mean.max() < 0.1
    assert not quantiles[..., :2].any()


@every_model
@pytest.mark.parametrize("position", [-1, -4, 0, 50])
def test_when_one_sale_is_1000_times_the_usual_then_the_forecast_stays_near_the_usual(model, position):
    sales = np.random.default_rng(1).poisson(5, 120)
    sales[position] = 5000
    assert 3 < run(model, sales).mean.mean() < 15


@pytest.mark.parametrize("model", [ets, croston], ids=["ets", "croston"])
@pytest.mark.parametrize(("chance", "size"), [(1, 0.2), (1, 3), (1, 200), (0.3, 40)])
def test_when_demand_is_steady_then_quantiles_are_calibrated(model, chance, size):
    rng = np.random.default_rng(2)
    sales = rng.poisson(size, (400, 194)) * (rng.random((400, 194)) < chance)
    quantiles, actual = run(model, sales[:, :180]).quantiles, sales[:, 180:, None]
    slack = 0.03 if model is ets else 0.3 if size == 200 else 0.08
    assert ((actual < quantiles).mean(axis=(0, 1)) < np.add(LEVELS, slack)).all()
    assert ((actual <= quantiles).mean(axis=(0, 1)) > np.subtract(LEVELS, slack)).all()


def test_when_sizes_are_gamma_then_hurdle_quantiles_match_scipy():
    size, chance = stats.gamma(4, scale=2.5), 0.6
    mean = chance * size.mean()
    noise = (chance * size.moment(2) - mean**2) / mean
    cells = [np.full((1, 1), value, np.float32) for value in (0.5, mean, noise, chance)]
    expected = [0, *size.ppf([(0.5 - 0.4) / 0.6, (0.9 - 0.4) / 0.6])]
    np.testing.assert_allclose(hurdle_quantiles(*cells, LEVELS)[0, 0], expected, rtol=0.01)


def test_when_a_period_is_unknown_then_seasonal_naive_goes_a_season_further_back():
    sales = [1, 2, 3, 4, 5, 6, 7, 8, 9, NAN, 11]
    assert run(seasonal_naive, sales, horizon=9).mean.tolist() == [[5, 6, 7, 8, 9, 3, 11, 5, 6]]


def test_when_sales_climb_then_seasonal_naive_widens_by_each_seasons_change():
    mean, quantiles = run(seasonal_naive, 100 + np.arange(40))
    assert (quantiles - mean[..., None])[0].tolist() == [[-7, 0, 7]] * 7 + [[-14, 0, 14]] * 7


def test_when_sales_are_intermittent_then_croston_matches_the_worked_recursion():
    size, interval = 12 / 3, 8 / 3
    for amount, gap in [(3, 1), (5, 3), (4, 2)]:
        size, interval = 0.9 * size + 0.1 * amount, 0.9 * interval + 0.1 * gap
    found = run(croston, [NAN, 3, 0, NAN, 0, 5, 0, 4, 0, 0]).mean
    np.testing.assert_allclose(found, 0.95 * size / interval, rtol=1e-5)
