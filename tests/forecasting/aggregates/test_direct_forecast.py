from datetime import date

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from rayforecast.forecasting.aggregates import gaussian_process as direct
from rayforecast.forecasting.aggregates.calendar import Calendar
from rayforecast.forecasting.aggregates.covariance import ALTERNATIVES, covariance
from rayforecast.forecasting.aggregates.direct_forecast import DirectForecaster
from rayforecast.forecasting.aggregates.gaussian_process import DirectModel
from rayforecast.forecasting.aggregates.history import LevelHistory
from rayforecast.panel.timeline import Timeline

START = date(2020, 1, 6)


def model_of(sales, horizon, frequency="day", flag=None):
    """The calendar and model of one node, which is also the total."""
    none = np.zeros((0, len(sales) + horizon))
    numbers = none if flag is None else flag[None].astype(np.float32)
    history = LevelHistory(sales[None], sales[None], None, numbers[None], labels=none, flags=numbers)
    calendar = Calendar.of(history, Timeline(frequency, START, len(sales), horizon))
    return calendar, history, DirectModel(calendar, nearby=True)


def forecast(sales, horizon, frequency="day", flag=None):
    calendar, history, _ = model_of(sales, horizon, frequency, flag)
    forecaster = DirectForecaster(calendar, [len(sales)], [0.5], nodes=1, counts=False)
    return forecaster.direct_forecast(history).direct[0, 0]


def noise(periods, size=0.03):
    return np.exp(np.random.default_rng(0).normal(0, size, periods))


def test_when_nothing_is_clipped_then_one_pass_equals_the_textbook_posterior_at_each_origin(monkeypatch):
    monkeypatch.setattr(direct, "CLIP", 1e9)
    sales = 100 * noise(90, 0.02) * (1 + 0.1 * np.sin(np.arange(90)))
    sales[[17, 40]] = np.nan
    calendar, history, model = model_of(sales, 5)
    logs, floors = (part[:, 0] for part in model._logs(history.sales))
    matrix = covariance(calendar, np.arange(95))
    for origin, found in zip(
        (60, 90), model.forecast(history.sales, history.numbers, np.array([60, 90])).means[0], strict=True
    ):
        seen = np.flatnonzero(~np.isnan(sales[:origin]))
        pulls = np.linalg.solve(matrix[np.ix_(seen, seen)], logs[seen] - logs[0])
        expected = logs[0] + matrix[origin : origin + 5, seen] @ pulls
        # They differ only by the constant that turns a median into a mean.
        gap = np.log(found + floors[origin - 1]) - expected
        assert np.ptp(gap) < 1e-5 and 0 < gap[0] < 0.005


def test_when_variances_are_compared_then_their_likelihoods_differ_as_the_textbook_densities_do(monkeypatch):
    monkeypatch.setattr(direct, "CLIP", 1e9)
    calendar, history, _ = model_of(100 * noise(90, 0.1), 4, "week")
    gaps = []
    for variances in ALTERNATIVES:
        model, matrix = DirectModel(calendar, True, variances), covariance(calendar, np.arange(70), variances)
        logs = model._logs(history.sales)[0][:70, 0]
        logs -= logs[0]
        size = logs @ np.linalg.solve(matrix, logs) / 70
        found = model.forecast(history.sales, history.numbers, np.array([70])).log_likelihood[0, 0]
        gaps.append(found - multivariate_normal(cov=size * matrix).logpdf(logs))
    assert np.ptp(gaps) < 1e-3


def test_when_one_week_peaks_every_year_then_most_of_the_peak_is_forecast():
    truth = np.where(np.arange(160) % 52 == 47, 2000, 1000)
    found = forecast(truth[:148] * noise(148), 12, "week")
    assert found[3] > 1600
    np.testing.assert_allclose(np.delete(found, 3), 1000, rtol=0.08)


def test_when_weeks_are_only_noisy_then_last_years_noise_is_not_repeated():
    sales = 1000 * noise(130, 0.15)
    assert forecast(sales, 26, "week").std() < 0.35 * sales.std()


def test_when_a_promotion_lifts_sales_and_empties_the_next_day_then_both_are_forecast():
    promotion = np.random.default_rng(1).random(414) < 0.25
    truth = 500 * np.exp(0.4 * promotion - 0.15 * np.roll(promotion, 1))
    np.testing.assert_allclose(forecast(truth[:400] * noise(400), 14, flag=promotion), truth[400:], rtol=0.08)


@pytest.mark.parametrize(("frequency", "tolerance"), [("day", 0.08), ("week", 0.12)])
def test_when_the_last_period_is_a_freak_then_the_forecast_hardly_moves(frequency, tolerance):
    sales = 500 * noise(200)
    sales[-1] *= 30
    np.testing.assert_allclose(forecast(sales, 7, frequency), 500, rtol=tolerance)


@pytest.mark.parametrize(("frequency", "year"), [("week", 52), ("month", 12)])
def test_when_weeks_or_months_have_a_season_and_growth_then_it_beats_last_years_values(frequency, year):
    periods, end = np.arange(5 * year), 4 * year
    truth = 1000 * np.exp(0.3 * np.sin(2 * np.pi * periods / year) + 0.1 * periods / year)
    error = np.abs(forecast(truth[:end] * noise(end), year // 2, frequency) / truth[end:][: year // 2] - 1)
    assert error.mean() < 0.5 * (1 - np.exp(-0.1))


@pytest.mark.parametrize(("years", "closed"), [([2020], False), ([2019, 2020, 2021], True)])
def test_when_no_column_marks_a_closed_date_then_it_is_believed_only_if_it_recurs(years, closed):
    days = np.arange(START, date(max(years) + 1, 12, 23), dtype="datetime64[D]")
    sales = 500 * noise(len(days)) * ~np.isin(days, [np.datetime64(f"{year}-12-25") for year in years])
    np.testing.assert_allclose(forecast(sales, 5), [500, 500, 0 if closed else 500, 500, 500], atol=40)
