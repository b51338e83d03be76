import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

from rayforecast.models.baselines import ets, smoothing

FORM = {"error": "add", "trend": "add", "damped_trend": True, "seasonal": "add", "seasonal_periods": 7}
PATTERN = np.array([-6, -4, -2, 0, 2, 4, 6], np.float32)


def simulate(alpha, beta, gamma, phi, periods=200):
    level, trend, seasonal, values = 100.0, 0.0, list(PATTERN), []
    for error in np.random.default_rng(0).normal(0, 2, periods):
        phase = seasonal.pop(0)
        values.append(level + phi * trend + phase + error)
        level, trend = level + phi * trend + alpha * error, phi * trend + beta * error
        seasonal.append(phase + gamma * error)
    return np.array(values, np.float32)


def test_when_parameters_are_equal_then_states_and_forecasts_match_statsmodels():
    chosen = (0.3, 0.05, 0.1, 0.9)
    values = simulate(*chosen, periods=100)
    start = {"initial_level": 99.0, "initial_trend": 0.5, "initial_seasonal": PATTERN}
    oracle = ETSModel(pd.Series(values, dtype=float), **FORM, initialization_method="known", **start)
    oracle = oracle.smooth(chosen)
    parameters = smoothing.Parameters(*np.float32(chosen)[:, None])
    first = smoothing.States(np.float32([99]), np.float32([0.5]), PATTERN[:, None])
    states, squares = smoothing.smooth(values[:, None], np.ones((100, 1), np.float32), first, parameters)
    np.testing.assert_allclose(states.level, oracle.level.iloc[-1], atol=1e-3)
    np.testing.assert_allclose(states.trend, oracle.slope.iloc[-1], atol=1e-3)
    np.testing.assert_allclose(states.seasonal[:, 0], oracle.season.iloc[-7:], atol=1e-3)
    np.testing.assert_allclose(squares, oracle.sse, rtol=1e-4)
    np.testing.assert_allclose(
        smoothing.project(states, parameters.phi, 20)[0], oracle.forecast(20), atol=1e-3
    )
    variance = np.asarray(oracle.get_prediction(start=100, end=119).forecast_variance)
    np.testing.assert_allclose(
        smoothing.variance_growth(parameters, 7, 20)[0], variance / variance[0], rtol=1e-4
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("truth", "slack"),
    [
        ((0.05, 0, 0, 0), 1.03),
        ((0.2, 0, 0.15, 0), 1.05),
        ((0.3, 0.06, 0.05, 0.95), 1.06),
        ((0.95, 0, 0, 0), 1.12),
    ],
)
def test_when_fitted_then_the_rmse_is_near_the_optimum_of_statsmodels(truth, slack):
    values = simulate(*truth)
    start, known = ets.initial_states(values[None], 7), np.ones((200, 1), np.float32)
    parameters = smoothing.fit(values[:, None], known, start)
    squares = smoothing.smooth(values[:, None], known, start, parameters)[1]
    assert np.sqrt(squares[0] / ETSModel(values.astype(float), **FORM).fit(disp=False).sse) < slack


@pytest.mark.parametrize(("season", "periods"), [(7, 45), (12, 30), (52, 110)])
def test_when_a_pattern_repeats_then_it_continues_in_phase(season, periods):
    wave = np.float32(50 + 20 * np.sin(np.arange(periods + 20) * 2 * np.pi / season))
    sales = wave[None, :periods].copy()
    sales[0, [0, 1, periods - 2]] = np.nan
    np.testing.assert_allclose(ets.forecast(sales, season, 20, ()).mean[0], wave[periods:], rtol=0.1)


def test_when_sales_climb_steadily_then_the_forecast_keeps_climbing():
    sales = np.float32(20 + np.arange(120) + np.random.default_rng(0).normal(0, 2, 120))
    assert 148 < ets.forecast(sales[None], 7, 14, ()).mean[0, -1] < 158
