import numpy as np
import pytest
from scipy import stats

from rayforecast.forecasting.ensemble.distribution import read_at, widen_short, with_its_mean
from rayforecast.models.forecast import Forecast

LEVELS = (0.05, 0.1, 0.5, 0.9, 0.99)


def forecast_of(law):
    return Forecast(np.float32([[law.mean()]]), np.float32([[law.ppf(LEVELS)]]))


@pytest.mark.parametrize(
    "law",
    [stats.norm(100, 5), stats.gamma(0.3), stats.gamma(4), stats.lognorm(1.2), stats.nbinom(0.02, 0.01)]
    + [stats.poisson(rate) for rate in (0.05, 0.4, 3, 40)],
)
def test_when_a_mean_and_quantiles_are_of_one_distribution_then_they_are_left_alone(law):
    given = forecast_of(law)
    np.testing.assert_allclose(with_its_mean(given, LEVELS).quantiles, given.quantiles, rtol=1e-5)


def test_when_a_steady_series_mean_has_drifted_then_its_band_is_stretched_to_hold_it():
    random = np.random.default_rng(0)
    middle = random.uniform(50, 5000, (500, 3))
    quantiles = middle[..., None] * (1 + random.uniform(0, 0.1, (500, 3, 1)) * stats.norm.ppf(LEVELS))
    mean = middle * random.uniform(0.5, 2, middle.shape)
    found = with_its_mean(Forecast(mean, quantiles), LEVELS)
    low, high = found.quantiles[..., 1], found.quantiles[..., 3]
    assert (found.mean == mean).all() and (np.diff(found.quantiles) >= 0).all()
    assert ((low <= mean) & (mean <= high)).all()
    assert ((low <= quantiles[..., 1]) & (high >= quantiles[..., 3])).all()


def test_when_a_series_has_one_period_then_its_band_is_wide_and_an_old_ones_is_kept():
    forecast = Forecast(np.full((2, 1), 100.0), np.tile(np.float32([98, 99, 100, 101, 102]), (2, 1, 1)))
    widen_short(forecast, np.array([1, 400]), LEVELS)
    np.testing.assert_allclose(forecast.quantiles[0, 0], stats.lognorm(0.5, scale=100).ppf(LEVELS), rtol=1e-5)
    assert forecast.quantiles[1, 0].tolist() == [98, 99, 100, 101, 102]


@pytest.mark.parametrize("truth", [stats.gamma(1), stats.gamma(4), stats.norm(100, 10), stats.lognorm(0.3)])
def test_when_a_level_was_not_forecast_then_its_quantile_is_near_the_true_one(truth):
    given, wanted = (0.1, 0.5, 0.9), [0.05, 0.25, 0.5, 0.75, 0.95, 0.99]
    found = read_at(Forecast(np.full((1, 1), truth.mean()), truth.ppf(given)[None, None]), given, wanted)
    np.testing.assert_allclose(truth.cdf(found[0, 0]), wanted, atol=0.025)


def test_when_even_p90_is_nothing_then_p99_still_holds_the_rare_sale():
    found = read_at(Forecast(np.full((1, 1), 0.05), np.zeros((1, 1, 3))), (0.1, 0.5, 0.9), [0.8, 0.92, 0.99])
    assert np.rint(found[0, 0]).tolist() == stats.poisson(0.05).ppf([0.8, 0.92, 0.99]).tolist()
