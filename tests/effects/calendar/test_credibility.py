import numpy as np
import pytest
from scipy import stats

from rayforecast.effects.calendar.credibility import credible, deviance
from tests.support.runs import publish, sales_table


def test_when_sales_are_poisson_then_the_deviance_is_twice_the_log_likelihood_ratio():
    sold, expected = np.array([0.0, 3, 40]), np.array([2.0, 3, 25])
    ratio = stats.poisson.logpmf(sold, sold) - stats.poisson.logpmf(sold, expected)
    np.testing.assert_allclose(deviance(sold, expected), 2 * ratio, atol=1e-6)


def test_when_effects_are_small_and_many_then_they_are_shrunk_nearly_as_by_buhlmann():
    random, spread, rate, years = np.random.default_rng(0), 0.06, 100, 4
    effects = random.gamma(spread**-2, spread**2, (300, 1, 50))
    sold = random.poisson(rate * effects, (300, years, 50)).astype(np.float32)
    found = credible(sold, np.full_like(sold, rate), np.ones(300))
    slope = np.polyfit(sold.mean(axis=1).ravel() / rate, found.ravel(), 1)[0]
    # It errs towards no effect, since it allows for its own error and for the odd occurrence.
    assert 0.65 < slope / (spread**2 / (spread**2 + 1 / (rate * years))) < 1


def test_when_a_peak_is_repeated_ever_more_strongly_then_its_effect_rises_without_a_jump():
    sold = np.random.default_rng(0).poisson(50, (1, 2, 30)).astype(np.float32).repeat(200, axis=0)
    sold[:, :, 0] = np.column_stack([np.full(200, 200), np.linspace(50, 200, 200)])
    found = np.array([credible(one[None], np.full_like(one[None], 50), np.ones(1))[0, 0] for one in sold])
    assert found[0] < 1.1 and found[-1] == pytest.approx(4, rel=0.02)
    assert np.abs(np.diff(found)).max() < 0.15


@pytest.mark.parametrize(("effects", "peak"), [({}, 3), ({"dates": False}, 1)])
def test_when_an_effect_is_switched_off_then_the_forecast_lacks_it(tmp_path, effects, peak):
    sales = sales_table(["a", "b"], periods=210)
    sales["units"] = np.random.default_rng(0).poisson(np.where(sales.date.dt.day == 1, 240, 80))
    table = publish(sales, tmp_path, effects=effects).forecasts()
    assert table.query("step == 4")["mean"].mean() / 80 == pytest.approx(peak, rel=0.15)
